"""Find the readings that lie, by the largest normalised residual, and solve without them."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.measurements.readings import METER, PRIOR, PSEUDO
from bcdse_opt.measurements.screening import likely_cause
from bcdse_opt.measurements.snapshot import Snapshot
from bcdse_opt.powerflow.start import with_tap_rows
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.solution import Backend, Iteration, Solution

SUSPECT = 3.0
REJECT = 4.0
CRITICAL = 1e-3  # redundancy: an error must pass 125 sigma to be noticed
UNCHECKED = 1e-7  # below this the normalised residual is rounding error
FAR_FETCHED = 40.0  # sigmas: a load eight times its guess is less likely than a bad meter
LOOSENESS = (2.0, 4.0)
CONFIDENCE = 0.99
MOST_ROUNDS = 60
AT_LIMIT_SIGMA = 2.0  # steps


@dataclass
class Verdicts:
    """What was decided about single readings, by row."""

    rejected: dict[int, str] = field(default_factory=dict)  # with the likely cause
    widened: dict[int, float] = field(default_factory=dict)  # an assumption that the meters refute
    clipped: dict[int, float] = field(default_factory=dict)
    rivals: dict[int, Ints] = field(default_factory=dict)  # would explain the misfit as well
    normalised: dict[int, float] = field(default_factory=dict)  # before the reading was set aside
    saturated: dict[int, float] = field(default_factory=dict)  # by tap: the limit it rests at
    looseness: float = 1.0  # multiplies the sigma of every pseudo-measurement


@dataclass(frozen=True)
class Cleaned:
    solution: Solution
    covariance: Covariance | None  # None where no test needed it
    verdicts: Verdicts
    history: tuple[Iteration, ...]


def chi_square_threshold(degrees_of_freedom: int) -> float:
    return (
        float(special.chdtri(degrees_of_freedom, 1 - CONFIDENCE)) if degrees_of_freedom > 0 else 0.0
    )


def rejection_threshold(snapshot: Snapshot) -> float:
    """Four, or more where so many readings would put one beyond that by chance."""
    return max(REJECT, -float(special.ndtri((1 - CONFIDENCE) / 2 / max(snapshot.used.sum(), 1))))


def scores(solution: Solution, covariance: Covariance) -> Floats:
    """The residuals of least squares, whose spread is known, also after a robust solve."""
    if solution.snapshot.structure.options.objective == "wls":
        return covariance.score
    return covariance.score_response(solution.residual)


def normalised_residuals(score: Floats, redundancy: Floats) -> Floats:
    return np.where(redundancy > UNCHECKED, score / np.sqrt(redundancy.clip(UNCHECKED)), np.nan)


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
                _set_aside(backend, solution, covariance, threshold, verdicts)
                or _review(backend, solution, covariance, threshold, verdicts, restored)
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


def misfits(solution: Solution) -> Floats:
    """Value less estimate for every reading, whether used or not."""
    quantities, value = solution.snapshot.structure.readings.quantities, solution.snapshot.value
    return quantities.misfit(solution.estimate, value)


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


def _set_aside(
    backend: Backend,
    solution: Solution,
    covariance: Covariance,
    threshold: float,
    verdicts: Verdicts,
) -> bool:
    """Take out the worst reading, and with it any further ones that it has no bearing on."""
    snapshot, origin = solution.snapshot, backend.readings.origin
    score, redundancy = scores(solution, covariance).copy(), covariance.redundancy.copy()
    out = len(verdicts.rejected)
    first = np.nan_to_num(normalised_residuals(score, redundancy))
    taken: list[Floats] = []
    room = np.where(origin == PSEUDO, FAR_FETCHED * snapshot.sigma, np.inf)
    rows = np.flatnonzero(snapshot.structure.meters.element >= snapshot.circuit.first_injector)
    room[rows] = np.nan_to_num(
        2 * np.abs(snapshot.value[rows]) + 8 * snapshot.expected[rows], nan=np.inf
    )

    def response(row: int) -> Floats:
        column = covariance.score_response(np.arange(len(score)) == row)
        return column - sum(other * other[row] for other in taken)

    def cause(row: int) -> str:
        sigma, k, value = snapshot.sigma[row], redundancy[row], snapshot.value[row]
        expected, doubt = value - sigma * score[row] / k, sigma * np.sqrt(max(1 - k, 0) / k)
        return likely_cause(backend.readings.kind[row], value, expected, sigma, doubt)

    while len(taken) < 50:
        # To blame a load's guess or meter is to say what the load is instead, which may be absurd.
        absurd = np.abs(score) * snapshot.sigma > room * redundancy.clip(UNCHECKED)
        size = np.abs(np.nan_to_num(normalised_residuals(score, redundancy))) * ~absurd
        worst = int(size.argmax()) if len(size) else 0
        if not size[worst] > threshold or abs(size[worst] / abs(first[worst] or 1e-9) - 1) > 0.15:
            break
        if size[worst] < 0.02 * np.abs(first).max():
            break  # so small a misfit may be no more than the curvature of the large one
        correlation = np.abs(response(worst)) / np.sqrt(
            redundancy.clip(UNCHECKED) * redundancy[worst]
        )
        near = np.flatnonzero((size > max(0.7 * size[worst], SUSPECT)) & (correlation > 0.5))
        tied = near[size[near] ** 2 > min(size[worst] ** 2 - 6, 0.99 * size[worst] ** 2)]
        plain = [int(k) for k in near if origin[k] == METER and cause(int(k))]
        row = _culprit(size, origin, tied, plain)

        verdicts.normalised[row] = score[row] / np.sqrt(redundancy[row])
        verdicts.rivals[row] = np.zeros(0, int) if plain == [row] else tied[tied != row]
        if origin[row] in (PSEUDO, PRIOR):
            verdicts.widened[row] = snapshot.sigma[row] * abs(score[row]) / redundancy[row]
        else:
            verdicts.rejected[row] = cause(row) if origin[row] == METER else ""
        column = response(row)
        taken.append(column / np.sqrt(max(column[row], UNCHECKED)))
        score -= column * score[row] / max(column[row], UNCHECKED)
        redundancy -= taken[-1] ** 2
        redundancy[row] = 0
    if any(origin[row] == METER for row in list(verdicts.rejected)[out:]):
        # What was concluded while that meter was in may have been its doing.
        verdicts.widened.clear()
        verdicts.saturated.clear()
        verdicts.looseness = 1.0
    return bool(taken)


def _culprit(size: Floats, origin: Ints, tied: Ints, plain: list[int]) -> int:
    """Among readings that explain the misfit alike: a plain slip, then a guess, then a meter."""
    if plain:
        return max(plain, key=lambda k: size[k])
    doubted = {PRIOR: 0, METER: 1}
    return int(max(tied, key=lambda k: (doubted.get(int(origin[k]), 2), size[k])))


def _review(
    backend: Backend,
    solution: Solution,
    covariance: Covariance,
    threshold: float,
    verdicts: Verdicts,
    restored: set[int],
) -> bool:
    """Judge the readings that are out by the clean estimate, and let the innocent back, once."""
    snapshot = solution.snapshot
    quantities = snapshot.structure.readings.quantities
    screened = np.flatnonzero(snapshot.implausible).tolist()
    rows = np.array(sorted(k for k in {*verdicts.rejected, *screened} if k < len(quantities)), int)
    if not len(rows):
        return False
    doubt = np.sqrt(covariance.variances(quantities.take(rows).jacobian(solution.state)))
    normalised = misfits(solution)[rows] / np.hypot(snapshot.sigma[rows], doubt)
    innocent: Bools = (np.abs(normalised) < threshold) & ~np.isin(rows, [*restored, *screened])
    for row, size, spread, back in zip(rows.tolist(), normalised, doubt, innocent, strict=True):
        verdicts.normalised[row] = size
        if back:
            restored.add(row)
            del verdicts.rejected[row], verdicts.normalised[row]
            verdicts.rivals.pop(row, None)
        elif row in verdicts.rejected and backend.readings.origin[row] == METER:
            found = (snapshot.value[row], solution.estimate[row], snapshot.sigma[row], spread)
            verdicts.rejected[row] = likely_cause(backend.readings.kind[row], *found)
    return bool(innocent.any())
