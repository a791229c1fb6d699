"""The `Backend` of a Pyomo model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bcdse_opt.arrays import Bools, Floats
from bcdse_opt.backends.modelled import explaining, outcome
from bcdse_opt.backends.modelled.outcome import Attempt
from bcdse_opt.backends.modelled.readings import ModelReadings
from bcdse_opt.backends.modelled.roles import roles_of
from bcdse_opt.backends.modelled.taps import TapLimits
from bcdse_opt.backends.modelled.variables import read_variables
from bcdse_opt.backends.solution import Solution
from bcdse_opt.errors import InputError, listing
from bcdse_opt.formulation.context import context_of
from bcdse_opt.problem.preparer import with_tap_rows
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.compiled import CompiledProblem
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.ldl import Factor
from bcdse_opt.solvers.nlp import Nlp
from bcdse_opt.solvers.program import Answer, Program

NEEDED = (
    *("vr", "vi", "ir", "ii", "tap", "closed"),
    *("readings", "value", "sigma", "residual", "measurement"),
)


class ModelBackend:
    """The model is read once, and only its parameters are ever written to.

    Used in a `with`, it leaves the parameters as it found them, but for the set points' sigmas.
    """

    def __init__(self, model: Any, solver: str) -> None:
        self.model, self.name = model, solver
        self.built = context_of(model).snapshot
        outcome.forget(model)
        if missing := [name for name in NEEDED if model.component(name) is None]:
            raise InputError(f"the model has lost {listing(missing)}: deactivate, do not delete")
        self.nlp = nlp = Nlp(model, also=list(model.measurement.values()))
        self._row_of = {id(constraint): k for k, constraint in enumerate(nlp.constraints)}
        self._active = np.fromiter((c.active for c in nlp.constraints), bool, len(self._row_of))
        self.variables = read_variables(model, nlp)
        self._rows = ModelReadings(model, nlp, self._row_of)
        self._taps = TapLimits(nlp, self.variables, self._active)
        self.readings = self._rows.readings
        self._factor: Factor | None = None

    def __enter__(self) -> ModelBackend:
        return self

    def __exit__(self, *error: object) -> None:
        self._rows.restore()

    def adopt(self, snapshot: Snapshot) -> Snapshot:
        snapshot, variables, built = self._rows.adopt(snapshot), self.variables, self.built
        structure, used = snapshot.structure, snapshot.used.copy()
        held = np.where(np.isnan(built.fixed_taps), snapshot.fixed_taps, np.nan)
        if structure.options.taps == "fixed" and built.structure.options.taps != "fixed":
            held = snapshot.circuit.taps.position
            used[structure.relay_rows] = False
        held = np.where(variables.fixed[variables.taps], variables.x[variables.taps], held)
        return with_tap_rows(replace(snapshot, used=used, fixed_taps=held))

    def lifted(self, snapshot: Snapshot) -> Snapshot:
        variables = self.variables
        pinned = variables.pinned[variables.taps]
        bounded = (np.isfinite(variables.low) | np.isfinite(variables.high)) & variables.is_state
        if not (pinned.any() or bounded.any() or self._limits.any()):
            return snapshot
        fixed_taps = np.where(pinned, np.nan, snapshot.fixed_taps)
        return with_tap_rows(replace(snapshot, fixed_taps=fixed_taps, lifted=True))

    def solve(self, snapshot: Snapshot, warm: Solution | None = None) -> Solution:
        program, last = self._program(snapshot, warm), _attempt(warm)
        if failure := explaining.hopeless(program, self._in_force(snapshot)):
            return self._solution(snapshot, _unsolved(program, failure))
        if self.name == "hachtel":
            answer = self.problem.solve(program)
        else:
            from bcdse_opt.solvers.ipopt import solve_with_ipopt

            answer = solve_with_ipopt(program, last.answer if last else None)
        if failure := answer.failure or explaining.unmet(program, answer):
            answer = replace(answer, failure=failure + self._explanation(program, answer))
        rounded = last is not None and (last.program.free > program.free)[self.variables.taps].any()
        relaxed = last if rounded else last and last.relaxed
        return self._solution(snapshot, Attempt(program, answer, relaxed))

    def at_start(self, snapshot: Snapshot, warm: Solution | None = None) -> Solution:
        return self._solution(snapshot, _unsolved(self._program(snapshot, warm)))

    def tap_bounds(self) -> tuple[Floats, Floats]:
        return self._taps.low, self._taps.high

    def covariance(self, solution: Solution) -> Covariance:
        attempt, snapshot = self._resume(solution), solution.snapshot
        rows, problem, x = self._rows, self.problem, attempt.answer.x
        # A binding inequality on currents and voltages holds them; one on taps or helpers does not.
        phasor = self.variables.is_state.copy()
        phasor[self.variables.taps] = False
        row, column = self.nlp.jacobian_pattern
        on_phasors = np.bincount(row, phasor[column], len(self.nlp.lower))[:-1] > 0
        held = attempt.pulls[1] & np.r_[on_phasors, phasor]
        self._factor, score, weight, rhs = problem.linearise(replace(attempt.program, x=x), held)
        used = snapshot.used & (rows.row >= 0)
        return Covariance(
            augmented=problem.augmented,
            factor=self._factor,
            column=self.variables.column,
            row=np.where(used, len(x) + problem.row_of[rows.row], -1),
            sigma=rows.slopes(x) / np.sqrt(weight[rows.residual]),
            score=np.where(used, score[rows.residual], 0),
            taps=2 * snapshot.circuit.taps.state,
            rhs=rhs,
        )

    def remarks(self, solution: Solution, covariance: Covariance | None) -> list[str]:
        remarks = explaining.binding_edits(self.nlp, self._resume(solution).pulls[1])
        if covariance is not None:
            remarks += explaining.degeneracies(self.problem, covariance.factor)
        return remarks

    def store(self, solution: Solution) -> None:
        """Leave the solution and its multipliers in the model."""
        in_force = self._in_force(solution.snapshot)
        outcome.store(self.model, self._resume(solution), in_force, self._factor)
        self._rows.leave(solution.snapshot)

    @cached_property
    def problem(self) -> CompiledProblem:
        """The augmented matrix, which gives IPOPT's solution its covariance too."""
        roles = roles_of(self.model, self.nlp, self.variables, self._rows, self._row_of)
        return CompiledProblem(self.nlp, roles, self.variables.low, self.variables.high)

    def _explanation(self, program: Program, answer: Answer) -> str:
        lines = explaining.involved(program, answer, self.variables.pinned)
        factor, *_ = self.problem.linearise(program, np.zeros(len(self.problem.row_of), bool))
        lines += explaining.degeneracies(self.problem, factor) + explaining.kinks(program)
        return "".join(f"\n{line}" for line in lines)

    def _in_force(self, snapshot: Snapshot) -> Bools:
        in_force, listed = self._active.copy(), self._rows.listed
        in_force[self._rows.row[listed]] = snapshot.used[listed]
        return in_force & ~self._limits if snapshot.lifted else in_force

    @cached_property
    def _limits(self) -> Bools:
        """The modeller's inequalities on currents, voltages and taps alone."""
        nlp, (row, column) = self.nlp, self.nlp.jacobian_pattern
        on_state = np.bincount(row, ~self.variables.is_state[column], len(nlp.lower)) == 0
        limits = (on_state & (nlp.lower != nlp.upper))[:-1] & self._active
        for k in np.flatnonzero(limits).tolist():
            limits[k] = nlp.constraints[k].parent_component().name not in explaining.BUILT_IN
        return limits

    def _resume(self, solution: Solution) -> Attempt:
        """The solve behind a solution, with its numbers back in the compiled model."""
        attempt = _attempt(solution)
        assert attempt is not None
        self._rows.load(solution.snapshot)
        return attempt

    def _program(self, snapshot: Snapshot, warm: Solution | None) -> Program:
        variables, rows, last = self.variables, self._rows, _attempt(warm)
        rows.load(snapshot)
        x, free, held = variables.x.copy(), ~variables.fixed, variables.column >= 0
        if last is not None:
            x = last.answer.x.copy()
        elif warm is not None or snapshot.start is not self.built.start:
            # Otherwise the model's own values stand, for a modeller may have set them.
            x[variables.column[held]] = (warm.state if warm else snapshot.start).view(float)[held]
        x[variables.fixed] = variables.x[variables.fixed]
        whole = ~np.isnan(snapshot.fixed_taps)
        free[variables.taps] |= snapshot.lifted
        x[variables.taps[whole]], free[variables.taps[whole]] = snapshot.fixed_taps[whole], False

        row, column = self.nlp.jacobian_pattern
        active = np.r_[self._in_force(snapshot), True]
        active &= np.bincount(row, free[column], len(active)) > 0
        unused = free & (np.bincount(column, active[row], len(x)) == 0)
        x[unused] = x.clip(variables.low, variables.high)[unused]
        free &= ~unused
        if warm is None or warm.snapshot.value is not snapshot.value:
            mine = snapshot.used & (rows.row >= 0) & free[rows.residual]
            # A rough start's misfits would only mislead the solver about the objective.
            x[rows.residual[mine]] = np.nan_to_num(rows.residuals(x)[mine]).clip(-10, 10)
        most = snapshot.structure.options.max_iterations
        far = 100.0 * (variables.is_state & snapshot.lifted)  # a bound stays, out of the way
        low, high = variables.low - far, variables.high + far
        return Program(self.nlp, x, free, low, high, active[:-1], most)

    def _solution(self, snapshot: Snapshot, attempt: Attempt) -> Solution:
        program, answer, nlp, rows = attempt.program, attempt.answer, self.nlp, self._rows
        x, quantities = answer.x, snapshot.structure.readings.quantities
        state = np.r_[x, 0][self.variables.column].view(complex)
        with np.errstate(all="ignore"):
            residual = rows.residuals(x)
            # From the model's own equations, as a modeller may have replaced some.
            estimate = np.nan_to_num(snapshot.value) - snapshot.sigma * residual
            absent = np.flatnonzero(rows.row[: len(quantities)] < 0)
            estimate[absent] = quantities.take(absent).values(state)

        row, column = nlp.jacobian_pattern
        equalities = np.r_[program.active & program.equality, False]
        tied = np.bincount(column, equalities[row], len(x)) > 0
        tied[rows.residual[rows.listed]] = False
        return Solution(
            snapshot=snapshot,
            state=state,
            estimate=estimate,
            residual=np.where(snapshot.used, residual, 0),
            objective=float(nlp.values(x)[-1]) * int(nlp.objective.sense),
            degrees_of_freedom=int(equalities.sum() - (tied & program.free).sum()),
            tap_pressure=self._taps.pressure(answer),
            history=answer.history,
            failure=answer.failure,
            restart=attempt,
        )


def _attempt(solution: Solution | None) -> Attempt | None:
    restart = solution.restart if solution is not None else None
    return restart if isinstance(restart, Attempt) else None


def _unsolved(program: Program, failure: str = "") -> Attempt:
    rows, columns = np.zeros(len(program.active)), np.zeros(len(program.x))
    return Attempt(program, Answer(program.x, rows, columns, (), failure))
