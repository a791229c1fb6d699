"""Which reading is to blame for a misfit, and whether one that is out may come back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.statistics import SUSPECT, UNCHECKED, misfits, normalised_residuals, scores
from bcdse_opt.measurements.readings import METER, PRIOR, PSEUDO
from bcdse_opt.measurements.screening import likely_cause
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance

FAR_FETCHED = 40.0  # sigmas: a load eight times its guess is less likely than a bad meter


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


def set_aside(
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
    room = _believable_errors(snapshot, origin)

    def response(row: int) -> Floats:
        column = covariance.score_response(np.arange(len(score)) == row)
        return column - sum(other * other[row] for other in taken)

    def cause(row: int) -> str:
        sigma, k, value = snapshot.sigma[row], redundancy[row], snapshot.value[row]
        expected, doubt = value - sigma * score[row] / k, sigma * np.sqrt(max(1 - k, 0) / k)
        return likely_cause(backend.readings.kind[row], value, expected, sigma, doubt)

    while len(taken) < 50:
        # To blame a load's guess or meter is to say what the load is instead. That may be absurd,
        # and is then believed only of a guess that explains the misfit as no meter can.
        raw = np.abs(np.nan_to_num(normalised_residuals(score, redundancy)))
        absurd = np.abs(score) * snapshot.sigma > room * redundancy.clip(UNCHECKED)
        best_meter = raw[origin == METER].max(initial=0)
        alone = (origin == PSEUDO) & (raw**2 > 0.8 * solution.objective) & (0.9 * raw > best_meter)
        size = raw * (alone | ~absurd)
        worst = int(size.argmax()) if len(size) else 0
        if not size[worst] > threshold or abs(size[worst] / abs(first[worst] or 1e-9) - 1) > 0.15:
            break
        if size[worst] < 0.02 * np.abs(first).max():
            break  # so small a misfit may be no more than the curvature of the large one
        correlation = np.abs(response(worst)) / np.sqrt(
            redundancy.clip(UNCHECKED) * redundancy[worst]
        )
        near = np.flatnonzero((raw > max(0.7 * size[worst], SUSPECT)) & (correlation > 0.5))
        tied = near[raw[near] ** 2 > min(size[worst] ** 2 - 6, 0.99 * size[worst] ** 2)]
        plain = [int(k) for k in near if origin[k] == METER and cause(int(k))]
        row = _culprit(size, origin, tied[size[tied] > 0], plain)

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


def _believable_errors(snapshot: Snapshot, origin: Ints) -> Floats:
    """How wrong each guess or meter of a load may be, going by the load's nominal size."""
    structure, injections = snapshot.structure, snapshot.circuit.injections
    room = np.where(origin == PSEUDO, FAR_FETCHED * snapshot.sigma, np.inf)
    unsized = (injections.nominal == 0) | (injections.sign < 0)
    room[structure.pseudo_rows[unsized[structure.pseudo.subject]]] = np.inf
    rows = np.flatnonzero(structure.meters.element >= snapshot.circuit.first_injector)
    sized = 2 * np.abs(snapshot.value[rows]) + 8 * snapshot.expected[rows]
    room[rows] = np.where(np.isnan(sized), np.inf, sized)
    return room


def _culprit(size: Floats, origin: Ints, tied: Ints, plain: list[int]) -> int:
    """Among readings that explain the misfit alike: a plain slip, then a guess, then a meter."""
    if plain:
        return max(plain, key=lambda k: size[k])
    doubted = {PRIOR: 0, METER: 1}
    return int(max(tied, key=lambda k: (doubted.get(int(origin[k]), 2), size[k])))


def review(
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
