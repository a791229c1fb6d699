"""Limits on what is read, all well above real use."""

FILE_BYTES = 2**30
SCRIPTS_RUN = 100_000  # counting repeats, which stops redirects that multiply
REDIRECT_DEPTH = 64
NODES = 1_000_000
STALL_SECONDS = 600.0  # for one command
