"""What went wrong with a model, or holds it back, by the names of its constraints."""

from __future__ import annotations

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from bcdse_opt.arrays import Bools, Floats, total
from bcdse_opt.errors import listing
from bcdse_opt.solvers.compiled import CompiledProblem
from bcdse_opt.solvers.factor import Factor
from bcdse_opt.solvers.nlp import Nlp
from bcdse_opt.solvers.program import Answer, Program

LAWS = ("kcl", "voltage_drop", "loop", "ampere_turns", "volts_per_turn", "measurement")
BUILT_IN = (*LAWS, "tap_range", "generator_limit", "equal_currents", "absolute_bound")
BROKEN = 1e-6  # how far outside its bounds a row may be, once divided by its largest derivative


def name_of(nlp: Nlp, k: int) -> str:
    """A constraint, or after the last of them a variable's bounds."""
    count = len(nlp.constraints)
    return nlp.name(k) if k < count else f"the bounds of {nlp.variables[k - count].name}"


def hopeless(program: Program, in_force: Bools) -> str:
    """Why no solver need be called, or nothing."""
    nlp, x, outside = program.nlp, program.x, program.violations(program.x)
    row, column = nlp.jacobian_pattern
    steep = ~np.isfinite(nlp.jacobian(x)) & program.free[column]
    undefined = ~np.isfinite(nlp.values(x)) | (np.bincount(row, steep, len(nlp.lower)) > 0)
    tests = (
        (in_force & (nlp.lower > nlp.upper)[:-1], "has its lower bound above its upper bound"),
        (
            np.r_[in_force, True] & undefined,
            "has no finite value or derivative at the start: give its variables other values",
        ),
        (
            in_force & ~program.active & (outside > 1e-7),
            "is broken, and all its variables are fixed",
        ),
    )
    for broken, cause in tests:
        if broken.any():
            return f"{listing(nlp.name(int(k)) for k in np.flatnonzero(broken))} {cause}"
    stray = (program.low > program.high) | (
        ~program.free & ((x < program.low) | (x > program.high))
    )
    if stray.any():
        names = listing(nlp.variables[k].name for k in np.flatnonzero(stray))
        return f"{names} cannot lie within its bounds"
    return ""


def unmet(program: Program, answer: Answer) -> str:
    """Steps can end on inequalities that contradict each other, as such rows have no pivot."""
    slack, _ = _slacks(program, answer.x)
    inequality = np.r_[program.active & ~program.equality, program.free]
    return "the constraints cannot all be met" if (slack[inequality] < -BROKEN).any() else ""


def involved(program: Program, answer: Answer, pinned: Bools) -> list[str]:
    """After a failed solve: the constraints that are broken, and the edits that are pulled on."""
    nlp, count = program.nlp, len(program.active)
    slack, size = _slacks(program, answer.x, scaled_at=program.x)
    slack = np.where(np.r_[program.active, program.free], np.nan_to_num(slack), np.inf)
    lines = []
    if broken := [name_of(nlp, k) for k in np.argsort(slack)[:5] if slack[k] < -BROKEN]:
        lines.append(f"most violated: {listing(broken)}")

    pull = np.nan_to_num(np.abs(np.r_[answer.multipliers, answer.bound_multipliers]) * size)
    least = 1e-4 * pull.max(initial=0)
    strained = np.flatnonzero(((pull > least) & (slack < 1e-2)) | (slack < -BROKEN))
    edits = [
        k
        for k in strained[np.argsort(-pull[strained])]
        if family(nlp, k) not in (*LAWS, "absolute_bound")
    ]
    names = [name_of(nlp, k) for k in edits]
    row, column = nlp.jacobian_pattern
    with np.errstate(all="ignore"):
        forces = np.r_[answer.multipliers, 0][row] * nlp.jacobian(answer.x)
        strain = np.abs(total(column, forces, len(pinned)))
    touched = np.bincount(column, np.r_[slack[:count] < -BROKEN, False][row], len(pinned)) > 0
    held = np.flatnonzero(pinned & ((strain > least) | touched))
    names += [f"the fixed {nlp.variables[k].name}" for k in held]
    for k in (k for k in edits if k < count):  # a constant has no column to be pulled on
        variables = identify_variables(nlp.constraints[k].expr)
        names += [f"the fixed {x.name}" for x in variables if pinned[nlp.column[id(x)]]]
    return [*lines, f"constraints involved: {listing(names)}"] if names else lines


