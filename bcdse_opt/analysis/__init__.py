"""Uncertainty, bad data, observability, comparison and validation."""
