"""Many snapshots, and many feeders.

It may use `estimation` and below.
"""

from bcdse_opt.series.memory import estimate_series

__all__ = ["estimate_series"]
