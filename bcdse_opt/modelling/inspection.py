"""What a model holds, and what held its solution back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables

from bcdse_opt.backends.modelled.outcome import Outcome, outcome_of
from bcdse_opt.errors import InputError
from bcdse_opt.formulation.context import context_of

_SHOWN = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Param, pyo.Expression)


def describe(model: Any) -> pd.DataFrame:
    """Each component with its `type`, its `size`, and an `example` of its index.

    `active` counts the variables that are not fixed, and the constraints and objectives in force.
    """
    context_of(model)
    rows = {}
    for ctype in _SHOWN:
        for component in model.component_objects(ctype):
            if ctype is pyo.Var:
                active = sum(not variable.fixed for variable in component.values())
            elif ctype in (pyo.Constraint, pyo.Objective):
                active = sum(part.active for part in component.values())
            else:
                active = len(component)
            index = next(iter(component), None)
            example = "" if index is None else repr(index).removeprefix("(").removesuffix(")")
            rows[component.name] = (ctype.__name__, len(component), active, example)
    columns = ["type", "size", "active", "example"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("component")


def multipliers(model: Any) -> pd.DataFrame:
    """After `solve`: each constraint in force and each bounded variable, indexed by name.

    The columns are `component`, `value`, `lower`, `upper`, `binding`, and `multiplier`: the change
    in the objective for a rise of one unit in the bound. Taps are fixed once they are whole, so a
    limit on taps alone has its multiplier from the solve with continuous taps.
    """
    outcome = outcome_of(model)
    return _table(outcome, np.arange(len(outcome.components)))


def binding(model: Any) -> pd.DataFrame:
    """After `solve`: the rows of `multipliers` for the inequalities that hold the estimate back."""
    outcome = outcome_of(model)
    table = _table(outcome, np.flatnonzero(outcome.binding)).drop(columns="binding")
    return table[table.component != "absolute_bound"]  # they only spell out a robust loss


def standard_deviation(model: Any, expression: Any) -> float:
    """After `solve`: the sigma of a variable or of any real expression, with continuous taps."""
    outcome = outcome_of(model)
    if outcome.factor is None:
        raise InputError("that solve found no covariance: solve with uncertainty=True")
    if not pyo.is_potentially_variable(expression):
        raise InputError("a standard deviation is of a real function of the model's variables")
    column = {id(variable): k for k, variable in enumerate(outcome.variables)}
    variables = list(identify_variables(expression, include_fixed=False))
    if strangers := [variable.name for variable in variables if id(variable) not in column]:
        raise InputError(f"{strangers[0]} was not in the model when it was solved")
    gradient = np.zeros(outcome.factor.pattern.size)
    slopes = differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)
    gradient[[column[id(variable)] for variable in variables]] = slopes

    # The factor leaves at zero what it has no pivot for, which would read as certainty.
    factor, scaled = outcome.factor, gradient * outcome.factor.scale
    null = factor.null_pivots()
    for unknown in null[null < len(column)]:
        direction = factor.null_vector(unknown)
        if abs(scaled @ direction) > 1e-6 * np.linalg.norm(scaled) * np.linalg.norm(direction):
            return np.inf
    return max(float(gradient @ factor.solve(gradient)), 0.0) ** 0.5


def _table(outcome: Outcome, rows: Any) -> pd.DataFrame:
    components = [outcome.components[k] for k in rows]
    numbers = ("value", "lower", "upper", "multiplier", "binding")
    return pd.DataFrame(
        {"component": [component.parent_component().name for component in components]}
        | {name: getattr(outcome, name)[rows] for name in numbers},
        pd.Index([component.name for component in components], name="name", dtype=object),
    )
