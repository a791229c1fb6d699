"""A snapshot put to a solver: straight from the circuit's arrays, or through a Pyomo model.

It may use `solvers`, `formulation` and below.
"""
