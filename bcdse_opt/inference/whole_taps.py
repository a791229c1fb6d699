"""Whole tap positions, chosen together.

Taps in cascade are strongly correlated: if one is rounded up, the next should go down. So the
integer vector nearest to the continuous estimate is sought in the metric of the taps' covariance,
and then confirmed by solving again with the taps fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.network import topology
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.iteration import Iteration

BEAM = 2000  # partial choices kept at each tap
NEGLIGIBLE = 30.0  # a rise in the objective that leaves a choice no probability
MOST_SOLVES = 8
UNSEEN = 0.25  # of the prior's sigma: a tap doubted more than this is not determined


@dataclass(frozen=True)
class TapEstimate:
    position: Floats  # NaN where the meters cannot see the tap
    continuous: Floats
    sigma: Floats
    probability: Floats
    rounded: Ints  # the taps that were fixed at integers,
    doubt: Floats  # and the second moment of their errors
    history: tuple[Iteration, ...] = ()  # of the solves with integer taps


# Stands in for `integer_taps`, as when a series knows more than its one snapshot.
TapChooser = Callable[[Backend, Solution, Covariance, bool], tuple[Solution, TapEstimate]]


def continuous_taps(solution: Solution, covariance: Covariance | None) -> TapEstimate:
    """The taps as solved. A covariance is needed unless they are all fixed."""
    taps, none = solution.taps, np.zeros(0, int)
    sigma = np.zeros(len(taps))
    if covariance is not None:
        sigma = np.sqrt(np.diag(covariance.tap_covariance).clip(0))
    position = np.where(_unseen(solution, sigma), np.nan, taps)
    return TapEstimate(position, position, sigma, taps * np.nan, none, np.zeros((0, 0)))


def integer_taps(
    backend: Backend,
    solution: Solution,
    covariance: Covariance,
    joint: bool,
    eased: Callable[[TapEstimate], Snapshot] | None = None,
) -> tuple[Solution, TapEstimate]:
    """The solution at the most likely integers, or at the nearest ones if not `joint`.

    `eased` gives the snapshot to solve with those integers, which may have wider sigmas.
    """
    relaxed = continuous_taps(solution, covariance)
    free = np.flatnonzero(np.isnan(solution.snapshot.fixed_taps) & ~np.isnan(relaxed.position))
    if not len(free):
        return solution, relaxed
    snapshot = solution.snapshot
    low, high = backend.tap_bounds()
    low, high = np.ceil(low[free] - 1e-6), np.floor(high[free] + 1e-6)
    spread = covariance.tap_covariance[np.ix_(free, free)] + 1e-7 * np.eye(len(free))
    centre = (solution.taps + covariance.tap_covariance @ solution.tap_pressure)[free]
    clusters = [
        (
            members,
            *candidates(
                centre[members], spread[np.ix_(members, members)], low[members], high[members]
            ),
        )
        for members in _clusters(spread)
    ]

    best = np.empty(len(free))
    for members, choices, _ in clusters:
        best[members] = choices[0]
    trials = [(0.0, best if joint else np.round(solution.taps[free]).clip(low, high))]
    for members, choices, cost in clusters:
        for choice, rise in zip(choices[1:MOST_SOLVES], cost[1:] - cost[0], strict=False):
            other = best.copy()
            other[members] = choice
            trials.append((rise, other))
    trials.sort(key=lambda trial: trial[0])

    offset = solution.taps[free] - centre
    base = solution.objective - offset @ np.linalg.solve(spread, offset)
    predicted = base + sum(cost[0] for _, _, cost in clusters)
    least_squares = snapshot.structure.options.objective == "wls"
    solved: list[tuple[bool, float, Solution, TapEstimate]] = []
    history: tuple[Iteration, ...] = ()
    for rise, positions in trials[:MOST_SOLVES]:
        if fits := [objective for failed, objective, *_ in solved if not failed]:
            # The quadratic model has held unless the solve costs more than the runner-up should.
            margin = 0.5 + 0.02 * abs(predicted - solution.objective)
            if not (joint and least_squares) or min(fits) < predicted + rise + margin:
                break
        fixed, taps = snapshot.fixed_taps.copy(), _settled(relaxed, free, positions, clusters)
        fixed[free] = positions
        posed = eased(taps) if eased else snapshot
        trial = backend.solve(replace(posed, fixed_taps=fixed), solution)
        history += trial.history
        wider = np.flatnonzero(posed.sigma > snapshot.sigma)
        spared = trial.residual[wider] ** 2 @ ((posed.sigma / snapshot.sigma)[wider] ** 2 - 1)
        solved.append((bool(trial.failure), trial.objective + float(spared), trial, taps))
    *_, chosen, taps = min(solved, key=lambda x: x[:2])
    return chosen, replace(taps, history=history)


def _settled(
    relaxed: TapEstimate, free: Ints, positions: Floats, clusters: list[tuple[Ints, Floats, Floats]]
) -> TapEstimate:
    """The `free` taps at these positions, with the doubt that each cluster's other choices cast."""
    position, probability = relaxed.position.copy(), relaxed.probability.copy()
    position[free] = positions + 0.0  # no negative zero
    doubt = np.zeros((len(free), len(free)))
    for members, choices, cost in clusters:
        weight = np.exp((cost[0] - cost) / 2)
        weight /= weight.sum()
        error = choices - positions[members]
        probability[free[members]] = (weight @ (error == 0)).clip(max=1)
        doubt[np.ix_(members, members)] = error.T @ (weight[:, None] * error)
    return TapEstimate(position, relaxed.continuous, relaxed.sigma, probability, free, doubt)


