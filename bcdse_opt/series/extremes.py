"""Each voltage's and current's extremes over a series, and its time beyond a limit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bcdse_opt.measurements.table import Time
from bcdse_opt.report.tables import Tables, moments
from bcdse_opt.report.voltages import service_voltages
from bcdse_opt.series.chunks import Piece

EXTREMES = "extremes.csv"
KEYS = ["quantity", "element", "terminal", "phase"]
COUNTS = ["snapshots", "below", "above"]


def extremes_of(piece: Piece, ungrounded: set[str], limits: tuple[float, float]) -> pd.DataFrame:
    """Of one chunk. A time is given as the snapshot's number in the chunk."""
    volts = service_voltages(Tables(**piece.tables, summary={}), ungrounded)
    branches, times = piece.tables["branches"], pd.Index([x["time"] for x in piece.entries])
    voltages = {"quantity": "v_pu", "element": "bus." + volts["bus"].astype(str), "terminal": 1}
    voltages |= {"phase": volts["phase"], "time": volts["time"], "value": volts["pu"]}
    voltages |= {"below": volts["pu"] < limits[0], "above": volts["pu"] > limits[1]}
    currents = branches[["element", "terminal", "phase", "time"]].assign(
        quantity="i_amps",
        value=branches["i_amps"],
        below=False,
        above=branches["loading_pct"] > 100,
    )
    rows = pd.concat([pd.DataFrame(voltages), currents], ignore_index=True)
    value, at = rows["value"], times.get_indexer(rows["time"])
    return _reduced(
        rows.assign(lowest=value, lowest_at=at, highest=value, highest_at=at, snapshots=1)
    )


def joined(chunks: Iterable[tuple[int, pd.DataFrame]], times: Sequence[Time]) -> pd.DataFrame:
    """Of the whole series, from each chunk's first snapshot and extremes, in order of time."""
    whole: list[pd.DataFrame] = []
    for first, part in chunks:
        part[["lowest_at", "highest_at"]] += first
        whole = [_reduced(pd.concat([*whole, part], ignore_index=True))]
    table, hours = whole[0], _usual_hours(times)
    for side in ("lowest", "highest"):
        table[f"{side}_at"] = pd.Index(times)[table[f"{side}_at"]]
    return table.assign(hours_below=hours * table["below"], hours_above=hours * table["above"])


def _reduced(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each place. Of equal extremes the first counts."""
    groups = rows.groupby(KEYS, sort=False, observed=True)
    table = groups[COUNTS].sum()
    for side, at in (
        ("highest", groups["highest"].idxmax()),
        ("lowest", groups["lowest"].idxmin()),
    ):
        for name in (f"{side}_at", side):
            table.insert(0, name, rows[name].to_numpy()[at])
    return table.reset_index()


def _usual_hours(times: Sequence[Time]) -> float:
    """What one snapshot stands for. A gap in the series adds no time."""
    stamps = moments(times)
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 2:
        return np.nan
    return float(np.median(np.diff(np.sort(stamps.asi8)))) / 3.6e9
