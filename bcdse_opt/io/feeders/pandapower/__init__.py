"""pandapower networks, from the object or its JSON, as balanced three-phase feeders."""

from bcdse_opt.io.feeders.pandapower.network import read_pandapower

__all__ = ["read_pandapower"]
