"""What an estimate returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import pandas as pd

from bcdse_opt.network.elements import Network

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
