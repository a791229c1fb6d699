"""Synthetic readings with their truth."""
