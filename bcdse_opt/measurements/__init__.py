"""Readings, and their place in the circuit.

It may use `network`.
"""
