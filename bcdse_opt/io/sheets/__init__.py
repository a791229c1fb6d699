"""The cells of CSV files and workbooks, whatever they mean.

It may use no other folder.
"""
