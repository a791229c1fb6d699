"""Load allocation as a study of its own."""
