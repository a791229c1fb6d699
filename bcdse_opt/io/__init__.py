"""Files in and out: feeders, meter tables, model files and output folders.

It may use `measurements`, `devices` and `network`.
"""
