"""Each tap changer's position within its range, and how sure that is."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bcdse_opt.network.elements import tap_key
from bcdse_opt.report import canvas
from bcdse_opt.report.canvas import BLUE, GREY, INK, PALE, NothingToPlot
from bcdse_opt.report.tables import Tables
from bcdse_opt.wording import Z95, chance, known, signed

MOST_TAPS = 30


def plot_taps(result: Tables, ax: Axes | None = None) -> Figure:
    if result.taps.empty:
        raise NothingToPlot("the feeder has no tap changer to report")
    taps = result.taps.reindex(
        columns=["element", "position", "continuous", "sigma", "probability"]
    )
    title = "Tap positions"
    if len(taps) > MOST_TAPS:
        title += f": the {MOST_TAPS} least certain of {len(taps):,}"
        doubt = taps["probability"].mask(taps["position"].isna(), -1)
        taps = taps.loc[doubt.sort_values(kind="stable").index[:MOST_TAPS].sort_values()]
    ax, y = canvas.axes(ax, 1.5 + 0.28 * len(taps)), np.arange(len(taps))

    transformers = result.network.transformers if result.network else ()
    ranges = {tap_key(t, c): (c.low, c.high) for t in transformers for c in t.taps}
    low, high = np.array([ranges.get(name, (np.nan, np.nan)) for name in taps["element"]]).T
    items: list[tuple[Artist, str]] = []
    if np.isfinite(low).any():
        items.append((ax.hlines(y, low, high, PALE, linewidth=9, zorder=0), "range"))
    if (taps["sigma"] > 0).any():
        half = Z95 * taps["sigma"]
        # The interval of a tap that the meters barely see would dwarf the range.
        left = np.fmax(taps["continuous"] - half, low).where(half.notna())
        right = np.fmin(taps["continuous"] + half, high)
        bars = ax.hlines(y, left, right, canvas.SKY, linewidth=9)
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
