"""The limits on each tap, however a model states them."""

from __future__ import annotations

import numpy as np

from bcdse_opt.arrays import Bools, Floats, total
from bcdse_opt.backends.modelled.variables import Variables
from bcdse_opt.solvers.nlp import Nlp
from bcdse_opt.solvers.program import Answer


class TapLimits:
    """A tap's bounds, its `tap_range`, and any other linear constraint on that tap alone."""

    def __init__(self, nlp: Nlp, variables: Variables, in_force: Bools) -> None:
        self._columns = taps = np.concatenate(variables.taps)
        count, x = len(nlp.lower), variables.x
        row, column = nlp.jacobian_pattern
        least, most = np.full(count, len(x)), np.full(count, -1)
        np.minimum.at(least, row, column)
        np.maximum.at(most, row, column)
        slope = total(row, nlp.jacobian(x), count)
        linear = (slope != 0) & (slope == total(row, nlp.jacobian(x + 1), count))
        tap = np.full(len(x) + 1, -1)
        tap[taps] = np.arange(len(taps))
        alone = (least == most) & (tap[most] >= 0) & linear & np.r_[in_force, False]
        self._rows = rows = np.flatnonzero(alone)
        self._tap, self._slope = tap[most[rows]], slope[rows]

        room = np.array([nlp.lower[rows], nlp.upper[rows]]) - nlp.values(x)[rows]
        ends = (x[most[rows]] + room / self._slope).round(9)
        self.low, self.high = variables.low[taps], variables.high[taps]
        np.maximum.at(self.low, self._tap, ends.min(axis=0))
        np.minimum.at(self.high, self._tap, ends.max(axis=0))

    def pressure(self, answer: Answer) -> Floats:
        """How hard each tap pushes up against them, on half the objective."""
        rows = total(self._tap, answer.multipliers[self._rows] * self._slope, len(self._columns))
        return (rows + answer.bound_multipliers[self._columns]) / 2
