"""Plots with a lane for each tap or meter: which get one, and what lies along it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.network.elements import tap_key
from bcdse_opt.report.concerns import SET_ASIDE, doubted_readings, meter_rows
from bcdse_opt.report.residual_layout import residual_sizes
from bcdse_opt.report.tables import NothingToPlot, Tables, having, snapshot_numbers
from bcdse_opt.wording import Z95

MOST_TAPS = 30
MOST_LANES = 16  # of a series
MOST_CELLS = 300  # across the page; a longer series shows the worst of each stretch


@dataclass(frozen=True)
class MeterLanes:
    title: str
    meters: pd.DataFrame  # rows of `doubted_readings`
    starts: Ints  # the first snapshot of each cell
    size: Floats  # by meter and cell: the residual furthest from zero
    aside: Bools  # whether a reading there was rejected or clipped
    measure: str


def tap_rows(result: Tables) -> tuple[str, pd.DataFrame]:
    """A title, and one snapshot's taps: their range is `low` to `high`, and their 95 % interval
    before rounding `left` to `right`."""
    if result.taps.empty:
        raise NothingToPlot("the feeder has no tap changer to report")
    taps, title = having(result.taps, "continuous", "sigma", "probability"), "Tap positions"
    if len(taps) > MOST_TAPS:
        title += f": the {MOST_TAPS} least certain of {len(taps):,}"
        doubt = taps["probability"].mask(taps["position"].isna(), -1)
        taps = taps.loc[doubt.sort_values(kind="stable").index[:MOST_TAPS].sort_values()]
    transformers = result.network.transformers if result.network else ()
    ranges = {tap_key(t, c): (c.low, c.high) for t in transformers for c in t.taps}
    low, high = np.array([ranges.get(name, (np.nan, np.nan)) for name in taps["element"]]).T
    half = Z95 * taps["sigma"]
    # The interval of a tap that the meters barely see would dwarf the range.
    left = np.fmax(taps["continuous"] - half, low).where(half.notna())
    right = np.fmin(taps["continuous"] + half, high).where(half.notna())
    return title, taps.assign(low=low, high=high, left=left, right=right)


def tap_lanes(result: Tables, times: pd.Index) -> tuple[str, pd.Index, Floats]:
    """A title, the taps' names, and their positions by tap and snapshot."""
    if result.taps.empty:
        raise NothingToPlot("the feeder has no tap changer to report")
    names = pd.Index(result.taps["element"].unique())
    positions = _grid(times, result.taps, "element", names, "position")
    if len(names) <= MOST_LANES:
        return "Taps over time", names, positions
    travel = np.nansum(np.abs(np.diff(positions)), axis=1)
    busiest = np.sort(np.argsort(-travel, kind="stable")[:MOST_LANES])
    title = f"Taps over time: the {MOST_LANES} busiest of {len(names):,}"
    return title, names[busiest], positions[busiest]


def meter_lanes(result: Tables, times: pd.Index) -> MeterLanes:
    doubted = meter_rows(doubted_readings(result))
    if doubted.empty:
        raise NothingToPlot("no meter is suspect in any snapshot")
    title = "Suspect meters over time"
    title += f": the worst {MOST_LANES} of {len(doubted):,}" * (len(doubted) > MOST_LANES)
    doubted = doubted.head(MOST_LANES)
    rows, measure = residual_sizes(result.residuals[result.residuals["id"].isin(doubted["id"])])
    rows, names = rows.assign(aside=rows["status"].isin(SET_ASIDE)), pd.Index(doubted["id"])
    size, aside = (_grid(times, rows, "id", names, column) for column in ("size", "aside"))
    starts = np.arange(0, len(times), -(-len(times) // MOST_CELLS))
    top, bottom = np.fmax.reduceat(size, starts, axis=1), np.fmin.reduceat(size, starts, axis=1)
    ever = np.fmax.reduceat(aside, starts, axis=1) > 0
    return MeterLanes(title, doubted, starts, np.where(top > -bottom, top, bottom), ever, measure)


def _grid(times: pd.Index, rows: pd.DataFrame, name: str, names: pd.Index, column: str) -> Floats:
    grid = np.full((len(names), len(times)), np.nan)
    at = names.get_indexer(rows[name]), snapshot_numbers(times, rows["time"])
    grid[at] = rows[column].to_numpy(float)
    return grid
