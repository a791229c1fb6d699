"""Figures and the HTML page, drawn from a result's tables.

It may use `inference` and below.
"""
