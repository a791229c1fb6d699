"""IPOPT, Hachtel, the factorisation and the covariance.

It may use no other folder: it does not know a meter from a load.
"""
