"""The feeder from above, coloured by voltage or by loading."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bcdse_opt.arrays import Floats
from bcdse_opt.errors import InputError
from bcdse_opt.report.concerns import SET_ASIDE, meter_rows
from bcdse_opt.report.graph import Graph, feeder_graph, meter_buses
from bcdse_opt.report.places import Places, place_buses
from bcdse_opt.report.plots import canvas
from bcdse_opt.report.plots.canvas import GREY, INK, RED
from bcdse_opt.report.tables import NothingToPlot, Tables, voltage_limits
from bcdse_opt.report.voltages import PAIRS, PHASES, service_voltages

LOADING = LinearSegmentedColormap.from_list("loading", ["#c3d3dd", "#6fa8cf", "#5d55a6", "#3a0b52"])
MOST_NAMED = 45
Items = list[tuple[Artist, str]]


def plot_map(
    result: Tables, by: str = "voltage", phase: str | None = None, ax: Axes | None = None
) -> Figure:
    if by not in ("voltage", "loading"):
        raise InputError(f"by={by!r}: choose from voltage, loading")
    if phase not in (None, *PHASES, *PAIRS):
        raise InputError(f"phase={phase!r}: choose from {', '.join((*PHASES, *PAIRS))}")
    if result.network is None:
        raise NothingToPlot("a map needs the network, and a result folder does not hold it")
    table = service_voltages(result) if by == "voltage" else result.branches
    table = table if phase is None else table[table["phase"] == phase]
    if table.empty or (by == "loading" and table["loading_pct"].isna().all()):
        what = "no energised node" if by == "voltage" else "no rated branch"
        raise NothingToPlot(f"the feeder has {what}" + (f" on phase {phase}" if phase else ""))

    graph = feeder_graph(result.network, result)
    places = place_buses(result.network, graph)
    ax = canvas.axes(ax, _height(places))
    scale = float(np.clip(14 / len(graph.buses) ** 0.3, 1.2, 3.5))  # the width of a span
    if by == "voltage":
        items = _by_voltage(ax, graph, places, table, voltage_limits(result), scale, phase)
    else:
        items = _by_loading(ax, graph, places, table, scale, phase)
    items += _draw_landmarks(ax, graph, places)
    bad = _draw_bad_meters(ax, result, graph, places, items)

    ax.set_axis_off()
    ax.update_datalim(places.xy[np.isfinite(places.xy).all(axis=1)])
    ax.margins(0.06, 0.08)
    ax.autoscale_view()
    if not places.schematic:
        ax.set_aspect("equal", adjustable="datalim")
    canvas.heading(ax, f"{by.capitalize()} map" + " (schematic)" * places.schematic, result)
    canvas.legend(ax, items, below=2)
    shown = np.isfinite(places.xy).all(axis=1)
    named = zip(places.xy[shown], graph.buses[shown], strict=True)
    buses = (
        [(x, y, canvas.plain(bus, 20), INK) for (x, y), bus in named]
        if shown.sum() <= MOST_NAMED
        else []
    )
    along = _along(places.paths, 8) if buses else ()
    canvas.name_points(ax, bad + buses, along)
    return canvas.figure_of(ax)


def _along(paths: Floats, cuts: int) -> Floats:
    """Points from start to finish, by step and then by span, with `cuts` steps on each leg."""
    start, corner, finish = paths.transpose(1, 0, 2)
    return np.r_[np.linspace(start, corner, cuts, False), np.linspace(corner, finish, cuts + 1)]


def _height(places: Places) -> float:
    width, height = np.nanmax(places.xy, axis=0) - np.nanmin(places.xy, axis=0)
    wanted = 1.5 + 0.3 * height if places.schematic else 1 + 8 * height / max(width, 1e-3 * height)
    return float(np.clip(wanted, 3.4, 6.4))


def _by_voltage(
    ax: Axes,
    graph: Graph,
    places: Places,
    nodes: pd.DataFrame,
    limits: tuple[float, float],
    scale: float,
    phase: str | None,
) -> Items:
    pu = nodes.groupby("bus", observed=True)["pu"].agg(["min", "max", "size"]).reindex(graph.buses)
    lowest, highest = pu["min"].to_numpy(), pu["max"].to_numpy()
    worst = np.where(limits[1] - highest < lowest - limits[0], highest, lowest)
    ends, paths = graph.ends, places.paths
    live = graph.spans["closed"].to_numpy() & np.isfinite(lowest[ends]).all(axis=1)
    widths = scale * np.where(pu["size"].to_numpy()[ends].min(axis=1) >= 3, 1.3, 0.65)
    # A span shades from one end's voltage to the other's, in fewer pieces the more there are.
    cuts = int(np.clip(600 // max(len(ends), 1), 1, 6))
    points = _along(paths[live], cuts)
    pieces = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 2)
    values = np.linspace(worst[ends[live, 0]], worst[ends[live, 1]], 2 * cuts).ravel()
    colours: dict[str, Any] = {"cmap": canvas.LOW_TO_HIGH, "norm": Normalize(*limits)}
    lines = _draw_spans(ax, pieces, values, np.tile(widths[live], 2 * cuts), colours)
    if len(graph.buses) <= 500:
        canvas.dots(ax, places.xy, c=worst, s=3.5 * scale**2, linewidths=0, zorder=3, **colours)
    canvas.colour_bar(
        ax, lines, f"Voltage, {f'phase {phase}' if phase else 'worst phase'} (pu)", "both"
    )

    items = _draw_idle(ax, paths[~live], "open or dead" if phase is None else f"no phase {phase}")
    for beyond, marker, fill, label in (
        (lowest < limits[0], "v", "#8c2d04", f"below {limits[0]:g} pu"),
        (highest > limits[1], "^", "#0b3c78", f"above {limits[1]:g} pu"),
    ):
        if beyond.any():
            size = 50 if beyond.sum() < 40 else 12
            style: dict[str, object] = {
                "edgecolors": "white",
                "linewidths": size / 100,
                "zorder": 5.5,
            }
            canvas.dots(ax, places.xy[beyond], s=size, c=fill, marker=marker, **style)
            items.append((canvas.mark(marker, fill), label))
    return items


def _by_loading(
    ax: Axes, graph: Graph, places: Places, branches: pd.DataFrame, scale: float, phase: str | None
) -> Items:
    worst = branches.groupby("element", observed=True)["loading_pct"].max()
    loading = worst.reindex(graph.spans["element"]).to_numpy()
    rated = np.isfinite(loading) & graph.spans["closed"].to_numpy()
    order = np.flatnonzero(rated)[np.argsort(loading[rated])]  # the heaviest on top
    widths = scale * (0.6 + loading[order].clip(0, 100) / 80)
    colours = {"cmap": LOADING, "norm": Normalize(0, 100)}
    lines = _draw_spans(ax, places.paths[order], loading[order], widths, colours)
    which = f"phase {phase}" if phase else "heaviest phase"
    canvas.colour_bar(ax, lines, f"Loading, {which} (% of rating)", "max")
    items = _draw_idle(ax, places.paths[~rated], "open or unrated")
    if (over := rated & (loading > 100)).any():
        size = 90 if over.sum() < 40 else 16
        style: dict[str, object] = {"facecolors": "none", "edgecolors": RED, "zorder": 7}
        canvas.dots(ax, places.paths[over, 1], s=size, linewidths=size**0.5 / 6, **style)
        items.append((canvas.mark("o", RED, markerfacecolor="none"), "overloaded"))
    return items


def _draw_spans(
    ax: Axes, paths: Floats, values: Floats, widths: Floats, colours: dict[str, Any]
) -> LineCollection:
    lines = LineCollection(
        list(paths), array=values, linewidths=widths, capstyle="round", **colours
    )
    ax.add_collection(lines, autolim=False)
    return lines


def _draw_idle(ax: Axes, paths: Floats, label: str) -> Items:
    if not len(paths):
        return []
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": ":"}
    ax.add_collection(LineCollection(list(paths), zorder=1, **style), autolim=False)
    return [(Line2D([], [], **style), label)]


def _draw_landmarks(ax: Axes, graph: Graph, places: Places) -> Items:
    items: Items = []
    regulators = places.paths[graph.spans["regulator"].to_numpy(), 1]
    for xy, marker, fill, label in (
        (places.xy[graph.sources], "s", INK, "source"),
        (regulators, "D", "white", "regulator"),
    ):
        if len(xy):
            style: dict[str, object] = {"edgecolors": INK, "linewidths": 1, "zorder": 5}
            items.append(
                (
                    canvas.dots(
                        ax, xy, s=64 if fill == INK else 30, c=fill, marker=marker, **style
                    ),
                    label,
                )
            )
    return items


def _draw_bad_meters(
    ax: Axes, result: Tables, graph: Graph, places: Places, items: Items
) -> list[canvas.Label]:
    """Adds to the legend's `items`, and returns the points to name."""
    meters = meter_rows(result.residuals)
    if meters.empty or (meters := meters[meters["status"].isin(SET_ASIDE)]).empty:
        return []
    at = graph.buses.get_indexer(meter_buses(result.network, meters))
    ids = meters["id"][at >= 0].groupby(at[at >= 0]).agg(", ".join)
    xy = places.xy[ids.index.to_numpy(int)]
    label = " or ".join(sorted(set(meters["status"]))) + " meter"
    style = canvas.DOUBTED_MARKS["rejected"]
    items.append((canvas.dots(ax, xy, linewidths=0.9, zorder=6, **style), label))
    return [(x, y, canvas.plain(text), RED) for (x, y), text in zip(xy[:12], ids, strict=False)]
