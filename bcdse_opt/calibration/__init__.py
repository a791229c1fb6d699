"""Learning a feeder's wrong records, its meters' errors and its loads' habits from history.

It may use `series` and below.
"""
