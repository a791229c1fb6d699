"""Voltage against distance from the source, with its uncertainty, the limits and the meters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.report.concerns import DOUBTED
from bcdse_opt.report.graph import feeder_graph
from bcdse_opt.report.plots import canvas
from bcdse_opt.report.plots.canvas import GREY, INK, PHASE_COLOURS, RED
from bcdse_opt.report.profile_layout import SECONDARY, lay_out_profile, voltmeters
from bcdse_opt.report.tables import NothingToPlot, Tables, voltage_limits
from bcdse_opt.report.voltages import PAIRS, PHASES, service_voltages
from bcdse_opt.wording import Z95

IN_VIEW = 0.04  # per unit: a meter further than this from all else is drawn at the edge


def plot_profile(result: Tables, ax: Axes | None = None) -> Figure:
    nodes = service_voltages(result)
    if nodes.empty:
        raise NothingToPlot("no node is energised")
    graph = None if result.network is None else feeder_graph(result.network, result)
    profile = lay_out_profile(nodes, graph)
    nodes, measure = profile.nodes, profile.measure

    ax, limits = canvas.axes(ax, 4.6), voltage_limits(result)
    items = _draw_phases(ax, nodes, profile.links)
    if nodes["sigma"].notna().any():
        items.append((Patch(color=GREY, alpha=0.3, linewidth=0), "95 % interval"))
    items.append(canvas.draw_limits(ax, limits))

    meters = voltmeters(result, profile)
    doubt = Z95 * nodes["sigma"].fillna(0).clip(upper=IN_VIEW)
    low = min((nodes["pu"] - doubt).min(), limits[0])
    high = max((nodes["pu"] + doubt).max(), limits[1])
    near = meters["pu"][meters["pu"].between(low - IN_VIEW, high + IN_VIEW)]
    low, high = min([low, *near]), max([high, *near])
    pad = 0.06 * (high - low)
    ax.set_ylim(low - pad, high + pad)
    meters["y"] = meters["pu"].clip(low - pad / 2, high + pad / 2)
    items += _draw_meters(ax, meters)

    ax.autoscale_view(scaley=False)
    ax.grid(axis="y", color=canvas.PALE, linewidth=0.7)
    ax.set(xlabel=measure, ylabel="Voltage (pu)")
    canvas.heading(ax, "Voltage profile", result)
    canvas.legend(ax, items)
    bad = meters[meters["status"].isin(DOUBTED)].head(12)
    names = [
        (m.x, m.y, canvas.plain(m.id) + f" ({m.pu:.3g} pu)" * (m.pu != m.y), RED)
        for m in bad.itertuples()
    ]
    dashes = [(at, limit) for at in np.linspace(*ax.get_xlim(), 80) for limit in limits]
    avoid = np.vstack([meters[["x", "y"]], dashes])
    canvas.name_points(ax, names, avoid)
    return canvas.figure_of(ax)


def _draw_phases(ax: Axes, nodes: pd.DataFrame, links: Ints) -> list[tuple[Artist, str]]:
    points, group = nodes[["x", "pu"]].to_numpy(float), nodes["group"].to_numpy()
    half, crowded = Z95 * nodes["sigma"].to_numpy(float), len(nodes) > 500
    names: dict[str, list[str]] = {}
    for name in (name for name in (*PHASES, *PAIRS, SECONDARY) if (group == name).any()):
        mine, joined = group == name, links[group[links[:, 0]] == name]
        colour, faint = PHASE_COLOURS.get(name, GREY), name == SECONDARY and crowded
        names.setdefault(colour, []).append(name)
        style: dict[str, Any] = {"color": colour, "alpha": 0.4 if faint else 1}
        style["zorder"] = 1.5 if name == SECONDARY else 3
        width = 0.5 if faint else 1.0 if crowded else 1.6
        ax.add_collection(LineCollection(list(points[joined]), linewidths=width, **style))
        alone = mine & ~np.isin(np.arange(len(nodes)), joined)
        dotted = points[alone if crowded else mine]
        canvas.dots(ax, dotted, s=3 if crowded else 10, linewidths=0, **style)
        if not faint:
            _draw_band(ax, points[joined], half[joined], colour)
            x, y = points[alone].T
            ax.vlines(x, y - half[alone], y + half[alone], colour, linewidth=2 * width, alpha=0.25)
    ax.update_datalim(points[np.isfinite(points).all(axis=1)])
    # A phase shares its colour with the line-to-line voltage that it leads.
    return [
        (Line2D([], [], color=colour, linewidth=2), "phase " * (colour != GREY) + " or ".join(both))
        for colour, both in names.items()
    ]


def _draw_band(ax: Axes, ends: Floats, half: Floats, colour: str) -> None:
    """One path whose pieces all turn the same way, so that overlapping laterals do not darken."""
    kept = np.isfinite(half).all(axis=1) & np.isfinite(ends).all(axis=(1, 2))
    if not kept.any():
        return
    ends, half = ends[kept], half[kept]
    forward = ends[:, :1, 0] <= ends[:, 1:, 0]
    corner = np.where(forward, [0, 1, 1, 0], [1, 0, 0, 1])
    span = np.arange(len(ends))[:, None]
    corners = ends[span, corner]
    corners[..., 1] += half[span, corner] * [-1, -1, 1, 1]
    path = Path.make_compound_path_from_polys(corners)
    ax.add_artist(PathPatch(path, facecolor=colour, alpha=0.2, linewidth=0, zorder=2))


def _draw_meters(ax: Axes, meters: pd.DataFrame) -> list[tuple[Artist, str]]:
    xy, trusted = meters[["x", "y"]], ~meters["status"].isin(DOUBTED)
    items = canvas.doubted_dots(ax, xy, meters["status"])
    if not trusted.any():
        return items
    size = 22 if len(meters) < 60 else 11
    dots = canvas.dots(ax, xy[trusted], s=size, c="white", edgecolors=INK, linewidths=0.9, zorder=5)
    return [(dots, "voltmeter"), *items]
