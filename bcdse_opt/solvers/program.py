"""One solve's view of a compiled model: which rows are in force and which variables may move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Bools, Floats
from bcdse_opt.solvers.iteration import Iteration
from bcdse_opt.solvers.nlp import Nlp


@dataclass(frozen=True, eq=False)
class Program:
    nlp: Nlp
    x: Floats  # the start, which holds the values of the fixed variables
    free: Bools
    low: Floats
    high: Floats
    active: Bools  # of the constraints
    most_iterations: int

    @property
    def equality(self) -> Bools:
        return (self.nlp.lower == self.nlp.upper)[:-1]

    def row_sizes(self, x: Floats) -> Floats:
        """The largest derivative of each constraint, by which it is scaled."""
        row, column = self.nlp.jacobian_pattern
        size = np.zeros(len(self.nlp.lower))
        np.maximum.at(
            size, row, np.nan_to_num(np.abs(self.nlp.jacobian(x)), posinf=0) * self.free[column]
        )
        return np.where(size > 0, size, 1)[:-1]

    def violations(self, x: Floats) -> Floats:
        """How far each constraint is outside its bounds; infinite where it has no value."""
        body = self.nlp.values(x)
        with np.errstate(invalid="ignore"):
            outside = np.maximum(self.nlp.lower - body, body - self.nlp.upper).clip(0)
        return np.where(np.isfinite(body), outside, np.inf)[:-1]


@dataclass(frozen=True, eq=False)
class Answer:
    """The multipliers are those of the whole objective, positive at an upper bound."""

    x: Floats
    multipliers: Floats
    bound_multipliers: Floats
    history: tuple[Iteration, ...]
    failure: str
