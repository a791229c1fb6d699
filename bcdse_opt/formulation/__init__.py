"""The Pyomo model: a short builder, and one file for each family of equations.

It may use `problem` and below.
"""
