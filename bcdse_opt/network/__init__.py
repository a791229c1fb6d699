"""The feeder: its elements, and their reduction to a per-unit circuit."""
