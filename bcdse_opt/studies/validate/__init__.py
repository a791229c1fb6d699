"""The Monte Carlo test of a meter placement."""
