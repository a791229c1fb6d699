"""One snapshot, from its start to its tables.

It may use `results` and below.
"""
