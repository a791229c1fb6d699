"""The commands powerflow, allocate, simulate and validate."""

COMMANDS: list = []
