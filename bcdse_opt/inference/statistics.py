"""The chi-square test and the normalised residuals."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcdse_opt.arrays import Floats
from bcdse_opt.backends.solution import Solution
from bcdse_opt.solvers.covariance import Covariance

SUSPECT = 3.0
FLAG = 4.0
CRITICAL = 1e-3  # redundancy: an error must pass 125 sigma to be noticed
UNCHECKED = 1e-7  # below this the normalised residual is rounding error
CONFIDENCE = 0.99


def chi_square_threshold(degrees_of_freedom: int) -> float:
    return (
        float(special.chdtri(degrees_of_freedom, 1 - CONFIDENCE)) if degrees_of_freedom > 0 else 0.0
    )


def flagging_threshold(readings: int) -> float:
    """Four, or more where so many readings would put one beyond that by chance."""
    return max(FLAG, -float(special.ndtri((1 - CONFIDENCE) / 2 / max(readings, 1))))


def scores(solution: Solution, covariance: Covariance) -> Floats:
    """The residuals of least squares, whose spread is known, also after a robust solve."""
    if solution.snapshot.structure.options.objective == "wls":
        return covariance.score
    return covariance.score_response(solution.residual)


def normalised_residuals(score: Floats, redundancy: Floats) -> Floats:
    return np.where(redundancy > UNCHECKED, score / np.sqrt(redundancy.clip(UNCHECKED)), np.nan)


def misfits(solution: Solution) -> Floats:
    """Value less estimate for every reading, whether used or not."""
    quantities, value = solution.snapshot.structure.readings.quantities, solution.snapshot.value
    return quantities.misfit(solution.estimate, value)
