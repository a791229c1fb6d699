"""pandapower networks, from the object or its JSON, as balanced three-phase feeders."""

from bcdse_opt.io.pandapower.meters import read_pandapower_measurements
from bcdse_opt.io.pandapower.network import read_pandapower

__all__ = ["read_pandapower", "read_pandapower_measurements"]
