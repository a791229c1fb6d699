"""The feeder's elements, and their reduction to the arrays of a per-unit circuit.

It may use no other folder.
"""
