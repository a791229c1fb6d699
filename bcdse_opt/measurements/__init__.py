"""Readings, their accuracy, pseudo-measurements, and their binding to the circuit."""
