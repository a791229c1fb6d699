"""`Result`, its tables and its folder.

It may use `report` and below.
"""
