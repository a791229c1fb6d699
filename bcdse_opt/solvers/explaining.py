"""What went wrong with a model, or holds it back, by the names of its constraints."""

from __future__ import annotations

import numpy as np

from bcdse_opt.arrays import Bools
from bcdse_opt.errors import listing
from bcdse_opt.solvers.compiled import CompiledProblem
from bcdse_opt.solvers.ldl import Factor
from bcdse_opt.solvers.nlp import Nlp
from bcdse_opt.solvers.program import Answer, Program

NEEDED = (
    "vr",
    "vi",
    "ir",
    "ii",
    "tap",
    "closed",
    "readings",
    "value",
    "sigma",
    "residual",
    "measurement",
)
LAWS = ("kcl", "voltage_drop", "loop", "ampere_turns", "volts_per_turn", "measurement")
BUILT_IN = (*LAWS, "tap_range", "generator_limit", "equal_currents", "absolute_bound")


def name_of(nlp: Nlp, k: int) -> str:
    """A constraint, or after the last of them a variable's bounds."""
    count = len(nlp.constraints)
    return nlp.name(k) if k < count else f"the bounds of {nlp.variables[k - count].name}"


def hopeless(program: Program, wanted: Bools) -> str:
    """Why no solver need be called, or nothing."""
    nlp, x, outside = program.nlp, program.x, program.violations(program.x)
    tests = (
        (wanted & (nlp.lower > nlp.upper)[:-1], "{} has its lower bound above its upper bound"),
        (wanted & np.isinf(outside), "{} has no finite value at the start: set its variables"),
        (
            wanted & ~program.active & (outside > 1e-7),
            "{} is broken, and all its variables are fixed",
        ),
    )
    for broken, text in tests:
        if broken.any():
            return text.format(listing(nlp.name(int(k)) for k in np.flatnonzero(broken)[:9]))
    if not np.isfinite(nlp.values(x)[-1]):
        return f"{nlp.objective.name} has no finite value at the start: set its variables"
    stray = (program.low > program.high) | (
        ~program.free & ((x < program.low) | (x > program.high))
    )
    stray &= (program.low > program.high) | (
        np.bincount(nlp.jacobian_pattern[1], minlength=len(x)) > 0
    )
    if stray.any():
        return (
            f"{listing(nlp.variables[k].name for k in np.flatnonzero(stray))} is outside its bounds"
        )
    return ""


def involved(program: Program, answer: Answer) -> str:
    """After a failed solve: the constraints that are broken, and the edits that are pulled on."""
    nlp, size = program.nlp, program.row_sizes(program.x)
    outside = program.violations(answer.x) / size * program.active
    worst = np.argsort(-np.nan_to_num(outside))[:5]
    text = ""
    if broken := [nlp.name(int(k)) for k in worst if outside[k] > 1e-6]:
        text += f"\nmost violated: {listing(broken)}"
    pull = np.nan_to_num(np.r_[np.abs(answer.multipliers) * size, np.abs(answer.bound_multipliers)])
    strained = (pull > 1e-4 * pull.max(initial=0)) | np.r_[outside > 1e-6, 0 * program.free].astype(
        bool
    )
    strained[: len(size)] &= program.active
    order = np.flatnonzero(strained)[np.argsort(-pull[strained])]
    if names := [
        name_of(nlp, k) for k in order if _family(nlp, k) not in (*LAWS, "absolute_bound")
    ]:
        text += f"\nconstraints involved: {listing(names)}"
    return text


def binding(program: Program, answer: Answer) -> Bools:
    """Which inequalities, then which bounds on variables, hold the solution back."""
    nlp, x = program.nlp, answer.x
    body, size = np.r_[nlp.values(x)[:-1], x], np.r_[program.row_sizes(x), np.ones(len(x))]
    lower, upper = np.r_[nlp.lower[:-1], program.low], np.r_[nlp.upper[:-1], program.high]
    slack = np.minimum(body - lower, upper - body) / size
    pull = np.abs(np.r_[answer.multipliers, answer.bound_multipliers]) * size
    return np.r_[program.active, program.free] & (lower != upper) & (slack < 1e-5) & (pull > 1e-2)


def binding_edits(program: Program, answer: Answer) -> list[str]:
    nlp = program.nlp
    rows = [k for k in np.flatnonzero(binding(program, answer)) if _family(nlp, k) not in BUILT_IN]
    return [f"binding: {listing(name_of(nlp, k) for k in rows)}"] if rows else []


def degeneracies(problem: CompiledProblem, factor: Factor, is_state: Bools) -> list[str]:
    """Constraints that repeat one another, and added variables that nothing determines."""
    nlp, n, remarks = problem.nlp, len(is_state), []
    null = factor.null_pivots()
    for unknown in null[null >= n][:5]:
        weight = np.abs(factor.null_vector(unknown)[n:])
        rows = problem.source[np.flatnonzero(weight > 1e-3 * weight.max())]
        rows = sorted(rows, key=lambda k: _family(nlp, k) in BUILT_IN)
        if _family(nlp, rows[0]) not in BUILT_IN:
            names = listing(name_of(nlp, k) for k in rows)
            remarks.append(
                f"degenerate model: {names} are not independent, so their multipliers are arbitrary"
            )
    loose = [k for k in null[null < n] if not (is_state[k] or problem.roles.residual[k])]
    if loose and not problem.flat.any():
        names = listing(nlp.variables[k].name for k in loose)
        remarks.append(f"degenerate model: nothing determines {names}")
    return list(dict.fromkeys(remarks))


def _family(nlp: Nlp, k: int) -> str:
    return nlp.constraints[k].parent_component().name if k < len(nlp.constraints) else ""
