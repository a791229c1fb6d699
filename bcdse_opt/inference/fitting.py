"""One explanation, solved: its estimate with continuous taps, and how well it accounts for all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.explanation import Explanation
from bcdse_opt.inference.hypotheses import prior_odds
from bcdse_opt.inference.statistics import misfits
from bcdse_opt.measurements.readings import METER, SET_POINT
from bcdse_opt.measurements.screening import stranded
from bcdse_opt.priors.beliefs import OF_SHAPE, OF_SIZE
from bcdse_opt.priors.factors import LINE
from bcdse_opt.priors.loads import GIVE_SHAPE, GIVE_SIZE, SHAPE, SIZE
from bcdse_opt.problem.preparer import collapsed, with_tap_rows
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance

AT_LIMIT_SIGMA = 2.0  # steps
SAME_SPREAD = 0.02  # a change in the loads' spread that is worth no further solve
TEMPER = 1.5  # sigmas: how far from the start a reading can seem, in a heavy-tailed solve
GROSS = 100.0  # and three for each degree of freedom: an objective that distorts the state
COLLAPSE = 1e9  # added to the score of a state that no feeder is run at
SILENCED = 30.0  # times the sigma of a prior that stands in for a rejected meter

# The solver and the snapshot for an explanation's records, with its rejected meters not in use.
Poser = Callable[[Explanation], tuple[Backend, Snapshot, Solution | None]]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    explanation: Explanation
    backend: Backend
    posed: Snapshot  # before set points were rejected, priors widened and spreads fitted
    solution: Solution
    covariance: Covariance | None
    saturated: dict[int, float]  # by tap: the limit that it rests at
    spreads: Floats  # the factor on each row's sigma that the loads' scatter called for
    sound: bool  # near enough to the truth to linearise at
    score: float  # -2 log posterior, up to a constant

    def rows(self, ids: list[str]) -> Ints:
        """Of those ids that this circuit has."""
        rows = (
            pd.Index(self.backend.readings.id, object).get_indexer(ids) if ids else np.zeros(0, int)
        )
        return rows[rows >= 0]

    def opened(self, spreads: Floats | float) -> Snapshot:
        """The snapshot with every reading in, and no prior widened."""
        posed, structure = self.posed, self.posed.structure
        rows = self.rows(self.explanation.rejected)
        rows = rows[rows < len(posed.table)]
        rows = rows[structure.meters.live[rows] & ~posed.implausible[rows]]
        used, sigma = posed.used.copy(), posed.sigma * spreads
        used[rows] = True
        used[structure.relay_rows] = posed.used[structure.relay_rows]
        # Its own load's nominal kW is no evidence against a meter.
        element = structure.circuit.injections.element[structure.pseudo.subject]
        for form, giving in ((SIZE, GIVE_SIZE), (SHAPE, GIVE_SHAPE)):
            metered = structure.meters.element[rows[np.isin(structure.meters.kind[rows], giving)]]
            replaced = np.isin(element, metered) & (structure.pseudo.form == form)
            sigma[structure.pseudo_rows[replaced]] *= SILENCED
        return _at_limits(replace(posed, used=used, sigma=sigma), self.saturated)


def fit(pose: Poser, explanation: Explanation, adapt: bool, start: Solution | None = None) -> Fit:
    """With `adapt`, the loads' spread is fitted to their scatter too."""
    backend, posed, warm = pose(explanation)
    warm = start or warm
    ones = np.ones(len(posed.used))
    found = Fit(explanation, backend, posed, None, None, {}, ones, False, np.inf)  # type: ignore[arg-type]
    solution = backend.solve(applied(found), warm)
    if solution.failure and warm is not None:
        solution = backend.solve(applied(found))
    while not solution.failure and (more := _saturated(solution, posed, found.saturated)):
        found = replace(found, saturated=found.saturated | more)
        solution = _again(backend, applied(found), solution)
    found = replace(found, solution=solution)
    if solution.failure:
        return found
    squares = solution.objective
    if posed.structure.options.objective != "wls":
        squares = float(np.square(solution.residual).sum())
    factors = solution.state[posed.circuit.factors.states(LINE)].real
    upright = not collapsed(posed.circuit, solution.state) and bool((factors > 0).all())
    found = replace(found, sound=upright and squares < GROSS + 3 * solution.degrees_of_freedom)
    if adapt and posed.beliefs is not None and posed.beliefs.group.any():
        found, squares = _with_fitted_spreads(found)
    score = squares + explanation.cost + explanation.switching_cost + _unexplained(posed)
    return replace(found, score=score if upright else COLLAPSE + score)


