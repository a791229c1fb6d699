"""For editing a model from `build_model`: phasors by name, readings, and what a solve found.

Names are the feeder's own, in any letter case. Quantities are in volts, amperes, ohms and kVA.
docs/editing.md shows each function in use, and models/ holds whole formulations built on them.

It may use `backends` and below.
"""

from bcdse_opt.formulation.phasor import Phasor
from bcdse_opt.modelling.inspection import binding, describe, multipliers, standard_deviation
from bcdse_opt.modelling.lines import Line, lines
from bcdse_opt.modelling.phasors import add_equations, bases, current, network, power, voltage
from bcdse_opt.modelling.residuals import add_reading, readings, replace_reading, set_loss

__all__ = [
    "Line",
    "Phasor",
    "add_equations",
    "add_reading",
    "bases",
    "binding",
    "current",
    "describe",
    "lines",
    "multipliers",
    "network",
    "power",
    "readings",
    "replace_reading",
    "set_loss",
    "standard_deviation",
    "voltage",
]