def kinks(program: Program) -> list[str]:
    """A solver that fails on such a model has most likely come to the kink."""
    nlp, in_force = program.nlp, np.r_[program.active, True]
    names = listing(nlp.name(row) for row in nlp.remainder.kinked if in_force[row])
    advice = "write |x| as a variable t with t >= x and t >= -x"
    return [f"{names} uses abs or Expr_if, which has a kink: {advice}"] if names else []


def binding(program: Program, answer: Answer) -> Bools:
    """Which inequalities, then which bounds on variables, hold the solution back."""
    slack, size = _slacks(program, answer.x)
    pull = np.abs(np.r_[answer.multipliers, answer.bound_multipliers]) * size
    inequality = np.r_[program.active & ~program.equality, program.free]
    return inequality & (slack < 1e-5) & (pull > 1e-2)


def binding_edits(nlp: Nlp, binds: Bools) -> list[str]:
    rows = [k for k in np.flatnonzero(binds).tolist() if family(nlp, k) not in BUILT_IN]
    return [f"binding: {listing(name_of(nlp, k) for k in rows)}"] if rows else []


def degeneracies(problem: CompiledProblem, factor: Factor) -> list[str]:
    """Constraints that repeat one another, and added variables that nothing determines."""
    nlp, roles, remarks = problem.nlp, problem.roles, []
    null, n = factor.null_pivots(), len(nlp.variables)
    for unknown in null[null >= n][:5]:
        weight = np.abs(factor.null_vector(unknown)[n:])
        rows = problem.source[np.flatnonzero(weight > 1e-3 * weight.max())].tolist()
        rows.sort(key=lambda k: family(nlp, k) in BUILT_IN)
        if family(nlp, rows[0]) not in BUILT_IN:
            names = listing(name_of(nlp, k) for k in rows)
            cause = "are not independent, so their multipliers are arbitrary"
            remarks.append(f"degenerate model: {names} {cause if rows[1:] else 'has no slope'}")

    added = (roles.per_unit == 0) & ~roles.residual & ~roles.robust & ~problem.flat
    # A helper that only inequalities hold is meant to have room.
    row, column = nlp.jacobian_pattern
    added &= np.bincount(column, np.r_[(nlp.lower == nlp.upper)[:-1], True][row], n) > 0
    loose = np.zeros(n, bool)
    for unknown in null[null < n][np.argsort(~added[null[null < n]], kind="stable")][:20]:
        direction = np.abs(factor.null_vector(unknown)[:n])
        loose |= added & (direction > 1e-6 * direction.max())
    if loose.any():
        names = listing(nlp.variables[k].name for k in np.flatnonzero(loose))
        remarks.append(f"degenerate model: nothing determines {names}")
    return list(dict.fromkeys(remarks))


def _slacks(program: Program, x: Floats, scaled_at: Floats | None = None) -> tuple[Floats, Floats]:
    """The room left to each constraint, then each variable, over its scale; and that scale."""
    nlp = program.nlp
    size = np.r_[program.row_sizes(x if scaled_at is None else scaled_at), np.ones(len(x))]
    lower, upper = np.r_[nlp.lower[:-1], program.low], np.r_[nlp.upper[:-1], program.high]
    with np.errstate(all="ignore"):
        body = np.r_[nlp.values(x)[:-1], x]
        return np.minimum(body - lower, upper - body) / size, size


def family(nlp: Nlp, k: int) -> str:
    return nlp.constraints[k].parent_component().local_name if k < len(nlp.constraints) else ""
