"""Each tap changer's position within its range, and how sure that is."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bcdse_opt.report.lanes import tap_rows
from bcdse_opt.report.plots import canvas
from bcdse_opt.report.plots.canvas import BLUE, GREY, INK, PALE
from bcdse_opt.report.tables import Tables
from bcdse_opt.wording import chance, known, signed


def plot_taps(result: Tables, ax: Axes | None = None) -> Figure:
    title, taps = tap_rows(result)
    ax, y = canvas.axes(ax, 1.5 + 0.28 * len(taps)), np.arange(len(taps))
    low, high = taps["low"], taps["high"]
    items: list[tuple[Artist, str]] = []
    if np.isfinite(low).any():
        items.append((ax.hlines(y, low, high, PALE, linewidth=9, zorder=0), "range"))
    if (taps["sigma"] > 0).any():
        bars = ax.hlines(y, taps["left"], taps["right"], canvas.SKY, linewidth=9)
        items.append((bars, "95 % interval before rounding"))
    dots = ax.scatter(
        taps["position"], y, s=34, c=BLUE, edgecolors="white", linewidths=0.7, zorder=3
    )
    items.append((dots, "position"))

    for row, tap in enumerate(taps.itertuples()):
        text = signed(tap.position) if known(tap.position) else "unobservable"
        text += f"  ({chance(tap.probability)} sure)" if known(tap.probability) else ""
        place = ax.get_yaxis_transform()
        ax.text(1.01, row, text, transform=place, va="center", fontsize=9, color=INK)
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=1)
    ax.set_yticks(y, [tap_name(name) for name in taps["element"]])
    ax.set(ylim=(len(taps) - 0.4, -0.6), xlabel="Position (steps from neutral)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 10]))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    canvas.heading(ax, title, result)
    canvas.legend(ax, items)
    return canvas.figure_of(ax)


def tap_name(element: str) -> str:
    return canvas.plain(element.removeprefix("transformer."), 24)
