"""`SolverFactory("bcdse.ipopt")`: IPOPT for any smooth Pyomo model, with no executable."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from time import perf_counter
from typing import Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.util.vars_from_expressions import get_vars_from_components

from bcdse_opt import __version__
from bcdse_opt.arrays import Bools, Floats
from bcdse_opt.errors import InputError, listing
from bcdse_opt.options import plain_settings
from bcdse_opt.solvers import ipopt
from bcdse_opt.solvers.ipopt_builds import Iterate
from bcdse_opt.solvers.nlp import Nlp, loose_objective
from bcdse_opt.solvers.program import Program, read_arrays

NAME = "bcdse.ipopt"
ENDINGS = {
    **dict.fromkeys(ipopt.SOLVED, TerminationCondition.optimal),
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}
_LOG = logging.getLogger(__name__)


@pyo.SolverFactory.register(NAME, doc="IPOPT as pip installs it, with exact derivatives")
class Ipopt:
    """It has IPOPT's own default settings, which `options` changes."""

    name = NAME

    def __init__(self, options: Mapping[str, str | float] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        """That of this interface."""
        return tuple(int(x) for x in __version__.split(".") if x.isdecimal())

    def solve(
        self,
        model: BlockData,
        *,
        tee: bool = False,
        options: Mapping[str, str | float] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> SolverResults:
        """Fills the suffixes `dual`, `ipopt_zL_out` and `ipopt_zU_out` that the model imports.

        No file is written, so the last two arguments change nothing.
        """
        started, settings = perf_counter(), plain_settings({**self.options, **(options or {})})
        if timelimit is not None:
            settings["max_wall_time"] = float(timelimit)
        for warning in ipopt.unread_file(settings):
            _LOG.warning(warning)
        program = _program(model)
        end = _iterate(program, settings, tee)
        results = _results(model, program, end)
        results.solver.time = perf_counter() - started
        if not pyo.check_optimal_termination(results):
            _LOG.warning("%s did not solve %s: %s", NAME, model.name, results.solver.message)
        if not load_solutions:
            _keep(results, program, end)
        elif results.solver.status != SolverStatus.error:
            _load(model, program, end)
        return results


def _program(model: BlockData) -> Program:
    kinds = (pyo.Constraint, pyo.Objective)
    variables = list(get_vars_from_components(model, kinds, include_fixed=True, active=True))
    aimless = next(model.component_data_objects(pyo.Objective, active=True), None) is None
    nlp = Nlp(model, objective=loose_objective(0.0) if aimless else None, variables=variables)
    x, fixed, low, high = read_arrays(nlp)
    if names := [nlp.variables[k].name for k in np.flatnonzero((low > high) & ~fixed)]:
        raise InputError(f"{listing(names)} has its lower bound above its upper bound")
    row, column = nlp.jacobian_pattern
    active = np.bincount(row, ~fixed[column], len(nlp.lower))[:-1] > 0
    free = ~fixed & (np.bincount(column, minlength=len(x)) > 0)
    return Program(nlp, x, free, low, high, active, most_iterations=0)


def _iterate(program: Program, settings: Mapping[str, str | float], tee: bool) -> Iterate:
    """IPOPT is not shown the constraints whose variables are all fixed."""
    rows, columns = np.zeros(len(program.active)), np.zeros(len(program.x))
    with np.errstate(all="ignore"):
        if (program.violations(program.x)[~program.active] > 1e-8).any():
            return Iterate(program.x, rows, columns, "Infeasible_Problem_Detected")
    if not program.free.any():
        return Iterate(program.x, rows, columns, "Solve_Succeeded")
    return ipopt.iterate(program, None, rows + 1, {}, settings, tee)


def _results(model: BlockData, program: Program, end: Iterate) -> SolverResults:
    results, ending = SolverResults(), ENDINGS.get(end.status, TerminationCondition.error)
    problem, solver = results.problem, results.solver
    problem.name, problem.sense = model.name, program.nlp.objective.sense
    problem.number_of_variables = int(program.free.sum())
    problem.number_of_constraints = int(program.active.sum())
    problem.number_of_objectives = 1
    solver.name, solver.message = NAME, end.status.replace("_", " ")
    solver.termination_condition, solver.iterations = ending, len(end.history)
    solver.status = {
        TerminationCondition.optimal: SolverStatus.ok,
        TerminationCondition.error: SolverStatus.error,
    }.get(ending, SolverStatus.warning)
    return results


def _suffixes(program: Program, end: Iterate) -> dict[str, list[tuple[ComponentData, float]]]:
    """Each is the change in the objective for a unit rise in the bound, as in Pyomo."""
    nlp, pull = program.nlp, end.bound_multipliers
    sign = -float(nlp.objective.sense)

    def pairs(
        components: list[ComponentData], numbers: Floats, kept: Floats | Bools
    ) -> list[tuple[ComponentData, float]]:
        return [(components[k], float(sign * numbers[k]) + 0.0) for k in np.flatnonzero(kept)]

    return {
        "dual": pairs(nlp.constraints, end.multipliers, np.ones(len(nlp.constraints))),
        "ipopt_zL_out": pairs(nlp.variables, pull.clip(max=0), np.isfinite(program.low)),
        "ipopt_zU_out": pairs(nlp.variables, pull.clip(min=0), np.isfinite(program.high)),
    }


def _load(model: BlockData, program: Program, end: Iterate) -> None:
    for k in np.flatnonzero(program.free):
        program.nlp.variables[k].set_value(float(end.x[k]), skip_validation=True)
    for name, pairs in _suffixes(program, end).items():
        if isinstance(suffix := model.component(name), pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(pairs)


def _keep(results: SolverResults, program: Program, end: Iterate) -> None:
    """For `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap(lambda component: component.name)
    solved = end.status in ipopt.SOLVED
    solution.status = SolutionStatus.optimal if solved else SolutionStatus.other
    for variable, value in zip(program.nlp.variables, end.x.tolist(), strict=True):
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    for name, pairs in _suffixes(program, end).items():
        for component, number in pairs:
            if name == "dual":
                solution.constraint[symbols.getSymbol(component)] = {"Dual": number}
            else:
                solution.variable[symbols.getSymbol(component)][name] = number
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols
