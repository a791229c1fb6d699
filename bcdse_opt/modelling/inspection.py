"""What a model holds, and what held its solution back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from bcdse_opt.arrays import Ints
from bcdse_opt.backends.modelled.outcome import Outcome, outcome_of
from bcdse_opt.errors import InputError
from bcdse_opt.formulation.context import blocks_of

_SHOWN = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Param, pyo.Expression)


def describe(model: BlockData) -> pd.DataFrame:
    """Each component with its `type`, its `size`, and an `example` of its index.

    `active` counts the variables that are not fixed, and the constraints and objectives in force.
    """
    blocks_of(model)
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


def multipliers(model: BlockData) -> pd.DataFrame:
    """After `solve`: each constraint in force and each bounded variable, indexed by name.

    The columns are `component`, `value`, `lower`, `upper`, `binding`, and `multiplier`: the change
    in the objective for a rise of one unit in the bound. Taps are fixed once they are whole, so a
    limit on taps alone has its multiplier from the solve with continuous taps.
    """
    outcome = outcome_of(model)
    return _table(outcome, np.arange(len(outcome.components)))


def binding(model: BlockData) -> pd.DataFrame:
    """After `solve`: the rows of `multipliers` for the inequalities that hold the estimate back."""
    outcome = outcome_of(model)
    table = _table(outcome, np.flatnonzero(outcome.binding)).drop(columns="binding")
    return table[table.component != "absolute_bound"]  # they only spell out a robust loss


def standard_deviation(model: BlockData, expression: NumericValue) -> float:
    """After `solve`: the sigma of a variable or of any real expression, with continuous taps."""
    return float(covariance(model, {"": expression}).iloc[0, 0]) ** 0.5


def covariance(
    model: BlockData, expressions: Mapping[Hashable, NumericValue] | Iterable[NumericValue]
) -> pd.DataFrame:
    """After `solve`: the covariance of any real expressions, with continuous taps.

    They are labelled by their keys, or in a list by their names. An indexed component serves too.
    What nothing determines has an infinite variance.
    """
    outcome = outcome_of(model)
    if outcome.untested or outcome.factor is None:
        raise InputError(
            f"that solve gave no sigmas, as its objective is no likelihood: {outcome.untested}"
        )
    given: Any = expressions
    if hasattr(given, "items"):
        labels, parts = list(given.keys()), list(given.values())
    else:
        parts = list(given) if isinstance(given, Iterable) else [given]
        labels = [str(x) for x in parts]
    factor, column = outcome.factor, {id(x): k for k, x in enumerate(outcome.variables)}
    slopes = sparse.lil_array((len(parts), len(factor.scale)))
    for k, expression in enumerate(parts):
        at, numbers = _gradient(expression, column)
        slopes[k, at] = numbers
    slopes, matrix = slopes.tocsr(), np.zeros((len(parts), len(parts)))
    for k in range(len(parts)):
        matrix[k] = slopes @ factor.solve(slopes[[k]].toarray()[0])
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, matrix.diagonal().clip(0))

    # The factor leaves at zero what it has no pivot for, which would read as certainty.
    scaled, null = slopes @ sparse.diags_array(factor.scale), factor.null_pivots()
    size = np.sqrt(scaled.power(2).sum(axis=1))
    for direction in map(factor.null_vector, null[null < len(column)]):
        loose = np.flatnonzero(np.abs(scaled @ direction) > 1e-6 * size * np.linalg.norm(direction))
        matrix[np.ix_(loose, loose)] = np.nan
        matrix[loose, loose] = np.inf
    return pd.DataFrame(matrix, pd.Index(labels), pd.Index(labels))


def _gradient(expression: NumericValue, column: dict[int, int]) -> tuple[list[int], list[float]]:
    if not (pyo.is_potentially_variable(expression) and expression.is_numeric_type()):
        raise InputError("a standard deviation is of a real function of the model's variables")
    variables = list(identify_variables(expression, include_fixed=False))
    if strangers := [variable.name for variable in variables if id(variable) not in column]:
        raise InputError(f"{strangers[0]} was not in the model when it was solved")
    slopes = differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)
    return [column[id(variable)] for variable in variables], slopes


def _table(outcome: Outcome, rows: Ints) -> pd.DataFrame:
    components = [outcome.components[k] for k in rows]
    numbers = ("value", "lower", "upper", "multiplier", "binding")
    return pd.DataFrame(
        {"component": [component.parent_component().local_name for component in components]}
        | {name: getattr(outcome, name)[rows] for name in numbers},
        pd.Index([component.name for component in components], name="name", dtype=object),
    )
