"""The snapshots that the page's slider steps through."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.report.tables import Tables, snapshot_numbers, time_order
from bcdse_opt.report.voltages import worst_time

MOST_ROWS = 1_000_000  # of voltages, branches and loads together; each adds about 8 bytes


@dataclass(frozen=True)
class Frames:
    times: pd.Index | None  # of every snapshot, in order; None if the result is no series
    kept: Ints  # the snapshot of each frame
    worst: int  # a frame

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Those of the snapshots kept, with a column `frame`."""
        if self.times is None or table.empty:
            return table.assign(frame=0)
        frame = pd.Index(self.kept).get_indexer(snapshot_numbers(self.times, table["time"]))
        return table.assign(frame=frame)[frame >= 0]

    def grid(self, rows: pd.DataFrame, place: Ints, size: int, column: str) -> Floats:
        """A column of `rows` by frame and place: the largest value there, or NaN."""
        grid, known = np.full((len(self.kept), size), np.nan), place >= 0
        at = rows["frame"].to_numpy()[known], place[known]
        np.fmax.at(grid, at, rows[column].to_numpy(float)[known])
        return grid


def choose_frames(result: Tables, voltages: pd.DataFrame, listed: list[object]) -> Frames:
    """Every snapshot if they fit in a page. Otherwise the worst, some of the times `listed` in
    the page's tables, and the rest evenly spaced."""
    if not result.is_series:
        return Frames(None, np.zeros(1, int), 0)
    times = time_order(result)[0]
    wanted = snapshot_numbers(times, pd.Index([worst_time(result, voltages), *listed]))
    rows = len(result.voltages) + len(result.branches) + len(result.loads)
    room = max(MOST_ROWS * len(times) // rows, 4)
    kept = np.arange(len(times))
    if room < len(times):
        chosen = pd.unique(wanted)[: room // 2]
        even = np.linspace(0, len(times) - 1, room - len(chosen)).round().astype(int)
        kept = np.union1d(chosen, even)
    return Frames(times, kept, int(np.searchsorted(kept, wanted[0])))
