"""Meter tables and historians' exports.

It may use `io.feeders`, `io.sheets` and `measurements`.
"""
