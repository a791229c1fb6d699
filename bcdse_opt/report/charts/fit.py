"""How one snapshot was fitted: its taps, its residuals and its iterations."""

from __future__ import annotations

from bcdse_opt.inference.statistics import SUSPECT
from bcdse_opt.report.charts.encoding import Data, columns, floats
from bcdse_opt.report.lanes import tap_rows
from bcdse_opt.report.residual_layout import residual_columns
from bcdse_opt.report.tables import NothingToPlot, Tables
from bcdse_opt.wording import chance


def tap_data(result: Tables) -> Data:
    title, taps = tap_rows(result)
    return {
        "title": title,
        "sure": list(map(chance, taps["probability"])),
        **columns(taps, "position probability low high left right", "element"),
    }


def residual_data(result: Tables) -> Data:
    rows, groups, measure = residual_columns(result.residuals)
    return {
        "groups": groups,
        "measure": measure,
        "band": SUSPECT,
        "assumed": floats(rows["assumed"]),
        **columns(rows, "x size value estimate", "id status"),
    }


def convergence_data(result: Tables) -> Data:
    if result.convergence.empty:
        raise NothingToPlot("the iterations are not kept in a result folder or a series")
    return columns(result.convergence, "objective infeasibility step", "stage")
