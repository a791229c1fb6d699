"""Feeders in OpenDSS, pandapower and the project's own JSON.

It may use `devices` and `network`.
"""
