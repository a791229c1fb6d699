"""The Pyomo model: a short builder, and one file for each family of equations."""
