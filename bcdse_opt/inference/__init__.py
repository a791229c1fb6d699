"""Competing explanations, whole taps, sigmas, observability and advice.

It may use `backends` and below.
"""
