"""The tables of the report, as rows of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import nan
from typing import Any

import pandas as pd

from bcdse_opt.measurements.table import UNITS
from bcdse_opt.report.concerns import (
    UNBALANCED,
    Concerns,
    doubted_taps,
    meter_rows,
    unbalanced_buses,
)
from bcdse_opt.report.tables import Tables, entries, having, time_text, voltage_limits
from bcdse_opt.report.warning_order import gist, importance
from bcdse_opt.wording import BLANK, Z95, chance, fixed, known, number

MOST_ROWS = 200
Row = dict[str, Any]
Column = tuple[str, Callable[[Row], object]]  # a heading that starts with `>` aligns right
TAP_COLUMNS: list[Column] = [
    ("Tap changer", lambda r: r["element"]),
    (">Position", lambda r: number(r["position"]) if known(r["position"]) else "unseen"),
    (">Continuous", lambda r: fixed(r.get("continuous"), 2)),
    (">Sigma (steps)", lambda r: fixed(r.get("sigma"), 2)),
    (">Probability right", lambda r: chance(r.get("probability"))),
]


@dataclass(frozen=True)
class Listing:
    title: str
    headings: list[tuple[str, bool]]  # and whether the column holds numbers
    rows: list[list[str]]
    total: int
    source: str  # what holds every row
    links: list[tuple[str, str]]  # for each row, the name and time to show on the map


def finding_listing(findings: pd.DataFrame) -> Listing:
    def shown(value: str | float | None) -> str:
        return value if isinstance(value, str) else number(value)

    columns: list[Column] = [
        ("Element", lambda r: r["element"]),
        ("Kind", lambda r: r["kind"]),
        (">Recorded", lambda r: shown(r["recorded"])),
        (">Estimate", lambda r: shown(r["estimate"])),
        (">Sigma", lambda r: number(r["sigma"], 2)),
        (">Probability", lambda r: chance(r["probability"])),
        ("Applied", lambda r: "yes" if r.get("applied", True) else "no"),
        (">Snapshots", lambda r: number(r.get("times"))),
        (">Worth", lambda r: number(r.get("worth"), 2)),
        ("What", lambda r: _text(r["note"])),
    ]
    return _listing("Findings", findings, columns, "findings.csv")


def bus_listing(result: Tables, found: Concerns) -> Listing:
    middle = sum(voltage_limits(result)) / 2
    columns: list[Column] = [
        ("Bus", lambda r: r["bus"]),
        ("Worst phase", lambda r: r["phase"]),
        ("Side", lambda r: "high" if r["pu"] > middle else "low"),
        (">Voltage (pu)", lambda r: fixed(r["pu"], 4)),
        (">± 95 % (pu)", lambda r: fixed(Z95 * r["sigma"], 4)),
        (">On 120 V", lambda r: fixed(120 * r["pu"], 1)),
        (">Probability outside", lambda r: chance(r["probability"])),
        *_when(result, "Snapshots outside"),
    ]
    return _listing("Voltages outside or near a limit", found.buses, columns, "voltages.csv")


def branch_listing(result: Tables, found: Concerns) -> Listing:
    columns: list[Column] = [
        ("Branch", lambda r: r["element"]),
        ("Worst phase", lambda r: r["phase"]),
        (">Current (A)", lambda r: number(r["i_amps"])),
        (">Rating (A)", lambda r: number(100 * r["i_amps"] / (r["loading_pct"] or nan))),
        (">Loading", lambda r: f"{r['loading_pct']:.1f} %"),
        (">Probability overloaded", lambda r: chance(r["probability_overload"])),
        *_when(result, "Snapshots overloaded"),
    ]
    return _listing("Branches above or near their rating", found.branches, columns, "branches.csv")


def unbalance_listing(result: Tables) -> Listing:
    columns: list[Column] = [
        ("Bus", lambda r: r["bus"]),
        (">Unbalance", lambda r: f"{r['unbalance']:.2f} %"),
        *_when(result, "Snapshots above"),
    ]
    title = f"Voltage unbalance above {UNBALANCED:g} %"
    return _listing(title, unbalanced_buses(result), columns, "the map")


def load_listing(result: Tables) -> Listing:
    """The largest first. Of a series, each phase at its peak."""
    rows = having(result.loads, "element", "phase", "p_kw", "sigma_p_kw")
    rows = rows.sort_values("p_kw", key=abs, ascending=False, kind="stable")
    columns: list[Column] = [
        ("Load or generator", lambda r: r["element"]),
        ("Phase", lambda r: r["phase"]),
        (">Power (kW)", lambda r: fixed(r["p_kw"], 1)),
        (">± 95 % (kW)", lambda r: fixed(Z95 * r["sigma_p_kw"], 1)),
        (">Reactive (kvar)", lambda r: fixed(r["q_kvar"], 1)),
        (">Peak at", lambda r: time_text(r["time"]) if "time" in r else BLANK),
    ]
    rows = rows.drop_duplicates(["element", "phase"])
    return _listing("Loads and generators by phase", rows, columns, "loads.csv")


def reading_listing(result: Tables, found: Concerns) -> Listing:
    columns: list[Column] = [
        ("Reading", lambda r: r["id"]),
        ("Reads", _place),
        (">Value", lambda r: _with_unit(r, "value")),
        (">Estimate", lambda r: _with_unit(r, "estimate")),
        (">Residual (σ)", lambda r: fixed(r["normalised"], 1)),
        ("Status", lambda r: "suspect" if r["status"] == "ok" else r["status"]),
        *_when(result, "Snapshots in doubt"),
        ("Why", lambda r: r["note"]),
    ]
    return _listing("Readings in doubt", found.readings, columns, "residuals.csv")


def unchecked_listing(result: Tables) -> Listing:
    rows = meter_rows(result.residuals)
    if len(rows):
        rows = rows[rows["status"].isin(("critical", "ignored"))].drop_duplicates(["id", "status"])
    critical = "nothing checks it: an error would pass into the estimate unseen"
    columns: list[Column] = [
        ("Meter", lambda r: r["id"]),
        ("Reads", _place),
        ("Status", lambda r: r["status"]),
        ("Why", lambda r: critical if r["status"] == "critical" else _text(r.get("note"))),
    ]
    return _listing("Meters unchecked or unused", rows, columns, "residuals.csv")


def doubted_tap_listing(result: Tables) -> Listing:
    columns = [*TAP_COLUMNS, *_when(result, "Snapshots in doubt")]
    return _listing("Taps in doubt", doubted_taps(result), columns, "taps.csv")


def tap_listing(result: Tables) -> Listing:
    if not result.is_series or result.taps.empty:
        return _listing("Tap positions", result.taps, TAP_COLUMNS, "taps.csv")
    positions = result.taps.groupby("element", sort=False, observed=True)["position"]
    rows = positions.agg(
        low="min",
        high="max",
        last="last",
        moves=lambda x: x.dropna().round().diff().abs().gt(0).sum(),
    )
    columns: list[Column] = [
        TAP_COLUMNS[0],
        (">Lowest", lambda r: number(r["low"])),
        (">Highest", lambda r: number(r["high"])),
        (">Last", lambda r: number(r["last"])),
        (">Changes", lambda r: number(r["moves"])),
    ]
    return _listing("Tap positions", rows.reset_index(), columns, "taps.csv")


def failure_listing(result: Tables) -> Listing:
    failed = [e for e in entries(result) if result.is_series and not e.get("converged", True)]
    columns: list[Column] = [
        ("Time", lambda r: time_text(r["time"])),
        ("Reason", lambda r: _text(r.get("reason"))),
    ]
    return _listing("Snapshots with no estimate", pd.DataFrame(failed), columns, "summary.json")


def warning_lines(result: Tables) -> list[str]:
    """Each once, and those that matter most first."""
    lines = list(result.summary.get("warnings", ()))
    if not result.is_series:
        return sorted(lines, key=importance)
    told = {re.sub(r"^in [\d,]+ snapshots: ", "", text) for text in lines}
    seen, first = Counter[str](), dict[str, Row]()
    for entry in entries(result):
        for text in dict.fromkeys(entry.get("warnings", ())):
            if not told & {text, gist(text)}:
                seen[text] += 1
                first.setdefault(text, entry["time"])
    for text, times in seen.most_common():
        lines.append(f"in {times:,} snapshots: {text}" if times > 1 else f"{first[text]}: {text}")
    return sorted(lines, key=importance)


def _listing(title: str, table: pd.DataFrame, columns: list[Column], source: str) -> Listing:
    records = table.head(MOST_ROWS).to_dict("records")
    cells = [[str(cell(row)) for _, cell in columns] for row in records]
    # A column with nothing in it, such as a power flow's probabilities, is left out.
    kept = [k for k in range(len(columns)) if any(row[k] != BLANK for row in cells)]
    headings = [(columns[k][0].lstrip(">"), columns[k][0].startswith(">")) for k in kept]
    rows = [[row[k] for k in kept] for row in cells]
    return Listing(title, headings, rows, len(table), source, list(map(_link, records)))


def _link(row: Row) -> tuple[str, str]:
    name = f"bus.{row['bus']}" if "bus" in row else row.get("id", row.get("element"))
    return _text(name), time_text(row["time"]) if "time" in row else ""


def _when(result: Tables, heading: str) -> list[Column]:
    if not result.is_series:
        return []
    return [(">Worst at", lambda r: time_text(r["time"])), (f">{heading}", lambda r: r["times"])]


def _text(value: object) -> str:
    """An empty cell comes back from a CSV file as NaN."""
    return value if isinstance(value, str) else ""


def _place(row: Row) -> str:
    return f"{row['kind']} on {row['element']} {_text(row['phase'])}".strip()


def _with_unit(row: Row, column: str) -> str:
    unit = "" if row["kind"] in ("pf", "tap", "status") else UNITS.get(row["kind"], "")
    return f"{number(row[column], 5)} {unit}".strip()
