"""Chance-constrained volt/var settings."""
