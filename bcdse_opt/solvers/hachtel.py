"""Hachtel's method: Gauss-Newton on the augmented matrix, with a logarithmic barrier.

Every row reads `c(x) = R * multiplier`: a reading has its variance as R, an equality zero. An
inequality `c(x) <= 0` is an equality whose multiplier may not be negative, and a robust reading is
one whose multiplier is bounded on both sides. The barrier on those bounds only adds to R, so it
reweights rows and never changes the matrix's pattern. It is entered only when a bound is broken.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bcdse_opt.anderson import Mixer
from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.solvers.augmented import Augmented
from bcdse_opt.solvers.factor import Factor
from bcdse_opt.solvers.iteration import Iteration

TOLERANCE = 1e-8  # per unit, on the error that is left
NOISE = 1e-6  # a step this small that no longer shrinks is rounding error
LONGEST_STEP = 0.3  # per unit of voltage
NEAR = 0.1  # per unit of voltage: an earlier solve's factor is tried no further off
REUSE = 0.25  # a factor is kept while each step is at most this share of the one before
QUICK = 0.1  # steps that shrink faster than this gain nothing by being mixed
STALE = 3e-3  # per unit: after a shorter way, a new factor would be no better than the old
PATIENCE = 8  # mixed steps in a row that are not the shortest so far
SWINGING = 6  # steps, after which a long one is no longer the fault of the start
LOST = 15  # steps in a row that call for more than the longest move
FINAL_BARRIER = 1e-10


@dataclass(frozen=True)
class Bounds:
    """`sign * multiplier[row] <= limit`. A zero limit makes the row an inequality."""

    row: Ints
    sign: Floats
    limit: Floats
    unit: Floats  # a typical size of the row's value


@dataclass(frozen=True)
class Point:
    rows: Floats
    jacobian: Floats
    objective: float
    gradient: Floats | None = None  # of half the objective, where it is not written as rows
    curvature: Floats | None = None


class Problem(Protocol):
    augmented: Augmented
    scale: Floats  # the size of each variable's doubt; zero holds it
    watch: Floats  # turns a step in each variable to per unit; zero where it does not count
    limited: Floats  # as `watch`, for the variables whose step is limited
    variance: Floats
    active: Bools
    absolute: Bools  # rows whose loss has no quadratic part
    bounds: Bounds

    def evaluate(self, x: Floats) -> Point: ...


@dataclass(frozen=True)
class Outcome:
    x: Floats
    multipliers: Floats
    history: tuple[Iteration, ...]
    failure: str
    factor: Factor | None


def solve(
    problem: Problem,
    x: Floats,
    most_iterations: int,
    factor: Factor | None = None,
    multipliers: Floats | None = None,
    inside: bool = False,
) -> Outcome:
    """Solve from `x`. A `factor` of the same active rows and variables is used while it serves.

    With `inside`, the problem has no minimum without its inequalities, so the barrier runs at once.
    """
    run = _Run(problem, x, most_iterations, multipliers)
    with np.errstate(all="ignore"):
        if inside and len(problem.bounds.row):
            failure = run.barrier(probe=False)
        elif not (failure := run.plain(factor)) and run.breaks_a_bound():
            failure = run.barrier(probe=True)
    return Outcome(run.x, run.multipliers, tuple(run.history), failure, run.factor)


class _Run:
    def __init__(self, problem: Problem, x: Floats, most: int, multipliers: Floats | None) -> None:
        self.problem, self.most, self.n = problem, most, len(x)
        self.z = np.concatenate([x, np.zeros(len(problem.variance))])
        self.x, self.multipliers = self.z[: self.n], self.z[self.n :]
        bounds = problem.bounds
        self.inequality = np.zeros(len(problem.variance), bool)
        self.inequality[bounds.row[bounds.limit == 0]] = True
        if multipliers is not None:
            self.multipliers[:] = multipliers * (problem.active & ~self.inequality)
        self.equality = np.flatnonzero(problem.active & ~self.inequality & (problem.variance == 0))
        self.history: list[Iteration] = []
        self.factor: Factor | None = None
        self.point = problem.evaluate(self.x)
        self.damping, self.last, self.capped = 1.0, np.zeros(0), 0

    def plain(self, factor: Factor | None) -> str:
        """Gauss-Newton with the bounds left out, until it converges or plainly breaks one.

        Slow steps of one factor are mixed, which makes up for its age and for the curvature that
        Gauss-Newton omits. Should mixing stall, each slow step gets a new factor and is damped.
        """
        problem, start = self.problem, self.z.copy()
        active, mixer = problem.active & ~self.inequality, Mixer(len(self.z), self.n)
        previous = shortest = way = np.inf
        self.factor, age, stalls, mixing = factor, 0, 0, False
        while self._may_go_on():
            # Wide swings are damped, and that needs a new factor at every step.
            swinging = len(self.history) >= SWINGING and previous > STALE
            rhs, fresh = self._rhs(problem.variance), self.factor is None or swinging
            if self.factor is not None and not swinging:
                size = self._size(step := self.factor.solve(rhs))
                # The first two steps are ruled by the start's error, and say little of the factor.
                if age == 0:
                    fresh = not np.abs(step[: self.n] * problem.limited).max() < NEAR
                elif not size < max(previous * (1 if age == 1 else REUSE), TOLERANCE):
                    fresh = not (way < STALE and stalls < PATIENCE)
                if fresh and age == 1 and self.factor is factor:  # it has only led astray
                    self.z[:] = start
                    self.history.clear()
                    self.point = problem.evaluate(self.x)
                    rhs = self._rhs(problem.variance)
            if fresh:
                self.factor, age, way = self._factorise(problem.variance, active), 0, 0.0
                size = self._size(step := self.factor.solve(rhs))
                mixer.count, shortest = 0, np.inf
            assert self.factor is not None
            age, length, moved = age + 1, self._length(step, fresh), size
            mixing = mixing or (age > 1 and size > QUICK * previous)
            if mixing and stalls < PATIENCE and length == 1 and size < NEAR:
                stalls, shortest = (0, size) if size < shortest else (stalls + 1, shortest)
                moved = self._size(step := self._mixed(step, mixer))
            way += length * moved
            if not self._advance(step, length, moved):
                return (
                    "the step is not finite: the model is singular, or leaves a function's domain"
                )
            rate = min(size / previous, 0.9) if age > 2 else 0.5
            settled = (fresh or stalls > 1) and previous / 2 < size and max(size, moved) < NOISE
            if max(size, moved) * rate / (1 - rate) < TOLERANCE or settled:
                return self._infeasible()
            if size < 1e-3 and self.breaks_a_bound(margin=10 * size):
                return ""
            if len(self.history) > 12 and self.breaks_a_bound():
                return ""
            previous = size
        return self._ran_out()

    def _mixed(self, step: Floats, mixer: Mixer) -> Floats:
        """Or the step as it is, where the mix leads far off, or back uphill to a saddle."""
        move = step[: self.n] * self.problem.watch
        mixed = mixer.mixed(self.z + step, move) - self.z
        mixed[step == 0] = 0  # what is held stays so, to the last digit
        instead = mixed[: self.n] * self.problem.watch
        return mixed if instead @ move > 0 and np.abs(instead).max() < NEAR else step

    def breaks_a_bound(self, margin: float = 0.0) -> bool:
        bounds = self.problem.bounds
        if not len(bounds.row):
            return False
        pull = bounds.sign * self.multipliers[bounds.row] / bounds.limit > 1
        excess = -bounds.sign * self.point.rows[bounds.row] / bounds.unit > 1e3 * margin + 1e-9
        return bool(np.where(bounds.limit == 0, excess, pull).any() or self.problem.absolute.any())

    def barrier(self, probe: bool) -> str:
        """Primal-dual steps: each bound has a slack, and slack times gap is driven to zero."""
        problem, bounds = self.problem, self.problem.bounds
        row, sign, limit, unit = bounds.row, bounds.sign, bounds.limit, bounds.unit
        variance = np.where(problem.absolute, 0, problem.variance)
        one_sided, rows = limit == 0, len(variance)

        # A first step onto the broken inequalities shows the size of their multipliers.
        broken = row[one_sided & (sign * self.point.rows[row] < 0)]
        if probe and len(broken):
            active = problem.active & ~self.inequality
            active[broken] = True
            soft = problem.variance.copy()
            soft[row[one_sided]] = 1e-8 * unit[one_sided] ** 2
            step = self._factorise(soft, active).solve(self._rhs(soft))
            self._advance(step, self._length(step, fresh=False), self._size(step))
        held = self.multipliers[row]
        slack = np.maximum(sign * (self.point.rows - variance * self.multipliers)[row], 0)
        pushing = np.maximum(-sign * held, 1 / (slack + unit))
        self.multipliers[row] = np.where(
            one_sided, -sign * pushing, held.clip(-limit / 2, limit / 2)
        )
        gap = limit - sign * self.multipliers[row]
        slack += np.where(one_sided, np.minimum(unit, 1 / gap), unit)

        centring, previous = 0.2, np.inf
        while self._may_go_on():
            level = float(slack @ gap) / len(row)
            target = max(centring * level, FINAL_BARRIER / 2)
            self.factor = self._factorise(
                variance + np.bincount(row, slack / gap, rows), problem.active
            )
            rhs = self._rhs(variance)
            rhs[self.n :] += np.bincount(row, sign * target / gap, rows)
            step = self.factor.solve(rhs)
            closing = sign * step[self.n + row]
            change = (target + slack * closing) / gap - slack
            worst = max((closing / gap).max(), (-change / slack).max(), 0.0)
            length = min(self._length(step, fresh=level < 1e-6), 0.995 / max(worst, 0.995))
            size = self._size(step)
            if not self._advance(step, length, size):
                return "the step is not finite: the constraints may contradict each other"
            slack, gap = slack + length * change, gap - length * closing
            centring = 0.02 if length > 0.9 else 0.2 if length > 0.3 else 0.5
            if level < FINAL_BARRIER and (size < TOLERANCE or previous / 2 < size < NOISE):
                return self._infeasible()
            if level > 1e20:
                return "the barrier diverges: the constraints contradict each other"
            previous = size
        return self._ran_out()

    def _rhs(self, variance: Floats) -> Floats:
        """Minus the residual of the optimality conditions, with the true derivatives."""
        rhs, point = np.empty(len(self.z)), self.point
        rhs[: self.n] = self.problem.augmented.transposed_product(point.jacobian, self.z)
        if point.gradient is not None:
            rhs[: self.n] += point.gradient
        rhs[self.n :] = point.rows - variance * self.multipliers
        return np.negative(rhs, out=rhs)

    def _factorise(self, variance: Floats, active: Bools) -> Factor:
        point, problem = self.point, self.problem
        curvature = np.zeros(0) if point.curvature is None else point.curvature
        return problem.augmented.factor(point.jacobian, curvature, variance, problem.scale, active)

    def _size(self, step: Floats) -> float:
        return float(np.abs(step[: self.n] * self.problem.watch).max(initial=0))

    def _length(self, step: Floats, fresh: bool) -> float:
        """Cap the move, and damp steps that swing back and forth, by Aitken's rule."""
        move = step[: self.n] * self.problem.watch
        if fresh and len(self.last) and len(self.history) > 3:
            turn = self.last - move
            wanted = self.damping * float(self.last @ turn) / float(turn @ turn)
            self.damping = min(max(wanted, 0.05), 1.0) if wanted > 0 else 1.0
        else:
            self.damping = 1.0
        self.last = move if fresh else np.zeros(0)
        longest = np.abs(step[: self.n] * self.problem.limited).max(initial=0)
        self.capped = self.capped + 1 if longest > LONGEST_STEP else 0
        return min(self.damping, LONGEST_STEP / max(longest, LONGEST_STEP))

    def _advance(self, step: Floats, length: float, size: float) -> bool:
        """Take the step, shortened for as long as it leaves the domain of a function."""
        if not np.isfinite(size):
            return False
        self.z += length * step
        for _ in range(30):
            self.point = self.problem.evaluate(self.x)
            if np.isfinite(self.point.rows.sum() + self.point.objective):
                worst = float(np.abs(self.point.rows[self.equality]).max(initial=0))
                self.history.append(Iteration(self.point.objective, worst, length * size))
                return True
            length /= 2
            self.z -= length * step
        return False

    def _infeasible(self) -> str:
        """A row with no pivot is never corrected, so the steps can end with it unmet."""
        assert self.factor is not None
        unmet = np.abs(self.point.rows[self.equality]) * self.factor.scale[self.n + self.equality]
        return "the equality constraints contradict each other" if (unmet > 1e-2).any() else ""

    def _may_go_on(self) -> bool:
        return len(self.history) < self.most and self.capped < LOST

    def _ran_out(self) -> str:
        if self.capped >= LOST:
            return "no convergence: the steps stay too long, as if the feeder could not be solved"
        return f"no convergence in the {self.most} iterations allowed"
