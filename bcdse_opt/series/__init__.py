"""Many snapshots, and many feeders."""

from bcdse_opt.series.memory import estimate_series

__all__ = ["estimate_series"]
