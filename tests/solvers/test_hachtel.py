"""Hachtel's iteration on a problem of one unknown, where plain Gauss-Newton is known to be slow."""

import numpy as np
import pytest

from bcdse_opt.solvers import hachtel
from bcdse_opt.solvers.augmented import Augmented


class Parabola:
    """Residuals x + 1 and bend x^2 + x - 1, as in Fletcher's Practical Methods of Optimization.

    The minimum is at 0 for a bend under 1, and Gauss-Newton nears it at the rate |bend|.
    """

    def __init__(self, bend):
        none, one, two = np.zeros(0, int), np.zeros(1, int), np.zeros(2, int)
        self.bend = bend
        self.augmented = Augmented((np.arange(2), two), (none, none), (one, two), two, none)
        self.scale = self.watch = self.limited = np.ones(1)
        self.variance, self.active, self.absolute = np.ones(2), np.ones(2, bool), np.zeros(2, bool)
        self.bounds = hachtel.Bounds(none, *np.zeros((3, 0)))

    def evaluate(self, x):
        rows = np.array([x[0] + 1, self.bend * x[0] ** 2 + x[0] - 1])
        return hachtel.Point(rows, np.array([1, 2 * self.bend * x[0] + 1]), rows @ rows)


@pytest.mark.parametrize("bend", [0.9, -0.9, -2.0], ids=["creeps", "swings", "diverges"])
def test_a_large_residual_does_not_slow_it(bend):
    outcome = hachtel.solve(Parabola(bend), np.array([0.05]), most_iterations=25)
    assert not outcome.failure
    assert outcome.x[0] == pytest.approx(0, abs=1e-7)


def test_it_is_not_drawn_to_a_maximum():
    problem = Parabola(1.2)
    outcome = hachtel.solve(problem, np.array([0.01]), most_iterations=100)
    grid = np.linspace(0, 1, 10_001)
    best = min(grid, key=lambda x: problem.evaluate([x]).objective)
    assert outcome.x[0] == pytest.approx(best, abs=1e-4)
    assert best > 0.1
