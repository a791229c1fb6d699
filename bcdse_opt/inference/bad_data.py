"""Find the readings that lie, by the largest normalised residual, and solve without them."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from bcdse_opt.arrays import Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.blame import Verdicts, review, set_aside
from bcdse_opt.inference.statistics import (
    SUSPECT,
    chi_square_threshold,
    misfits,
    normalised_residuals,
    rejection_threshold,
    scores,
)
from bcdse_opt.measurements.readings import METER, PSEUDO
from bcdse_opt.problem.preparer import with_tap_rows
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.iteration import Iteration

LOOSENESS = (2.0, 4.0)
MOST_ROUNDS = 60
AT_LIMIT_SIGMA = 2.0  # steps


@dataclass(frozen=True)
class Cleaned:
    solution: Solution
    covariance: Covariance | None  # None where no test needed it
    verdicts: Verdicts
    history: tuple[Iteration, ...]


def solve_clean(
    backend: Backend,
    snapshot: Snapshot,
    reallocate: Callable[[Snapshot], Snapshot],
    warm: Solution | None = None,
) -> Cleaned:
    """Solve with continuous taps, setting readings aside until the rest agree."""
    policy, verdicts = snapshot.structure.options.bad_data, Verdicts()
    removes, threshold = policy in ("reject", "clip"), rejection_threshold(snapshot)
    history: list[Iteration] = []
    allocated, lifted = (frozenset[int](), snapshot), False

    def solve(warm: Solution | None) -> Solution:
        nonlocal allocated
        meters = frozenset(k for k in verdicts.rejected if k < len(snapshot.table))
        if meters != allocated[0]:
            used = snapshot.used.copy()
            used[list(meters)] = False
            allocated = meters, backend.adopt(reallocate(replace(snapshot, used=used)))
        current = _apply(verdicts, allocated[1], snapshot)
        current = backend.lifted(current) if lifted else current
        solution = backend.solve(current, warm)
        if solution.failure and warm is not None:
            solution = backend.solve(current)
        history.extend(solution.history)
        return solution

    def loosened(solution: Solution) -> Solution | None:
        """The solution with every load's guess vaguer, if that lets all the meters stay."""
        for verdicts.looseness in LOOSENESS:
            trial = solve(solution)
            if not trial.failure and trial.objective < chi_square_threshold(
                trial.degrees_of_freedom
            ):
                return trial
        verdicts.looseness = 1.0
        return None

    solution, covariance = solve(warm), None
    # A modeller's limit or fixed tap may be a what-if, so no meter is rejected on its account.
    if removes and backend.lifted(snapshot) is not snapshot and not _agrees(backend, solution):
        lifted = True
        solution = solve(None)
    if solution.failure and removes and len(wild := _wild_at_start(backend, snapshot)):
        verdicts.rejected = dict.fromkeys(wild.tolist(), "")
        second = solve(None)
        solution = solution if second.failure else second
    restored: set[int] = set()
    for rounds_left in reversed(range(0 if solution.failure else MOST_ROUNDS)):
        before = deepcopy(verdicts)
        if not _note_saturation(solution, verdicts):
            if not removes:
                break
            covariance = backend.covariance(solution)
            if _loads_err_together(backend, solution, covariance, verdicts) and (
                vaguer := loosened(solution)
            ):
                solution, covariance = vaguer, backend.covariance(vaguer)
                before.looseness = verdicts.looseness
            if not rounds_left or not (
                set_aside(backend, solution, covariance, threshold, verdicts)
                or review(backend, solution, covariance, threshold, verdicts, restored)
            ):
                break
        # A gross error leaves a poor start behind, and the fresh allocation is a good one.
        sound = solution.objective < 1e3 + len(snapshot.used)
        if (better := solve(solution if sound else None)).failure:
            verdicts = before  # the last estimate stands, with its failed chi-square test
            break
        solution, covariance = better, None

    if policy == "clip" and not solution.failure:
        sigma, misfit = solution.snapshot.sigma, misfits(solution)
        verdicts.clipped = {
            k: solution.snapshot.value[k] - misfit[k] + SUSPECT * sigma[k] * np.sign(misfit[k])
            for k in verdicts.rejected
            if backend.readings.origin[k] == METER
        }
        if verdicts.clipped:
            solution, covariance = solve(solution), None
    if lifted:
        lifted = False
        solution, covariance = solve(None), None
    return Cleaned(solution, covariance, verdicts, tuple(history))