def candidates(centre: Floats, spread: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The likeliest integer vectors in a box, best first, and their Mahalanobis distances squared.

    A beam search that fixes the best-known tap first and conditions the others on it.
    """
    spread, left = spread.copy(), np.ones(len(centre), bool)
    means, cost = centre[None, :].copy(), np.zeros(1)
    beam = max(BEAM * 16 // max(len(centre), 16), 50)
    for _ in range(len(centre)):
        k = int(np.argmin(np.where(left, np.diag(spread), np.inf)))
        left[k], variance = False, max(spread[k, k], 1e-9)
        reach = int(min(1 + 5 * np.sqrt(variance), 40))
        values = np.round(means[:, [k]]).clip(low[k], high[k]) + np.arange(-reach, reach + 1)
        costs = cost[:, None] + (values - means[:, [k]]) ** 2 / variance
        outside = (values < low[k]) | (values > high[k])
        outside[:, reach] = False
        costs[outside] = np.inf
        order = np.argsort(costs, axis=None, kind="stable")[:beam]
        order = order[np.isfinite(costs.flat[order])]
        # A few poor ones stay too, in case a modeller's constraint forbids the best.
        order = order[: max(np.count_nonzero(costs.flat[order] < costs.min() + NEGLIGIBLE), 8)]
        gain = spread[k] / variance * left
        means, cost, value = means[order // values.shape[1]], costs.flat[order], values.flat[order]
        means += np.outer(value - means[:, k], gain)
        means[:, k] = value
        spread -= np.outer(gain, spread[k])
    return means, cost


def _clusters(spread: Floats) -> list[Ints]:
    """Groups of taps that are next to independent of one another."""
    sigma = np.sqrt(np.diag(spread))
    label = topology.components(
        len(sigma), *np.nonzero(np.abs(spread) > 0.02 * np.outer(sigma, sigma))
    )
    return [np.flatnonzero(label == k) for k in range(label.max() + 1)]


def _unseen(solution: Solution, sigma: Floats) -> Bools:
    structure = solution.snapshot.structure
    dead = ~structure.circuit.live[structure.circuit.taps.state]
    return (sigma > UNSEEN * structure.tap_priors.sigma) | (
        dead & (structure.options.taps != "fixed")
    )
