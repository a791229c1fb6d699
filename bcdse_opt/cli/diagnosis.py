"""The commands check and compare."""

COMMANDS: list = []
