"""For editing a model from `build_model`: phasors by name, readings, and what a solve found.

Names are the feeder's own, in any letter case. Quantities are in volts, amperes, ohms and kVA.
docs/editing.md shows each function in use, and models/ holds whole formulations built on them.

It may use `backends` and below.
"""

from bcdse_opt.formulation.phasor import Phasor
from bcdse_opt.modelling import solver as solver  # registers "bcdse.ipopt" with Pyomo
from bcdse_opt.modelling.admittance import admittance_matrix
from bcdse_opt.modelling.inspection import (
    binding,
    covariance,
    describe,
    multipliers,
    standard_deviation,
)
from bcdse_opt.modelling.lines import Line, lines
from bcdse_opt.modelling.matrices import (
    Matrix,
    augmented_matrix,
    constraint_jacobian,
    gain_matrix,
    reading_jacobian,
)
from bcdse_opt.modelling.phasors import add_equations, bases, current, network, power, voltage
from bcdse_opt.modelling.residuals import add_reading, readings, replace_reading, set_loss

__all__ = [
    "Line",
    "Matrix",
    "Phasor",
    "add_equations",
    "add_reading",
    "admittance_matrix",
    "augmented_matrix",
    "bases",
    "binding",
    "constraint_jacobian",
    "covariance",
    "current",
    "describe",
    "gain_matrix",
    "lines",
    "multipliers",
    "network",
    "power",
    "reading_jacobian",
    "readings",
    "replace_reading",
    "set_loss",
    "standard_deviation",
    "voltage",
]
