"""The page of a calibration: its findings on the map, and held-out readings before and after."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bcdse_opt import __version__
from bcdse_opt.network.network import Network
from bcdse_opt.report import canvas
from bcdse_opt.report.canvas import NothingToPlot
from bcdse_opt.report.feeder_map import map_height
from bcdse_opt.report.graph import feeder_graph, meter_buses
from bcdse_opt.report.listings import finding_listing
from bcdse_opt.report.page import template
from bcdse_opt.report.pictures import Plan, draw_plan
from bcdse_opt.report.places import place_buses
from bcdse_opt.wording import known, number

MARKS = {  # by kind of finding: its legend, marker and colour
    **dict.fromkeys(("switch", "capacitor"), ("switch or bank", "s", canvas.RED)),
    "phase": ("phase", "o", canvas.BLUE),
    **dict.fromkeys(("tap", "regulator"), ("tap or set point", "D", canvas.GREEN)),
    **dict.fromkeys(("impedance", "magnetising"), ("impedance", "^", canvas.PINK)),
    **dict.fromkeys(("gain", "offset", "noise", "place"), ("meter", "X", canvas.INK)),
    "unmetered": ("unmetered load", "v", canvas.SKY),
    "solar": ("PV", "*", canvas.ORANGE),
}
MOST_NAMED = 12


def render_calibration(
    network: Network, findings: pd.DataFrame, held_out: pd.DataFrame, summary: Mapping[str, Any]
) -> str:
    plan: Plan = {
        "Findings map": (lambda: plot_findings(network, findings), "Those worth most are named."),
        "Held out": (
            lambda: plot_held_out(held_out),
            "Voltmeters withheld from snapshots that the calibration did not see.",
        ),
    }
    errors = [summary[f"held_out_rms_{when}"] for when in ("before", "after")]
    facts = [("Snapshots", f"{summary['used']:,} used of {summary['snapshots']:,}")]
    facts.append(("Findings", f"{len(findings):,}"))
    if all(map(known, errors)):
        facts.append(
            (
                "Held-out RMS error",
                "{} V before, {} V after".format(*(number(x, 2) for x in errors)),
            )
        )
    return template("calibration.html").render(
        title=f"Calibration of {network.name}",
        facts=facts,
        warnings=summary["warnings"],
        findings=finding_listing(findings),
        pictures=draw_plan(plan)[0],
        version=__version__,
    )


def plot_findings(network: Network, findings: pd.DataFrame) -> Figure:
    graph, made = feeder_graph(network), findings[findings["applied"]]
    places = place_buses(network, graph)
    ax = canvas.axes(None, map_height(places))
    ax.add_collection(LineCollection(list(places.paths), colors=canvas.GREY, linewidths=0.7))
    at = graph.buses.get_indexer(
        meter_buses(network, pd.DataFrame({"element": made["at"], "terminal": 1}))
    )
    items: list[tuple[Artist, str]] = []
    made, xy = made[at >= 0], places.xy[at[at >= 0]]
    for label, marker, colour in dict.fromkeys(MARKS.values()):
        if (mine := np.array([MARKS[kind][0] == label for kind in made["kind"]], bool)).any():
            style = {
                "s": 46,
                "c": colour,
                "marker": marker,
                "edgecolors": "white",
                "linewidths": 0.5,
            }
            items.append((canvas.dots(ax, xy[mine], zorder=9 - len(items), **style), label))
    ax.set_axis_off()
    ax.margins(0.06, 0.08)
    ax.autoscale_view()
    if not places.schematic:
        ax.set_aspect("equal", adjustable="datalim")
    canvas.heading(ax, "Findings" + " (schematic)" * places.schematic)
    canvas.legend(ax, items, below=2)
    named = zip(xy[:MOST_NAMED], made["element"], strict=False)
    canvas.name_points(
        ax, [(x, y, canvas.plain(name), canvas.INK) for (x, y), name in named if known(x)]
    )
    return canvas.figure_of(ax)


def plot_held_out(held_out: pd.DataFrame) -> Figure:
    missed = held_out[["before", "after"]].dropna()
    if missed.empty:
        raise NothingToPlot("no reading was held out")
    ax = canvas.axes(None, 3.2)
    share, items = 100 * np.arange(1, len(missed) + 1) / len(missed), []
    for when, colour in (("before", canvas.RED), ("after", canvas.BLUE)):
        (line,) = ax.step(np.sort(missed[when].abs()), share, where="post", color=colour)
        items.append((line, f"{when} calibration"))
    ax.set_xlim(0, 1.1 * missed.abs().quantile(0.98).max() or None)
    ax.set(xlabel="Error of the estimate (V on a 120 V base)", ylabel="Readings within it (%)")
    canvas.heading(ax, "Held-out readings")
    canvas.legend(ax, items)
    return canvas.figure_of(ax)
