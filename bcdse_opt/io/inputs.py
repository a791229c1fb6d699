"""The METERS argument of a command: a meter table, or a pandapower net with its own."""

from pathlib import Path
from typing import Any

from bcdse_opt.io.meters import load_table
from bcdse_opt.io.networks import is_pandapower_net
from bcdse_opt.measurements.table import MeterTable


def read_meters(meters: Any, **reading: Any) -> MeterTable:
    """`reading` holds the options of `read_measurements`."""
    is_json = isinstance(meters, str | Path) and Path(meters).suffix.lower() == ".json"
    if is_json or is_pandapower_net(meters):
        from bcdse_opt.io.pandapower import read_pandapower_measurements

        return load_table(read_pandapower_measurements(meters))
    return load_table(meters, **reading)
