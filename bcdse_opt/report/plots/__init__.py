"""`result.plot`: Matplotlib figures, for scripts and notebooks.

It may use the files of `report` and below.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bcdse_opt.report.plots import over_time
from bcdse_opt.report.plots.convergence import plot_convergence
from bcdse_opt.report.plots.feeder_map import plot_map
from bcdse_opt.report.plots.profile import plot_profile
from bcdse_opt.report.plots.residuals import plot_residuals
from bcdse_opt.report.plots.taps import plot_taps
from bcdse_opt.report.tables import Tables
from bcdse_opt.report.voltages import worst_snapshot


@dataclass(frozen=True, repr=False)
class Plots:
    """Each plot returns its Figure, draws on `ax` if given, and raises InputError if the result
    lacks what it shows.

    On a series, a plot of one snapshot shows the worst for voltage or overload; choose
    another with `result.at(time).plot`.
    """

    _result: Tables

    def profile(self, *, ax: Axes | None = None) -> Figure:
        """Voltage by distance from the source, with 95 % intervals, limits and voltmeters."""
        return plot_profile(worst_snapshot(self._result), ax)

    def map(
        self, by: str = "voltage", *, phase: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """The feeder coloured by "voltage" or "loading", each at its worst phase."""
        return plot_map(worst_snapshot(self._result), by, phase, ax)

    def residuals(self, *, ax: Axes | None = None) -> Figure:
        """Normalised residuals by kind of reading, with the doubtful ones named."""
        return plot_residuals(worst_snapshot(self._result), ax)

    def taps(self, *, ax: Axes | None = None) -> Figure:
        """Each tap's position, range, interval and probability of being right."""
        return plot_taps(worst_snapshot(self._result), ax)

    def convergence(
        self,
        *others: Tables,
        labels: Sequence[str] | None = None,
        quantity: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """This result's iterations, and those of `others`.

        `quantity` is "objective", "infeasibility" or "step". By default all three are drawn, or
        the objective alone on a given `ax`.
        """
        return plot_convergence([self._result, *others], labels, quantity, ax)

    def voltages_over_time(self, *buses: str, ax: Axes | None = None) -> Figure:
        """The spread of all voltages in each snapshot, or the phases of the buses named."""
        return over_time.plot_voltages(self._result, buses, ax)

    def taps_over_time(self, *, ax: Axes | None = None) -> Figure:
        """Each tap's position in each snapshot."""
        return over_time.plot_taps(self._result, ax)

    def meters_over_time(self, *, ax: Axes | None = None) -> Figure:
        """The normalised residuals of the meters that were ever suspect."""
        return over_time.plot_meters(self._result, ax)

    def __repr__(self) -> str:
        return f"<plots: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"
