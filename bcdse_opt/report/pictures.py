"""The plots of the report, as small PNG images with their captions."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO

from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bcdse_opt.report.canvas import NothingToPlot
from bcdse_opt.report.concerns import Concerns
from bcdse_opt.report.plots import Plots
from bcdse_opt.report.tables import Tables
from bcdse_opt.report.voltages import worst_snapshot

DPI = 150  # shown at 100, so that it stays sharp on a dense screen
Plan = dict[str, tuple[Callable[[], Figure], str]]


@dataclass(frozen=True)
class Embedded:
    png: str  # base64
    width: int
    height: int
    caption: str


def draw_pictures(result: Tables, found: Concerns) -> tuple[dict[str, Embedded], dict[str, str]]:
    """The pictures by name, and the reason for each that cannot be drawn."""
    if found.voltages.empty:
        return {}, {"Plots": "there are no voltages"}
    return draw_plan(_plan(result, found))


def draw_plan(plan: Plan) -> tuple[dict[str, Embedded], dict[str, str]]:
    pictures, omitted = {}, {}
    # The page must not depend on the caller's style, nor complain of a name in another script.
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for name, (draw, caption) in plan.items():
            try:
                pictures[name] = _embed(draw(), caption)
            except NothingToPlot as reason:
                omitted[name] = str(reason)
    return pictures, omitted


def _plan(result: Tables, found: Concerns) -> Plan:
    plot = Plots(worst_snapshot(result, found.voltages))
    which = " This is the snapshot with the least voltage margin." * result.is_series
    plan: Plan = {
        "Voltage profile": (plot.profile, f"A vertical step is a regulator or transformer.{which}"),
        "Voltage map": (plot.map, "Thick spans have three phases."),
        "Loading map": (lambda: plot.map("loading"), "Current over the branch's normal rating."),
    }
    if not result.is_series:
        return plan | {
            "Taps": (plot.taps, "In brackets, the probability that the position is exactly right."),
            "Residuals": (
                plot.residuals,
                "Reading less estimate, in standard deviations of that difference. A meter that "
                "nothing checks has none.",
            ),
            "Convergence": (plot.convergence, "A jump is a fresh solve, as after a rejection."),
        }
    return plan | {
        "Voltages over time": (Plots(result).voltages_over_time, "Over all energised phases."),
        "Taps over time": (
            Plots(result).taps_over_time,
            "One scale serves all; ranges are at right.",
        ),
        "Meters over time": (
            Plots(result).meters_over_time,
            "A lasting colour is a bias, and a lone cell is usually chance. At right, the "
            "snapshots in which the meter was in doubt.",
        ),
    }


def _embed(figure: Figure, caption: str) -> Embedded:
    figure.set_dpi(DPI)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image, buffer = Image.frombytes("RGBA", size, pixels).convert("RGB"), BytesIO()
    # A palette takes a third of the bytes, and this method keeps the background pure white.
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    width, height = (round(100 * side / DPI) for side in size)
    return Embedded(b64encode(buffer.getvalue()).decode(), width, height, caption)
