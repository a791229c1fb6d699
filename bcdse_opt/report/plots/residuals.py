"""How far each reading lies from the estimate, by kind."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bcdse_opt.inference.statistics import SUSPECT
from bcdse_opt.report.concerns import DOUBTED
from bcdse_opt.report.plots import canvas
from bcdse_opt.report.plots.canvas import BLUE, GREY, PALE
from bcdse_opt.report.residual_layout import residual_columns
from bcdse_opt.report.tables import Tables


def plot_residuals(result: Tables, ax: Axes | None = None) -> Figure:
    rows, order, measure = residual_columns(result.residuals)
    group, assumed = rows["group"], rows["assumed"]

    ax = canvas.axes(ax, 3.9)
    band = ax.axhspan(-SUSPECT, SUSPECT, color=PALE, alpha=0.6, linewidth=0, zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    items: list[tuple[Artist, str]] = [(band, f"within {SUSPECT:g} σ")]
    xy, fine = rows[["x", "size"]], ~rows["status"].isin(DOUBTED)
    for label, mine, colour in (
        ("meter", fine & ~assumed, BLUE),
        ("assumed", fine & assumed, GREY),
    ):
        if mine.any():
            size = 4 if mine.sum() > 400 else 16
            items.append((canvas.dots(ax, xy[mine], s=size, c=colour, linewidths=0), label))
    items += canvas.doubted_dots(ax, xy, rows["status"])

    _scale(ax, rows["size"])
    counts = group.value_counts()
    ax.set_xticks(range(len(order)), [f"{canvas.plain(g, 16)}\n({counts[g]:,})" for g in order])
    ax.tick_params(axis="x", length=0)
    ax.set(xlim=(-0.6, len(order) - 0.4), ylabel=measure)
    canvas.heading(ax, "Residuals by kind of reading", result)
    canvas.legend(ax, items)
    worst = rows[~fine].sort_values("size", key=abs, ascending=False)
    # Assumed loads fall into doubt by the dozen, and their names would bury the meters'.
    named = worst if len(worst) <= 6 else worst[~assumed[worst.index]].head(10)
    points = [(r.x, r.size, canvas.plain(r.id), canvas.RED) for r in named.itertuples()]
    canvas.name_points(ax, points, worst[["x", "size"]])
    return canvas.figure_of(ax)


def _scale(ax: Axes, sizes: pd.Series) -> None:
    """Linear while that is readable; with gross errors, logarithmic beyond the band."""
    low, high = min(sizes.min(), -SUSPECT), max(sizes.max(), SUSPECT)
    if max(-low, high) < 10:
        ax.set_ylim(low - 1, high + 1)
        return
    decades = int(np.log10(max(-low, high))) + 1
    ax.set_yscale("symlog", linthresh=SUSPECT, linscale=max(0.8, decades / 4))
    large = 10.0 ** np.arange(1 + (decades > 5), decades + 1, 1 + decades // 6)
    ticks = [*-large[::-1], -SUSPECT, 0, SUSPECT, *large]
    ax.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.set_ylim(2 * low, 2 * high)