def _agrees(backend: Backend, solution: Solution) -> bool:
    if solution.failure or solution.objective > chi_square_threshold(solution.degrees_of_freedom):
        return False
    covariance = backend.covariance(solution)
    normalised = normalised_residuals(scores(solution, covariance), covariance.redundancy)
    return not (np.abs(normalised) > rejection_threshold(solution.snapshot)).any()


def _loads_err_together(
    backend: Backend, solution: Solution, covariance: Covariance, verdicts: Verdicts
) -> bool:
    """The test fails, mostly on the loads' guesses, and no single reading accounts for that."""
    limit = chi_square_threshold(solution.degrees_of_freedom)
    least_squares = solution.snapshot.structure.options.objective == "wls"
    if not least_squares or verdicts.looseness > 1 or not solution.objective > limit > 0:
        return False
    guessed = np.square(solution.residual[backend.readings.origin == PSEUDO]).sum()
    worst = np.nanmax(np.r_[0, normalised_residuals(covariance.score, covariance.redundancy) ** 2])
    return guessed > solution.objective / 3 and worst < solution.objective / 2


def _apply(verdicts: Verdicts, snapshot: Snapshot, original: Snapshot) -> Snapshot:
    if not (verdicts.rejected or verdicts.widened or verdicts.saturated or verdicts.looseness > 1):
        return snapshot
    structure = snapshot.structure
    value, sigma, used = snapshot.value.copy(), snapshot.sigma.copy(), original.used.copy()
    used[list(verdicts.rejected)] = False
    used[structure.relay_rows[np.isin(structure.relays.subject, list(verdicts.saturated))]] = False
    for tap, limit in verdicts.saturated.items():
        row = structure.tap_prior_rows[tap]
        value[row], sigma[row] = limit, AT_LIMIT_SIGMA
    sigma[structure.pseudo_rows] *= verdicts.looseness
    for row, wide in verdicts.widened.items():
        sigma[row] = wide
    for row, clipped in verdicts.clipped.items():
        value[row], used[row] = clipped, True
    return with_tap_rows(replace(snapshot, value=value, sigma=sigma, used=used))


def _note_saturation(solution: Solution, verdicts: Verdicts) -> bool:
    """A set point that calls for a tap beyond its range says only that the tap is at its limit."""
    snapshot = solution.snapshot
    structure, taps = snapshot.structure, snapshot.circuit.taps
    rows, tap = structure.relay_rows, structure.relays.subject
    if not len(rows):
        return False
    upward = solution.residual[rows] * snapshot.circuit.tap_effect[tap] > 0
    limit = np.where(upward, taps.high[tap], taps.low[tap])
    stuck = snapshot.used[rows] & (np.abs(solution.taps[tap] - limit) < 0.5)
    verdicts.saturated |= dict(zip(tap[stuck].tolist(), limit[stuck], strict=True))
    return bool(stuck.any())


def _wild_at_start(backend: Backend, snapshot: Snapshot) -> Ints:
    """The meters that are far from the load allocation, for when the solve fails with them in."""
    start = backend.at_start(snapshot)
    room = np.where(backend.readings.kind == "v", 0.15, 1.5) * np.abs(start.estimate)
    far = (np.abs(start.residual) > 10) & (np.abs(misfits(start)) > room)
    return np.flatnonzero(far & (backend.readings.origin == METER))
