"""IPOPT, through cyipopt, with exact derivatives."""

from __future__ import annotations

from typing import Any

import cyipopt
import numpy as np

from bcdse_opt.arrays import Floats, Ints, total
from bcdse_opt.solvers.iteration import Iteration
from bcdse_opt.solvers.program import Answer, Program
from bcdse_opt.threads import one_thread

OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,  # in sigmas of a residual
    "constr_viol_tol": 1e-10,
    "compl_inf_tol": 1e-7,
    "dual_inf_tol": 1e3,
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_iter": 3,
    "bound_relax_factor": 1e-10,
    "nlp_scaling_method": "none",  # the rows are scaled here, so the tolerances apply to that
    "check_derivatives_for_naninf": "yes",
    # The start is a solved power flow or an earlier estimate: stay near it.
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-2,
    "warm_start_slack_bound_push": 1e-2,
    "warm_start_mult_bound_push": 1e-5,
    "min_refinement_steps": 0,
    "mumps_pivot_order": 6,  # minimum degree: nested dissection is slow on a tree
    "mumps_pivtol": 1e-3,  # the default loses the voltage to ground of a delta feeder
    "mumps_mem_percent": 100,
}
REASONS = {
    2: "the constraints cannot all be met",
    3: "the steps became too small to go on",
    4: "the iterates diverge: is the objective bounded?",
    -1: "no convergence in the {most} iterations allowed",
    -2: "no feasible point was found: the constraints may contradict each other",
    -3: "a step could not be computed: the model is singular",
    -10: "there are more equality constraints than variables",
    -11: "a lower bound lies above its upper bound",
    -13: "a function or derivative is not finite",
}


class _Callbacks:
    """The free variables and the active rows, each row divided by its largest derivative."""

    def __init__(self, program: Program) -> None:
        self.nlp, self.x = program.nlp, program.x.copy()
        self.columns, self.rows = np.flatnonzero(program.free), np.flatnonzero(program.active)
        self.scale = 1 / program.row_sizes(program.x)[self.rows]
        column, row = np.cumsum(program.free) - 1, np.cumsum(program.active) - 1

        i, j = self.nlp.jacobian_pattern
        self._entries = np.flatnonzero(np.r_[program.active, False][i] & program.free[j])
        self._jacobian = row[i[self._entries]], column[j[self._entries]]
        self._slopes = np.flatnonzero((i == len(program.active)) & program.free[j])
        self._gradient = column[j[self._slopes]]
        i, j = self.nlp.hessian_pattern
        self._curved = np.flatnonzero(program.free[i] & program.free[j])
        self._hessian = column[i[self._curved]], column[j[self._curved]]
        self.history: list[Iteration] = []

    def at(self, free: Floats) -> Floats:
        self.x[self.columns] = free
        return self.x

    def objective(self, free: Floats) -> float:
        return float(self.nlp.values(self.at(free))[-1])

    def gradient(self, free: Floats) -> Floats:
        return total(self._gradient, self.nlp.jacobian(self.at(free))[self._slopes], len(free))

    def constraints(self, free: Floats) -> Floats:
        return self.nlp.values(self.at(free))[self.rows] * self.scale

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian

    def jacobian(self, free: Floats) -> Floats:
        return self.nlp.jacobian(self.at(free))[self._entries] * self.scale[self._jacobian[0]]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian

    def hessian(self, free: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        weights = np.zeros(len(self.nlp.lower))
        weights[self.rows], weights[-1] = multipliers * self.scale, objective_factor
        return self.nlp.hessian(self.at(free), weights)[self._curved]

    def intermediate(
        self, _: int, count: int, objective: float, primal: float, *more: float
    ) -> bool:
        _dual, _barrier, step, _regularisation, _dual_length, length, _trials = more
        if count:
            self.history.append(Iteration(objective, primal, step * length))
        return True


def _clear_of_limits(program: Program) -> bool:
    """If the only limits are tap ranges, all steps away, a strong barrier costs iterations."""
    nlp, body = program.nlp, program.nlp.values(program.x)
    limits = np.flatnonzero(program.active & ~program.equality)
    slack = np.minimum(body - nlp.lower, nlp.upper - body)[limits]
    unbounded = not np.isfinite(np.r_[program.low[program.free], program.high[program.free]]).any()
    return bool(
        unbounded
        and (slack > 3).all()
        and all(nlp.name(k).startswith("tap_range[") for k in limits.tolist())
    )


def solve_with_ipopt(program: Program, warm: Answer | None) -> Answer:
    calls, nlp = _Callbacks(program), program.nlp
    rows, columns, scale = calls.rows, calls.columns, calls.scale
    problem = cyipopt.Problem(
        n=len(columns),
        m=len(rows),
        problem_obj=calls,
        lb=program.low[columns],
        ub=program.high[columns],
        cl=nlp.lower[rows] * scale,
        cu=nlp.upper[rows] * scale,
    )
    options = OPTIONS | {"max_iter": int(program.most_iterations)}
    if _clear_of_limits(program):
        options |= {"mu_init": 1e-8, "warm_start_mult_bound_push": 1e-8}
    for name, value in options.items():
        problem.add_option(name, value)
    multipliers, bounds = np.zeros(len(program.active)), np.zeros(len(program.x))
    if warm is not None:
        multipliers[rows], bounds[columns] = warm.multipliers[rows], warm.bound_multipliers[columns]
    with np.errstate(all="ignore"), one_thread():
        free, info = problem.solve(
            program.x[columns],
            lagrange=multipliers[rows] / scale,
            zl=(-bounds[columns]).clip(0),
            zu=bounds[columns].clip(0),
        )
    problem.close()
    multipliers[rows], bounds[columns] = info["mult_g"] * scale, info["mult_x_U"] - info["mult_x_L"]
    failure = ""
    if info["status"] not in (0, 1):
        failure = REASONS.get(info["status"], "{said}").format(
            most=program.most_iterations, said=info["status_msg"].decode()
        )
    return Answer(calls.at(free), multipliers, bounds, tuple(calls.history), failure)
