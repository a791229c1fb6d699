"""All that is believed before the meters are read, with its numbers and their sources.

It may use `measurements` and `network`.
"""
