"""The likeliest explanation, solved again by the chosen solver, loss and model.

The search is made once, by Hachtel's method on least squares. So all share its verdicts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference import statistics
from bcdse_opt.inference.explanation import Explanation
from bcdse_opt.inference.fitting import GROSS, Fit, applied
from bcdse_opt.inference.search import Found, search
from bcdse_opt.inference.uncertainty import by_taps, variances
from bcdse_opt.inference.whole_taps import TapChooser, TapEstimate, integer_taps
from bcdse_opt.measurements.readings import METER
from bcdse_opt.problem.preparer import collapsed
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance

KNOWN, RELEASED = 0.25, 30.0  # times the sigma of a set point
SAME = 1e-3  # of the objective: an edit that changes it less changes no verdict


def confirm(backend: Backend, posed: Snapshot, found: Found) -> Found:
    """`posed` is the search's own snapshot, or that with a modeller's changes."""
    known = found.fit
    trial = replace(known, backend=backend, posed=posed, covariance=None)
    return replace(found, fit=replace(trial, solution=_solve(backend, applied(trial), known)))


def confirm_edited(backend: Backend, opened: Snapshot, found: Found, tested: bool) -> Found:
    """`opened` has every meter in. Where the edit changes the fit, the readings are weighed again.

    A modeller's limit or fixed tap may be a what-if, so no meter is rejected on its account.
    """
    options, known = opened.structure.options, found.fit
    posed = backend.adopt(opened)
    lifted, weighs = backend.lifted(posed), tested and options.bad_data in ("reject", "clip")
    found = reopened(found, posed, weighs)
    if not weighs:
        return confirm(backend, posed, found)
    again = confirm(backend, lifted, found)
    before, after = known.solution, again.fit.solution
    squares = np.square(after.residual).sum()
    if (
        known.posed.structure.options.bad_data not in ("reject", "clip")
        or known.explanation.rejected
        or after.failure
        or before.failure
        or (options.objective == "wls" and differ(squares, before.objective))
        or not np.array_equal(posed.value, opened.value, equal_nan=True)
    ):
        again = searched(backend, lifted, found)
    return again if lifted is posed else confirm(backend, posed, again)


def reopened(found: Found, posed: Snapshot, weighs: bool) -> Found:
    """The search's account, for a model whose sigmas have its spreads in them already."""
    known = replace(found.fit, spreads=np.ones(len(posed.used)))
    if weighs:
        return replace(found, fit=known)
    return replace(found, fit=replace(known, explanation=known.explanation.of_records()), shifts=[])


def differ(squares: float, before: float) -> bool:
    return abs(squares - before) > SAME * (1 + squares)


def searched(backend: Backend, posed: Snapshot, found: Found) -> Found:
    """The readings weighed by this solver, on the circuit as it was mended."""
    options = posed.structure.options
    start = posed if options.objective == "wls" else started(posed, found.fit)
    strict = options.priors == "field"

    def pose(_: Explanation) -> tuple[Backend, Snapshot, None]:
        return backend, start, None

    rows = search(pose, None, adapt=False, strict=strict)
    if rows.fit.solution.failure and not found.fit.solution.failure:
        start = started(posed, found.fit)
        rows = search(pose, None, adapt=False, strict=strict)
    records = [x for x in found.weighed if x.cause.changes]
    return replace(rows, weighed=records + rows.weighed, topologies=found.topologies)


def clipped(known: Fit) -> Fit:
    """The rejected meters back in, each moved to three sigmas from the estimate."""
    backend, solution = known.backend, known.solution
    rows = known.rows(known.explanation.rejected)
    rows = rows[backend.readings.origin[rows] == METER]
    if solution.failure or not len(rows):
        return known
    snapshot, misfit = solution.snapshot, statistics.misfits(solution)[rows]
    value, used = snapshot.value.copy(), snapshot.used.copy()
    reach = statistics.SUSPECT * snapshot.sigma[rows]
    value[rows] += misfit.clip(-reach, reach) - misfit
    used[rows] = True
    better = backend.solve(replace(snapshot, value=value, used=used), solution)
    history = solution.history + better.history
    return replace(known, solution=replace(better, history=history), covariance=None)


def within_bands(
    backend: Backend,
    relaxed: Solution,
    covariance: Covariance,
    joint: bool,
    choose: TapChooser | None,
) -> tuple[Solution, TapEstimate]:
    """Whole taps, with set points made vague where the relay's voltage is well inside its band.

    A whole tap rests anywhere in the band, so its middle should not pull on what is well known.
    """
    if choose is None:  # the bands are judged beforehand, which saves a solve
        solution, taps = integer_taps(
            backend, relaxed, covariance, joint, lambda x: released(relaxed, covariance, x)[0]
        )
    else:
        solution, taps = choose(backend, relaxed, covariance, joint)
    if not solution.failure and (choose or not len(taps.rounded)):
        snapshot, count = released(solution, covariance, taps)
        if count and not (freed := backend.solve(snapshot, solution)).failure:
            solution, taps = freed, replace(taps, history=taps.history + freed.history)
    rows = relaxed.snapshot.structure.relay_rows
    vague = np.count_nonzero(solution.snapshot.sigma[rows] > relaxed.snapshot.sigma[rows])
    return replace(solution, degrees_of_freedom=solution.degrees_of_freedom - int(vague)), taps


def released(solution: Solution, covariance: Covariance, taps: TapEstimate) -> tuple[Snapshot, int]:
    """The snapshot for `within_bands`, and how many set points it makes vague.

    If the solution's taps are not yet the whole ones, the rest of the way is taken as linear.
    """
    snapshot, rows = solution.snapshot, solution.snapshot.structure.relay_rows
    if not len(rows := rows[snapshot.used[rows]]):
        return snapshot, 0
    forms = snapshot.structure.readings.quantities.take(rows).jacobian(solution.state)
    way = (taps.position - solution.taps)[taps.rounded]
    rise = by_taps(forms, covariance, taps)[1] @ way
    inside = np.abs(solution.residual[rows] - rise / snapshot.sigma[rows]) < 1
    rows = rows[
        inside & (np.sqrt(variances(forms, covariance, taps)) < KNOWN * snapshot.sigma[rows])
    ]
    sigma = snapshot.sigma.copy()
    sigma[rows] *= RELEASED
    return replace(snapshot, sigma=sigma), len(rows)


def _solve(backend: Backend, snapshot: Snapshot, known: Fit) -> Solution:
    """From the load allocation; or from least squares, which a robust loss needs for curvature."""
    if known.solution.failure:
        return backend.solve(snapshot)
    if snapshot.structure.options.objective != "wls":
        return backend.solve(started(snapshot, known))
    solution = backend.solve(snapshot)
    lost = solution.failure or collapsed(snapshot.circuit, solution.state)
    if not lost and solution.objective < 2 * known.solution.objective + GROSS:
        return solution
    # It may be a poorer local optimum than the search found; or an edit may cost that much.
    other = backend.solve(started(snapshot, known))
    better = not other.failure and other.objective < solution.objective - 1
    return other if lost or better else solution


def started(snapshot: Snapshot, known: Fit) -> Snapshot:
    if known.solution.failure:
        return snapshot
    return replace(snapshot, start=known.solution.state, start_is_solved=True)
