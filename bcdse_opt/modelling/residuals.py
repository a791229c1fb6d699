"""A model's readings: listing them, adding one, and changing one's equation or its loss."""

from __future__ import annotations

from math import isfinite

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.numvalue import NumericValue

from bcdse_opt.arrays import Labels, labels
from bcdse_opt.backends.modelled.added import Added, added_readings
from bcdse_opt.backends.modelled.readings import readings_of
from bcdse_opt.backends.modelled.traces import traces_of
from bcdse_opt.errors import InputError, nearest
from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.objectives import LOSSES
from bcdse_opt.formulation.phasor import Expr, Phasor
from bcdse_opt.measurements.readings import ORIGINS


def readings(model: BlockData) -> pd.DataFrame:
    """A row for each of `model.readings`, indexed by id.

    The columns are `origin` (meter, pseudo, set point or prior), `kind`, `element`, `terminal`,
    `phase`, `value`, `sigma`, `residual`, `active`, the `ratio` of a pseudo-measurement of
    `Q - ratio * P`, and the `status` that the last solve gave it. A power factor is held as its
    angle, in degrees. The `residual` of a rejected reading is its misfit, in sigmas.
    """
    structure, rows = context_of(model).snapshot.structure, readings_of(model)
    pseudo, ratio = structure.pseudo, np.full(len(rows), np.nan)
    ratio[structure.pseudo_rows[pseudo.row]] = 0.0 - pseudo.weight.real
    columns = {name: getattr(rows, name) for name in ("kind", "element", "terminal", "phase")}
    table = pd.DataFrame(
        {"origin": labels(ORIGINS)[rows.origin], **columns}, pd.Index(rows.id, name="id")
    )
    listed = [name in model.measurement for name in rows.id]
    ids, traces = rows.id[listed], traces_of(model)
    return table[listed].assign(
        value=[model.value[name].value for name in ids],
        sigma=[model.sigma[name].value for name in ids],
        residual=[traces.misfit.get(name, model.residual[name].value) for name in ids],
        active=[model.measurement[name].active for name in ids],
        ratio=np.where(rows.kind == "q_ratio", ratio, np.nan)[listed],
        status=[traces.status.get(name, "") for name in ids],
    )


def add_reading(
    model: BlockData,
    id: str,
    expression: NumericValue,
    value: Expr,
    sigma: Expr,
    *,
    origin: str = "meter",
    kind: str = "custom",
    element: str = "",
    terminal: int = 1,
    phase: str = "",
) -> None:
    """Add `expression + sigma * residual[id] == value`, and that residual's loss to the objective.

    The reading then stands in the residual table and the bad-data analysis like any other. A
    "meter" takes the model's robust loss, if it has one, and is rejected if it lies. A "pseudo" or
    a "prior" is an assumption: it stays squared, and is loosened if the meters refute it.

    `value` and `sigma` are numbers, or expressions in `model.value` and `model.sigma`, which are
    worked out anew for each snapshot. The other arguments only label the residual table.
    """
    snapshot = context_of(model).snapshot
    if not isinstance(id, str) or not id:
        raise InputError(f"a reading's id is text, not {id!r}")
    if id in model.readings or id in _ids_without_equation(model):
        raise InputError(f"the model already has a reading '{id}'")
    if origin not in ("meter", "pseudo", "prior"):
        raise InputError(f"reading {id}: origin={origin!r}: choose from meter, pseudo, prior")
    now = _present_value(id, expression)
    first = _number(id, "value", value), _number(id, "sigma", sigma)
    if not first[1] > 0:
        raise InputError(f"reading {id}: its sigma must be positive, not {first[1]}")
    objectives = _objectives(model)
    if len(objectives) != 1:
        raise InputError(f"reading {id}: the model needs one active objective to add it to")

    model.readings.add(id)
    model.value[id], model.sigma[id] = first
    model.residual[id] = 0.0 if now is None else (first[0] - now) / first[1]
    model.measurement[id] = _equation(model, id, expression)
    loss = LOSSES[snapshot.structure.options.objective if origin == "meter" else "wls"]
    model.loss[id] = loss(model, id)
    objectives[0].expr += int(objectives[0].sense) * model.loss[id]
    value, sigma = (
        number if pyo.is_constant(given) else given
        for given, number in zip((value, sigma), first, strict=True)
    )
    added_readings(model)[id] = Added(
        ORIGINS.index(origin), kind, element, terminal, phase, value, sigma, first
    )


def replace_reading(model: BlockData, id: str, expression: NumericValue) -> None:
    """Make a reading one of `expression`. It keeps its value, sigma and loss."""
    id = _known(model, id)
    _present_value(id, expression)
    model.measurement[id].set_value(_equation(model, id, expression))


def set_loss(model: BlockData, id: str, expression: Expr) -> None:
    """Replace a reading's term in the objective, which is `residual[id] ** 2` under least squares.

    Write -2 log likelihood, up to a constant: the sigmas and the chi-square test take it as such.
    """
    id = _known(model, id)
    if not any(x is model.component("objective") for x in _objectives(model)):
        raise InputError(f"reading {id}: its loss is part of `objective`, which is not active")
    model.loss[id] = expression
    for sign in (1, -1):  # the helpers of a robust loss would be left with nothing to hold them
        if (id, sign) in getattr(model, "absolute_bound", ()):
            model.absolute_bound[id, sign].deactivate()


def _objectives(model: BlockData) -> list[ObjectiveData]:
    """The active ones. That of a snapshot in a series is inactive, as a term of the whole's."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    within = model.parent_block() is not None and model.component("objective") is not None
    return active or ([model.objective] if within else [])


def _equation(model: BlockData, id: str, expression: NumericValue) -> EqualityExpression:
    return expression + model.sigma[id] * model.residual[id] == model.value[id]


def _known(model: BlockData, id: str) -> str:
    if id in model.readings:
        return id
    if id in _ids_without_equation(model):
        raise InputError(f"reading '{id}' has no equation: it is a status, or its place is dead")
    folded = {name.lower(): name for name in model.readings}
    if str(id).lower() not in folded:
        raise InputError(f"the model has no reading '{id}'{nearest(str(id), model.readings)}")
    return folded[str(id).lower()]


def _ids_without_equation(model: BlockData) -> Labels:
    own = context_of(model).snapshot.structure.readings
    return own.id[~own.quantities.defined]


def _present_value(id: str, expression: NumericValue) -> float | None:
    """None while a variable in it has no value."""
    context = f"reading {id}: its expression"
    if isinstance(expression, Phasor):
        raise InputError(f"{context} is a phasor: take its .real, its .imag or its abs()")
    if not (pyo.is_potentially_variable(expression) and expression.is_numeric_type()):
        raise InputError(f"{context} must be a real function of the model's variables")
    try:
        now = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return None
    return now if isinstance(now, int | float) and isfinite(now) else None


def _number(id: str, what: str, given: Expr) -> float:
    try:
        if not pyo.is_potentially_variable(given) and isfinite(number := float(pyo.value(given))):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"reading {id}: its {what} must be a finite number, not {given}")
