"""The iterations of one solve, or of several laid over each other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bcdse_opt.errors import InputError
from bcdse_opt.report.plots import canvas
from bcdse_opt.report.tables import NothingToPlot, Tables
from bcdse_opt.wording import count

QUANTITIES = {
    "objective": "Objective",
    "infeasibility": "Constraint violation (pu)",
    "step": "Size of the step",
}
COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PINK, canvas.SKY, canvas.INK)
MARKERS = "os^Dv"


def plot_convergence(
    results: Sequence[Tables],
    labels: Sequence[str] | None = None,
    quantity: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    if quantity not in (None, *QUANTITIES):
        raise InputError(f"quantity={quantity!r}: choose from {', '.join(QUANTITIES)}")
    if labels is not None and len(labels) != len(results):
        raise InputError(f"give one label for each of the {len(results)} results")
    if any(result.is_series or result.convergence.empty for result in results):
        raise NothingToPlot(
            "only the estimate of a single snapshot, not yet saved, has its iterations"
        )
    names = [canvas.plain(name) for name in labels or _solver_names(results)]
    # A power flow has no objective.
    present = [q for q in QUANTITIES if any(r.convergence[q].notna().any() for r in results)]
    if quantity not in (None, *present) or not present:
        raise NothingToPlot(f"this solver records no {quantity or 'progress'}")
    if quantity is None and ax is None:
        figure = canvas.new_figure(3.2)
        for panel, name in enumerate(present, 1):
            items = _draw(figure.add_subplot(1, len(present), panel), results, names, name)
        figure.legend(
            *zip(*items, strict=True),
            loc="outside lower center",
            ncols=4,
            frameon=False,
            fontsize=canvas.SMALL,
        )
        return figure
    ax = canvas.axes(ax, 3.6)
    canvas.legend(ax, _draw(ax, results, names, quantity or present[0]))
    return canvas.figure_of(ax)


def _draw(
    ax: Axes, results: Sequence[Tables], names: list[str], quantity: str
) -> list[tuple[Artist, str]]:
    canvas.axes(ax, 0)
    items: list[tuple[Artist, str]] = []
    for k, (result, name) in enumerate(zip(results, names, strict=True)):
        history = result.convergence
        x, y = np.arange(1, len(history) + 1), history[quantity].to_numpy(float)
        y = np.where(y > 0, y, np.nan)  # a logarithmic axis has no zero
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
        size = 4.5 if len(x) < 30 else 2.5
        (line,) = ax.plot(x, y, color=colour, marker=marker, markersize=size, linewidth=1.2)
        whole = (history["stage"] == "integer").to_numpy()
        ax.plot(x[whole], y[whole], marker, color=colour, markersize=size, markerfacecolor="white")
        # A space keeps Matplotlib from dropping a label that starts with an underscore.
        items.append((line, f" {name} ({count(len(x), 'iteration')})"))
    if any((result.convergence["stage"] == "integer").any() for result in results):
        items.append((canvas.mark("o", canvas.GREY, markerfacecolor="white"), "with whole taps"))
    if ax.dataLim.ymax > 100 * ax.dataLim.ymin > 0:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.grid(axis="y", color=canvas.PALE, linewidth=0.7)
    ax.set_xlabel("Iteration")
    canvas.heading(ax, QUANTITIES[quantity])
    return items


def _solver_names(results: Sequence[Tables]) -> list[str]:
    names = [str(result.summary.get("solver", "solver")) for result in results]
    repeats = Counter(names)
    return [f"{name} {k}" if repeats[name] > 1 else name for k, name in enumerate(names, 1)]
