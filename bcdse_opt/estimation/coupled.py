"""The pipeline for a model that spans several snapshots, which are solved as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from bcdse_opt.backends.modelled import ModelBackend, WholeModel, backends_of, solve_together
from bcdse_opt.backends.modelled.backend import attempt_of
from bcdse_opt.backends.solution import Solution
from bcdse_opt.errors import EstimationError
from bcdse_opt.estimation import confirming, rounding
from bcdse_opt.estimation.estimator import Estimator, Solved, failure
from bcdse_opt.formulation.context import context_of
from bcdse_opt.inference import observability, statistics, statuses
from bcdse_opt.inference.fitting import applied
from bcdse_opt.inference.search import Found
from bcdse_opt.inference.whole_taps import TapEstimate, continuous_taps
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.results.draft import Draft
from bcdse_opt.solvers.covariance import Covariance

MOST_VISITS = 2  # to one snapshot: a fault in another may have misled the first


@dataclass(frozen=True)
class Coupled:
    results: list[Draft]  # each with its snapshot's share of these two
    objective: float
    degrees_of_freedom: int
    remarks: list[str]


def solve_coupled(whole: WholeModel, opened: Sequence[Snapshot], names: Sequence[str]) -> Coupled:
    """`opened` are the snapshots that the model was built from, and `names` are for messages."""
    backends, options, untested = backends_of(whole), whole.options, whole.goal.untested
    networks, founds = zip(*(context_of(block).origin for block in whole.blocks), strict=True)
    estimators = {id(network): Estimator(network, options) for network in networks}
    stage = estimators[id(networks[0])].stage
    with stage("solve"):
        found = _confirmed(backends, opened, founds)
        relaxed = [x.fit.solution for x in found]
        _require_solved(backends, relaxed, names, "")
        covariances: list[Covariance] = []
        for backend, solution, name in zip(backends, relaxed, names, strict=True):
            try:
                if not untested:
                    if not options.pseudo_measurements:
                        observability.require_metered(backend, solution.snapshot)
                    covariances.append(backend.covariance(solution))
                    observability.require_determined(solution.snapshot, covariances[-1])
            except EstimationError as error:
                raise EstimationError(f"snapshot {name}: {error}") from None
    with stage("taps"):
        way, released = options.rounding if options.taps == "integer" else None, [0] * len(names)
        if untested:
            solutions, taps = rounding.untested_taps(backends, relaxed, way)
        elif way:
            solutions, taps = rounding.coupled_taps(backends, relaxed, covariances, way)
        else:
            solutions, taps = relaxed, list(map(continuous_taps, relaxed, covariances))
        _require_solved(backends, solutions, names, "with whole tap positions, ")
        if way and not untested:
            solutions, released = _within_bands(backends, solutions, covariances, taps)

    final, factor = attempt_of(solutions[0]), covariances[0].factor if covariances else None
    remarks, results = whole.remarks(final, factor), []
    whole.store(final)
    freedom = _shares(whole, solutions[0]) - released
    for k, (block, network) in enumerate(zip(whole.blocks, networks, strict=True)):
        share = sum(map(pyo.value, block.loss.values()))
        own = replace(solutions[k], objective=share, degrees_of_freedom=int(freedom[k]))
        solved = Solved(found[k], own, None if untested else covariances[k], taps[k], untested)
        results.append(estimators[id(network)].tabulate(solved, []))
        whole.rows[k].note(results[-1].tables["residuals"]["status"])
        estimators[id(network)].seconds = {}
    objective = solutions[0].objective * (whole.goal.scale if untested else 1)
    return Coupled(results, objective, int(freedom.sum()), remarks)


def _confirmed(
    backends: Sequence[ModelBackend], opened: Sequence[Snapshot], founds: Sequence[Found]
) -> list[Found]:
    """As `confirm_edited`. Each snapshot starts with the explanation that it had alone."""
    whole = backends[0].whole
    weighs = whole.options.bad_data in ("reject", "clip") and not whole.goal.untested
    posed = [backend.adopt(x) for backend, x in zip(backends, opened, strict=True)]
    first = [b.lifted(x) for b, x in zip(backends, posed, strict=True)] if weighs else posed
    kept = [
        confirming.reopened(x, snapshot, weighs) for x, snapshot in zip(founds, posed, strict=True)
    ]
    found = _solved(backends, first, kept)
    if weighs:
        doubted = [
            bool(x.fit.explanation.rejected or x.fit.solution.failure)
            or not np.array_equal(now.value[: len(before.value)], before.value, equal_nan=True)
            for x, now, before in zip(founds, posed, opened, strict=True)
        ]
        found = _weighed_again(backends, found, founds, doubted)
    if first[0] is not posed[0]:
        found = _solved(backends, posed, found)
    if weighs and whole.options.bad_data == "clip":
        for k in range(len(found)):
            found = _settled(backends, found, confirming.clipped(found[k].fit).solution)
    return found


def _solved(
    backends: Sequence[ModelBackend], posed: Sequence[Snapshot], founds: Sequence[Found]
) -> list[Found]:
    """Solved together, from the states that they have."""
    found = [
        replace(x, fit=replace(x.fit, backend=backend, posed=snapshot))
        for backend, snapshot, x in zip(backends, posed, founds, strict=True)
    ]
    snapshots = [confirming.started(applied(x.fit), x.fit) for x in found]
    return _settled(backends, found, solve_together(backends, snapshots)[0])


def _settled(
    backends: Sequence[ModelBackend], founds: Sequence[Found], solution: Solution
) -> list[Found]:
    """Every snapshot at the solve that one of them has just made."""
    whole, attempt = backends[0].whole, attempt_of(solution)
    if attempt is whole.settled:
        return list(founds)
    whole.settled = attempt
    return [
        replace(x, fit=replace(x.fit, solution=backend.solution(attempt), covariance=None))
        for backend, x in zip(backends, founds, strict=True)
    ]


def _weighed_again(
    backends: Sequence[ModelBackend],
    found: list[Found],
    alone: Sequence[Found],
    doubted: list[bool],
) -> list[Found]:
    """One snapshot's readings at a time, the worst first, since a fault spreads to the others."""
    visits, waiting, worst = np.zeros(len(found), int), np.array(doubted), np.zeros(len(found))
    seen = np.array([np.square(x.fit.solution.residual).sum() for x in alone])
    least_squares = backends[0].whole.options.objective == "wls"
    while True:
        for k, x in enumerate(found):
            solution, causes = x.fit.solution, x.fit.explanation.causes
            squares = np.square(solution.residual).sum()
            changed = least_squares and confirming.differ(squares, seen[k])
            if solution.failure or not (waiting[k] or changed):
                continue
            worst[k] = _largest_residual(backends[k], solution)
            waiting[k] |= worst[k] > statistics.SUSPECT or any(cause.ids for cause in causes)
        if not (waiting := waiting & (visits < MOST_VISITS)).any():
            return found
        k = int(np.where(waiting, worst, -1).argmax())
        found[k] = confirming.searched(backends[k], found[k].fit.posed, found[k])
        found = _settled(backends, found, found[k].fit.solution)
        visits[k], waiting[k] = visits[k] + 1, False
        seen[k] = np.square(found[k].fit.solution.residual).sum()


