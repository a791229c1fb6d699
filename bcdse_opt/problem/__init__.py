"""One snapshot made ready to solve: its circuit, readings, priors and start.

It may use `powerflow` and below.
"""