def tempered(found: Fit) -> Solution:
    """A solve from which no reading can stray far: each is as vague as it is far from the start."""
    backend, snapshot = (
        found.backend,
        applied(replace(found, saturated={}, spreads=found.spreads * 0 + 1)),
    )
    start = backend.at_start(snapshot)
    doubted = np.isin(backend.readings.origin, (METER, SET_POINT)) & snapshot.used
    sigma = np.where(doubted, np.hypot(snapshot.sigma, misfits(start) / TEMPER), snapshot.sigma)
    solution = backend.solve(replace(snapshot, sigma=sigma))
    return start if solution.failure or collapsed(snapshot.circuit, solution.state) else solution


def applied(found: Fit) -> Snapshot:
    """The snapshot that an explanation leaves to be solved."""
    posed, widened = found.posed, found.explanation.widened
    used, sigma = posed.used.copy(), posed.sigma * found.spreads
    used[found.rows(found.explanation.rejected)] = False
    rows = found.rows(list(widened))
    sigma[rows] *= [widened[name] for name in found.backend.readings.id[rows]]
    return _at_limits(replace(posed, used=used, sigma=sigma), found.saturated)


def _at_limits(snapshot: Snapshot, saturated: dict[int, float]) -> Snapshot:
    structure = snapshot.structure
    if saturated:
        value, sigma, used = snapshot.value.copy(), snapshot.sigma.copy(), snapshot.used.copy()
        used[structure.relay_rows[np.isin(structure.relays.subject, list(saturated))]] = False
        rows = structure.tap_prior_rows[list(saturated)]
        value[rows], sigma[rows] = list(saturated.values()), AT_LIMIT_SIGMA
        snapshot = replace(snapshot, value=value, sigma=sigma, used=used)
    return with_tap_rows(snapshot)


def _saturated(solution: Solution, posed: Snapshot, known: dict[int, float]) -> dict[int, float]:
    """A set point that calls for a tap beyond its range says only that the tap is at its limit."""
    structure, taps = posed.structure, posed.circuit.taps
    rows, tap = structure.relay_rows, structure.relays.subject
    upward = misfits(solution)[rows] * posed.circuit.tap_effect[tap] > 0
    limit = np.where(upward, taps.high[tap], taps.low[tap])
    stuck = (
        posed.used[rows] & (np.abs(solution.taps[tap] - limit) < 0.5) & ~np.isin(tap, list(known))
    )
    return dict(zip(tap[stuck].tolist(), limit[stuck].tolist(), strict=True))


def _again(backend: Backend, snapshot: Snapshot, before: Solution) -> Solution:
    solution = backend.solve(snapshot, before)
    return replace(solution, history=before.history + solution.history)


def _with_fitted_spreads(found: Fit) -> tuple[Fit, float]:
    """Helmert's variance components, for the loads' sizes and for their power factors.

    Each spread has an inverse chi-square prior. With it integrated out, its rows' sum of squares
    counts by its logarithm, and that is the score returned in place of the objective.
    """
    solution, beliefs = found.solution, found.posed.beliefs
    assert beliefs is not None
    covariance, rows = found.backend.covariance(solution), found.posed.structure.belief_rows
    spreads, score = found.spreads.copy(), solution.objective
    for group in (OF_SIZE, OF_SHAPE):
        mine, weight = rows[beliefs.group == group], beliefs.weight[group]
        squares, seen = np.square(solution.residual[mine]).sum(), covariance.redundancy[mine].sum()
        variance = (weight + squares) / (weight + seen)
        spreads[mine] = np.sqrt(variance)
        score += (weight + seen) * np.log(variance) + seen - squares
    found = replace(found, covariance=covariance)
    if np.abs(spreads - 1).max() > SAME_SPREAD:
        wider = replace(found, spreads=spreads, covariance=None)
        if not (better := _again(found.backend, applied(wider), solution)).failure:
            found = replace(wider, solution=better)
    return found, score


def _unexplained(snapshot: Snapshot) -> float:
    """The cost of meters that no solve takes in: impossible voltages, or life on a dead line."""
    meters, mine = snapshot.structure.meters, slice(len(snapshot.table))
    numbers = snapshot.value[mine], snapshot.sigma[mine], snapshot.closed
    dead, alive = snapshot.implausible, stranded(snapshot.circuit, meters, *numbers)
    each = -2 * np.log(prior_odds(["meter"], len(meters), 0)[0])
    # A meter that fails often reads nothing, and hardly ever just what a live place would give.
    return float(each * (len(set(meters.name[dead])) + 2 * len(set(meters.name[alive]))))
