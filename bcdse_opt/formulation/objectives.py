"""Least squares, and two robust losses.

A robust loss applies to the meters. Pseudo-measurements and priors stay squared: they hold no gross
errors, and they keep the optimum unique.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from bcdse_opt.formulation.context import context_of
from bcdse_opt.options import HUBER_K


def add_weighted_least_squares(model: Any) -> None:
    model.objective = pyo.Objective(expr=sum(r**2 for r in model.residual.values()))


def add_weighted_least_absolute_value(model: Any) -> None:
    """sum |r|"""
    meters, squares = _meters_and_other_squares(model)
    _add_absolute_values(model, {name: model.residual[name] for name in meters})
    model.objective = pyo.Objective(expr=squares + sum(model.absolute.values()))


def add_huber(model: Any) -> None:
    """sum (r - outlier)^2 + 2 k |outlier|: r^2 up to k, and linear beyond it."""
    meters, squares = _meters_and_other_squares(model)
    model.outlier = pyo.Var(meters, initialize=0)
    _add_absolute_values(model, dict(model.outlier.items()))
    inliers = sum((model.residual[name] - model.outlier[name]) ** 2 for name in meters)
    model.objective = pyo.Objective(
        expr=squares + inliers + 2 * HUBER_K * sum(model.absolute.values())
    )


OBJECTIVES = {
    "wls": add_weighted_least_squares,
    "wlav": add_weighted_least_absolute_value,
    "huber": add_huber,
}


def _add_absolute_values(model: Any, x: dict[str, Any]) -> None:
    """absolute >= x and absolute >= -x, which the objective presses down to |x|."""
    model.absolute = pyo.Var(list(x), initialize={name: abs(x[name].value) + 1 for name in x})

    @model.Constraint(list(x), [1, -1])
    def absolute_bound(model: Any, name: str, sign: int) -> Any:
        return model.absolute[name] >= sign * x[name]


def _meters_and_other_squares(model: Any) -> tuple[list[str], Any]:
    meters = set(context_of(model).snapshot.table.id)
    squares = sum(r**2 for name, r in model.residual.items() if name not in meters)
    return [name for name in model.readings if name in meters], squares
