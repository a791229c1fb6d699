"""What is done beside the estimate: check, compare, allocate, power flow, simulate, validate.

It may use `estimation` and below.
"""
