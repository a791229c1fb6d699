"""What an estimate returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bcdse_opt.network.elements import Network

if TYPE_CHECKING:
    from bcdse_opt.report.plots import Plots

FORMAT_VERSION = 1
TABLES = ("voltages", "branches", "loads", "taps", "residuals")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The tables of a result folder, and its summary."""

    voltages: pd.DataFrame
    branches: pd.DataFrame
    loads: pd.DataFrame
    taps: pd.DataFrame
    residuals: pd.DataFrame
    summary: dict[str, Any]
    network: Network | None = None
    # A row for each iteration: stage, objective, infeasibility, step. It is not saved.
    convergence: pd.DataFrame = field(default_factory=pd.DataFrame)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder, whole or not at all."""
        from bcdse_opt.io.results import save_result

        save_result(self, folder)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write the HTML report, one self-contained file, and return its path."""
        from bcdse_opt.report.page import render_report

        page, path = render_report(self), Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8", errors="replace")
        return path

    @property
    def plot(self) -> Plots:
        """The plots, such as `result.plot.profile()` and `result.plot.map("loading")`."""
        from bcdse_opt.report.plots import Plots

        return Plots(self)

    @property
    def is_series(self) -> bool:
        return "snapshots" in self.summary

    def at(self, time: Any) -> Result:
        """One snapshot of a series, as a result of its own."""
        from bcdse_opt.report.snapshots import snapshot_at

        return snapshot_at(self, time)

    def __repr__(self) -> str:
        from bcdse_opt.report.display import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from bcdse_opt.report.display import result_html

        return result_html(self)
