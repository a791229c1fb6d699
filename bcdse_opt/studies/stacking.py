"""Many results on one circuit as one series, with no copy of each snapshot's tables kept."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bcdse_opt.arrays import Labels
from bcdse_opt.hints import Summary
from bcdse_opt.results.result import Result
from bcdse_opt.studies.flow_result import series_summary

STACKED = ("voltages", "branches", "loads", "taps")
# These are the same in every snapshot; a power flow leaves the sigmas and probabilities empty.
STEADY = ("bus", "element", "terminal", "phase", "sigma", "probability")


class Stack:
    def __init__(self, times: Labels) -> None:
        self.times = times
        self._entries: list[Summary] = []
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
        first = self._first
        tables = {table: self._table(table) for table in STACKED}
        residuals = first.residuals.reindex(columns=["time", *first.residuals])
        summary = series_summary(first.summary["solver"], self._entries)
        return replace(
            first, **tables, residuals=residuals, summary=summary, convergence=pd.DataFrame()
        )

    def _table(self, table: str) -> pd.DataFrame:
        frame, count = getattr(self._first, table), len(self.times)
        columns: dict[str, pd.Index | np.ndarray] = {"time": self.times.repeat(len(frame))}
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


def _plain(column: pd.Series) -> NDArray[np.generic]:
    return column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)
