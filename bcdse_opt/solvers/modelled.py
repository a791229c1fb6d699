"""A Pyomo model, edits and all, behind the pipeline's interface, for either solver."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bcdse_opt.arrays import Floats, Ints, labels
from bcdse_opt.errors import InputError, listing
from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.variables import state_phasors
from bcdse_opt.measurements import readings as rows
from bcdse_opt.measurements.quantities import Terms
from bcdse_opt.measurements.snapshot import Snapshot
from bcdse_opt.powerflow.start import with_tap_rows
from bcdse_opt.solvers import explaining
from bcdse_opt.solvers.compiled import CompiledProblem, Roles
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.nlp import Nlp
from bcdse_opt.solvers.program import Answer, Program
from bcdse_opt.solvers.solution import Solution


class ModelBackend:
    """The model is read once, and only its parameters are ever written to.

    What a modeller changed, against the snapshot that the model was built from, then holds for
    every snapshot. Used in a `with`, it leaves the parameters as it found them.
    """

    def __init__(self, model: Any, solver: str) -> None:
        self.model, self.name = model, solver
        self.built = built = context_of(model).snapshot
        missing = [x for x in explaining.NEEDED if model.component(x) is None]
        if missing:
            raise InputError(f"the model has lost {listing(missing)}: deactivate, do not delete")
        self.nlp = nlp = Nlp(model, also=list(model.measurement.values()))
        self._read_variables()
        self._read_readings()
        count, circuit = len(nlp.constraints), built.circuit
        self.in_force = np.fromiter((c.active for c in nlp.constraints), bool, count)
        self.banks = [
            model.closed[x] for x in circuit.names[circuit.first_bank : circuit.first_injector]
        ]
        self.closed = np.array([bank.value for bank in self.banks], float)
        ranges = {
            name: self._row.get(id(c), -1) for name, c in getattr(model, "tap_range", {}).items()
        }
        self.tap_rows = np.array([ranges.get(name, -1) for name in circuit.taps.names], int)
        self._written = (self.value.copy(), self.sigma.copy(), self.closed.copy())

    def _read_variables(self) -> None:
        nlp = self.nlp
        variables, n = nlp.variables, len(nlp.variables)
        parts = (part for z in state_phasors(self.model) for part in (z.real, z.imag))
        self.column: Ints = np.array([nlp.column.get(id(part), -1) for part in parts])
        self.x = np.array([v.value or 0.0 for v in variables], float)
        self.fixed = np.fromiter((v.fixed for v in variables), bool, n)
        bounds = np.array([v.bounds for v in variables], float).reshape(n, 2)
        self.low, self.high = (
            np.nan_to_num(bounds[:, 0], nan=-np.inf),
            np.nan_to_num(bounds[:, 1], nan=np.inf),
        )
        if whole := [
            v.name
            for v in variables
            if v.domain is not pyo.Reals and not (v.fixed or v.is_continuous())
        ]:
            raise InputError(
                f"{listing(whole)} must be continuous for {self.name}; taps='integer' makes taps whole"
            )
        if unset := [v.name for v in variables if v.fixed and v.value is None]:
            raise InputError(f"{listing(unset)} is fixed, but has no value")
        self.is_state = np.zeros(n, bool)
        self.is_state[self.column[self.column >= 0]] = True

    def _read_readings(self) -> None:
        model, built, nlp = self.model, self.built, self.nlp
        own = built.structure.readings
        known = set(own.id)
        added = labels([name for name in model.readings if name not in known])
        none, blank = np.zeros(len(added), int), np.full(len(added), "", object)
        empty = Terms(built.circuit).finish(none)
        extra = rows.Readings(
            empty, none + rows.METER, added, blank + "custom", blank, none + 1, blank
        )
        self.readings = rows.concatenate(own, extra) if len(added) else own

        self._row = {id(constraint): k for k, constraint in enumerate(nlp.constraints)}
        ids = self.readings.id
        self.listed = np.flatnonzero([name in model.measurement for name in ids])
        self.row, self.residual = np.full(len(ids), -1), np.full(len(ids), -1)
        self.row[self.listed] = [self._row[id(model.measurement[x])] for x in ids[self.listed]]
        self.residual[self.listed] = [nlp.column[id(model.residual[x])] for x in ids[self.listed]]
        self._values = [model.value[x] for x in ids[self.listed]]
        self._sigmas = [model.sigma[x] for x in ids[self.listed]]
        self.value, self.sigma = np.zeros(len(ids)), np.ones(len(ids))
        self.value[self.listed] = [parameter.value for parameter in self._values]
        self.sigma[self.listed] = [parameter.value for parameter in self._sigmas]
        if (bad := ~(self.sigma > 0) | ~np.isfinite(self.sigma + self.value)).any():
            raise InputError(
                f"reading {listing(ids[bad])} needs a finite value and a positive sigma"
            )

        active = np.zeros(len(ids), bool)
        active[self.listed] = [nlp.constraints[k].active for k in self.row[self.listed]]
        more, listed = np.full(len(added), np.nan), self.row >= 0
        self.new_value = listed & (self.value != np.r_[np.nan_to_num(built.value), more])
        self.new_sigma = listed & (self.sigma != np.r_[built.sigma, more])
        was_used = np.r_[built.used, np.ones(len(added), bool)]
        self.switched_off, self.switched_on = was_used & ~active, ~was_used & active

    def __enter__(self) -> ModelBackend:
        return self

    def __exit__(self, *error: object) -> None:
        self._write(self.value, self.sigma, self.closed)

    def adopt(self, snapshot: Snapshot) -> Snapshot:
        more = len(self.value) - len(snapshot.value)
        used = np.r_[snapshot.used, np.ones(more, bool)]
        taps, columns = snapshot.circuit.taps, self.column[2 * snapshot.circuit.taps.state]
        held = np.where(np.isnan(self.built.fixed_taps), snapshot.fixed_taps, np.nan)
        if (
            snapshot.structure.options.taps == "fixed"
            and self.built.structure.options.taps != "fixed"
        ):
            held = taps.position
        return with_tap_rows(
            replace(
                snapshot,
                value=np.where(self.new_value, self.value, np.r_[snapshot.value, np.zeros(more)]),
                sigma=np.where(self.new_sigma, self.sigma, np.r_[snapshot.sigma, np.ones(more)]),
                used=(used | self.switched_on) & ~self.switched_off,
                barred=self.switched_off,
                closed=np.where(
                    self.closed != self.built.closed, self.closed != 0, snapshot.closed
                ),
                fixed_taps=np.where(self.fixed[columns], self.x[columns], held),
            )
        )

    def solve(self, snapshot: Snapshot, warm: Solution | None = None) -> Solution:
        program = self._program(snapshot, warm)
        restart = warm.restart if warm is not None and isinstance(warm.restart, Answer) else None
        if failure := explaining.hopeless(program, self._wanted(snapshot)):
            return self._solution(
                snapshot, program, replace(self._unsolved(program), failure=failure)
            )
        if self.name == "hachtel":
            answer = self.problem.solve(program, restart)
        else:
            from bcdse_opt.solvers.ipopt import solve_with_ipopt

            answer = solve_with_ipopt(program, restart)
        if answer.failure:
            answer = replace(answer, failure=answer.failure + explaining.involved(program, answer))
        return self._solution(snapshot, program, answer)

    def at_start(self, snapshot: Snapshot) -> Solution:
        program = self._program(snapshot, None)
        return self._solution(snapshot, program, self._unsolved(program))

    def tap_bounds(self) -> tuple[Floats, Floats]:
        columns, nlp = self.column[2 * self.built.circuit.taps.state], self.nlp
        ranged = self.tap_rows >= 0
        low, high = np.where(
            ranged, [nlp.lower[self.tap_rows], nlp.upper[self.tap_rows]], [[-np.inf], [np.inf]]
        )
        return np.maximum(low, self.low[columns]), np.minimum(high, self.high[columns])

    def covariance(self, solution: Solution) -> Covariance:
        snapshot, answer, problem = solution.snapshot, solution.restart, self.problem
        assert isinstance(answer, Answer)
        program = replace(self._program(snapshot, solution), x=answer.x)
        # A binding inequality on currents and voltages holds them; one on taps or helpers does not.
        taps = 2 * snapshot.circuit.taps.state
        phasor = self.is_state.copy()
        phasor[self.column[taps]] = False
        row, column = self.nlp.jacobian_pattern
        on_phasors = np.bincount(row, phasor[column], len(self.nlp.lower))[:-1] > 0
        binding = explaining.binding(program, answer) & np.r_[on_phasors, phasor]
        factor, score = problem.linearise(program, binding)
        used = snapshot.used & (self.row >= 0)
        return Covariance(
            augmented=problem.augmented,
            factor=factor,
            column=self.column,
            row=np.where(used, len(self.x) + problem.row_of[self.row], -1),
            sigma=snapshot.sigma,
            score=np.where(used, score[self.residual], 0),
            taps=taps,
        )

    def remarks(self, solution: Solution, covariance: Covariance | None) -> list[str]:
        assert isinstance(solution.restart, Answer)
        program = self._program(solution.snapshot, solution)
        remarks = explaining.binding_edits(program, solution.restart)
        if covariance is not None:
            remarks += explaining.degeneracies(self.problem, covariance.factor, self.is_state)
        return remarks

    def store(self, solution: Solution) -> None:
        """Leave the solution in the model's variables, and the multipliers in `model.dual`."""
        answer, model = solution.restart, self.model
        assert isinstance(answer, Answer)
        for variable, value in zip(self.nlp.variables, answer.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if model.component("dual") is None:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        # Pyomo's sign: the change in the objective for a unit rise in the right-hand side.
        duals = (-answer.multipliers * int(self.nlp.objective.sense)).tolist()
        model.dual.clear()
        model.dual.update(zip(self.nlp.constraints, duals, strict=True))
        binding = explaining.binding(self._program(solution.snapshot, solution), answer)
        model._binding = [explaining.name_of(self.nlp, k) for k in np.flatnonzero(binding)]

    @cached_property
    def problem(self) -> CompiledProblem:
        """The augmented matrix, which gives IPOPT's solution its covariance too."""
        context, n = context_of(self.model), len(self.x)
        circuit, held = context.snapshot.circuit, self.column >= 0
        group, per_unit = np.full(n, -1), np.zeros(n)
        group[self.column[held]] = np.repeat(circuit.group, 2)[held]
        per_unit[self.is_state] = 1
        per_unit[self.column[2 * circuit.taps.state]] = np.abs(circuit.taps.step)
        limited = per_unit > 0
        currents = self.column[2 * len(circuit.nodes) : 2 * circuit.phasors]
        limited[currents[currents >= 0]] = False
        residual = np.zeros(n, bool)
        residual[self.residual[self.listed]] = True

        row_group, preference = np.full(len(self.in_force), -1), np.full(len(self.in_force), 2)
        preference[self.row[self.listed]] = 0
        for (bus, phase, _), law in getattr(self.model, "kcl", {}).items():
            if (row := self._row.get(id(law))) is not None:
                row_group[row] = circuit.group[context.parts.nodes[bus, phase].state]
                preference[row] = 1
        roles = Roles(group, row_group, preference, per_unit, limited, residual)
        return CompiledProblem(self.nlp, roles, self.low, self.high)

    def _wanted(self, snapshot: Snapshot) -> np.ndarray:
        wanted = self.in_force.copy()
        wanted[self.row[self.listed]] = snapshot.used[self.listed]
        return wanted

    def _program(self, snapshot: Snapshot, warm: Solution | None) -> Program:
        closed = np.where(self.closed != self.built.closed, self.closed, snapshot.closed)
        self._write(np.nan_to_num(snapshot.value), snapshot.sigma, closed)
        x, free, held = self.x.copy(), ~self.fixed, self.column >= 0
        if warm is not None and isinstance(warm.restart, Answer):
            x = warm.restart.x.copy()
        elif warm is not None or snapshot.start is not self.built.start:
            # Otherwise the model's own values stand, for a modeller may have set them.
            x[self.column[held]] = (warm.state if warm else snapshot.start).view(float)[held]
        x[self.fixed] = self.x[self.fixed]
        fixed_taps = ~np.isnan(snapshot.fixed_taps)
        columns = self.column[2 * snapshot.circuit.taps.state[fixed_taps]]
        x[columns], free[columns] = snapshot.fixed_taps[fixed_taps], False

        row, column = self.nlp.jacobian_pattern
        active = np.r_[self._wanted(snapshot), True]
        active &= np.bincount(row, free[column], len(active)) > 0
        free &= np.bincount(column, active[row], len(x)) > 0
        if warm is None or warm.snapshot.value is not snapshot.value:
            mine = self.listed[snapshot.used[self.listed] & free[self.residual[self.listed]]]
            slack = (self.nlp.lower - self.nlp.values(x))[self.row[mine]] / snapshot.sigma[mine]
            # A rough start's misfits would only mislead the solver about the objective.
            x[self.residual[mine]] = np.nan_to_num(x[self.residual[mine]] + slack).clip(-10, 10)
        most = snapshot.structure.options.max_iterations
        return Program(self.nlp, x, free, self.low, self.high, active[:-1], most)

    def _write(self, value: Floats, sigma: Floats, closed: Floats) -> None:
        """Set the parameters that differ from what they hold."""
        changed = False
        groups = (
            (self._values, value, self.listed),
            (self._sigmas, sigma, self.listed),
            (self.banks, closed, np.arange(len(closed))),
        )
        for (parameters, numbers, at), written in zip(groups, self._written, strict=True):
            for k in np.flatnonzero(numbers[at] != written[at]).tolist():
                parameters[k].set_value(float(numbers[at[k]]))
                changed = True
            written[:] = numbers
        if changed:
            self.nlp.refresh()

    def _unsolved(self, program: Program) -> Answer:
        return Answer(program.x, np.zeros(len(program.active)), np.zeros(len(program.x)), (), "")

    def _solution(self, snapshot: Snapshot, program: Program, answer: Answer) -> Solution:
        x, nlp, listed = answer.x, self.nlp, self.listed
        state = np.r_[x, 0][self.column].view(complex)
        with np.errstate(all="ignore"):
            body = nlp.values(x)
            quantities = snapshot.structure.readings.quantities
            estimate = body[self.row] - snapshot.sigma * x[self.residual]
            estimate[: len(quantities)] = quantities.values(state)
            residual = np.zeros(len(estimate))
            residual[listed] = x[self.residual[listed]]
            residual[listed] += (nlp.lower - body)[self.row[listed]] / snapshot.sigma[listed]

        row, column = nlp.jacobian_pattern
        equalities = np.r_[program.active & program.equality, False]
        tied = np.bincount(column, equalities[row], len(x)) > 0
        tied[self.residual[listed]] = False
        columns = self.column[2 * snapshot.circuit.taps.state]
        ranges = np.r_[answer.multipliers, 0][self.tap_rows]
        return Solution(
            snapshot=snapshot,
            state=state,
            estimate=estimate,
            residual=np.where(snapshot.used, residual, 0),
            objective=float(body[-1]) * int(nlp.objective.sense),
            degrees_of_freedom=int(equalities.sum() - (tied & program.free).sum()),
            tap_pressure=(ranges + answer.bound_multipliers[columns]) / 2,
            history=answer.history,
            failure=answer.failure,
            restart=answer,
        )
