"""IPOPT, Hachtel, the sparse factorisation and the choice of integer taps."""