def _largest_residual(backend: ModelBackend, solution: Solution) -> float:
    covariance = backend.covariance(solution)
    score = statistics.scores(solution, covariance)
    normalised = statistics.normalised_residuals(score, covariance.redundancy)
    return float(np.abs(np.nan_to_num(normalised)).max())


def _require_solved(
    backends: Sequence[ModelBackend], solutions: list[Solution], names: Sequence[str], when: str
) -> None:
    """A failure is the whole model's. The snapshot that fits worst is shown with it."""
    reasons = [x.failure or statuses.collapse(x) for x in solutions]
    if any(reasons):
        misfit = [np.abs(np.nan_to_num(x.residual)).max() for x in solutions]
        k = max(range(len(names)), key=lambda k: (bool(reasons[k]), misfit[k]))
        reason = f"{when}{reasons[k]}\nin snapshot {names[k]}:"
        raise failure(backends[k], solutions[k], reason)


def _within_bands(
    backends: Sequence[ModelBackend],
    solutions: list[Solution],
    covariances: Sequence[Covariance],
    taps: Sequence[TapEstimate],
) -> tuple[list[Solution], list[int]]:
    """As `confirming.within_bands`, with the number of set points that each snapshot released."""
    snapshots, counts = zip(*map(confirming.released, solutions, covariances, taps), strict=True)
    if any(counts) and not (freed := solve_together(backends, snapshots, solutions[0]))[0].failure:
        return freed, list(counts)
    return solutions, [0] * len(counts)


def _shares(whole: WholeModel, solution: Solution) -> np.ndarray:
    """Each snapshot's own degrees of freedom, and an even share of what coupling them adds."""
    count, program = len(whole.blocks), attempt_of(solution).program
    if whole.goal.untested:
        return np.zeros(count, int)
    own = np.array([whole.freedom(program, k) for k in range(count)])
    each, left = divmod(solution.degrees_of_freedom - own.sum(), count)
    return own + each + (np.arange(count) < left)
