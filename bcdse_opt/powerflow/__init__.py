"""Newton's power flow with tap control, and load allocation.

It may use `priors` and below.
"""
