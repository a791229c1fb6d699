"""Many results on one circuit as one series, with no copy of each snapshot's tables kept."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Labels
from bcdse_opt.result import FORMAT_VERSION, Result

STACKED = ("voltages", "branches", "loads", "taps")
# These are the same in every snapshot; a power flow leaves the sigmas and probabilities empty.
STEADY = ("bus", "element", "terminal", "phase", "sigma", "probability")
MOST_WARNINGS = 20


class Stack:
    def __init__(self, times: Labels) -> None:
        self.times = times
        self._entries: list[dict[str, Any]] = []
        self._columns: dict[tuple[str, str], Any] = {}

    def add(self, result: Result) -> None:
        k = len(self._entries)
        if k == 0:
            self._first = result
            for table in STACKED:
                for name, column in getattr(result, table).items():
                    if not name.startswith(STEADY):
                        shape = (len(self.times), len(column))
                        self._columns[table, name] = np.empty(shape, _plain(column).dtype)
        for (table, name), rows in self._columns.items():
            rows[k] = _plain(getattr(result, table)[name])
        self._entries.append({"time": self.times[k], **result.summary})

    def result(self) -> Result:
        first, count = self._first, len(self.times)
        tables = {table: self._table(table) for table in STACKED}
        residuals = first.residuals.reindex(columns=["time", *first.residuals])
        notes = first.network.notes if first.network else ()
        warned = [
            f"{entry['time']}: {warning}"
            for entry in self._entries
            for warning in entry["warnings"]
            if warning not in notes
        ]
        if len(warned) > MOST_WARNINGS:
            warned[MOST_WARNINGS:] = [f"and {len(warned) - MOST_WARNINGS} more, under 'snapshots'"]
        summary = {
            "format_version": FORMAT_VERSION,
            "converged": True,
            "solver": first.summary["solver"],
            "snapshot_count": count,
            "failed_count": 0,
            "warnings": [*notes, *warned],
            "snapshots": self._entries,
        }
        return replace(
            first, **tables, residuals=residuals, summary=summary, convergence=pd.DataFrame()
        )

    def _table(self, table: str) -> pd.DataFrame:
        frame, count = getattr(self._first, table), len(self.times)
        columns: dict[str, Any] = {"time": self.times.repeat(len(frame))}
        for name, column in frame.items():
            if (table, name) in self._columns:
                columns[name] = pd.Series(self._columns[table, name].ravel(), copy=False).astype(
                    column.dtype
                )
            else:
                columns[name] = np.tile(column.to_numpy(), count)
        # As objects, the rows share their strings.
        series = {n: pd.Series(c, dtype=c.dtype, copy=False) for n, c in columns.items()}
        return pd.DataFrame(series, copy=False)


def _plain(column: pd.Series) -> Any:
    return column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)
