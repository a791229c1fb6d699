"""One standardised residual for each meter, pseudo-measurement, set point and prior."""

from __future__ import annotations

from math import degrees, radians

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression

from bcdse_opt.arrays import Floats
from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.phasor import Expr, Phasor, total
from bcdse_opt.formulation.variables import state_phasors
from bcdse_opt.measurements.quantities import ANGLE, LINEAR, MAGNITUDE, REAL, SMOOTHING, Quantities


def add_residuals(model: BlockData) -> None:
    """h(x) + sigma r = value, in the reading's own unit. A reading not in use is deactivated."""
    snapshot = context_of(model).snapshot
    readings = snapshot.structure.readings
    quantities = readings.quantities
    rows = {readings.id[k]: k for k in np.flatnonzero(quantities.defined).tolist()}
    value = np.nan_to_num(snapshot.value)
    start = quantities.misfit(quantities.values(snapshot.start), value) / snapshot.sigma
    z = phasors_of(model, quantities)

    def each(numbers: Floats) -> dict[str, float]:
        return {name: float(numbers[k]) for name, k in rows.items()}

    model.readings = pyo.Set(initialize=list(rows), dimen=1)
    model.value = pyo.Param(model.readings, initialize=each(value), mutable=True)
    model.sigma = pyo.Param(model.readings, initialize=each(snapshot.sigma), mutable=True)
    model.residual = pyo.Var(model.readings, initialize=0)
    model.residual.set_values(each(start * snapshot.used))

    def measurement(name: str, k: int) -> EqualityExpression:
        value = model.value[name]
        h = reading(quantities.shape[k], z[k], value, float(SMOOTHING * quantities.unit[k]))
        return h + model.sigma[name] * model.residual[name] == value

    # Pyomo would keep a rule that is a function, and the model would not pickle.
    equations = {name: measurement(name, k) for name, k in rows.items()}
    model.measurement = pyo.Constraint(model.readings, rule=equations)
    for name, k in rows.items():
        if not snapshot.used[k]:
            model.measurement[name].deactivate()


def reading(shape: int, z: Phasor, value: Expr, smoothing: float) -> Expr:
    """What a meter shows of the phasor z: a voltage, a current or a complex power."""
    if shape == REAL:
        return z.real
    size = pyo.sqrt(z.squared() + smoothing**2)
    if shape == MAGNITUDE:
        return size
    # An angle is measured from the reading itself, so that it never wraps near the solution.
    w = z * Phasor(pyo.cos(radians(1) * value), -pyo.sin(radians(1) * value))
    if shape == ANGLE:
        return value + degrees(2) * pyo.atan(w.imag / (size + w.real))
    return value + degrees(1) * pyo.atan(w.imag * w.real / (w.real**2 + smoothing**2))


def phasors_of(model: BlockData, quantities: Quantities) -> list[Phasor]:
    """z = sum w x_a for a voltage or a current, and sum w V_a conj(I_b) for a power."""
    x = state_phasors(model)
    terms: list[list[Phasor]] = [[] for _ in range(len(quantities))]
    columns = (quantities.row, quantities.weight, quantities.a, quantities.b)
    for row, w, a, b in zip(*(column.tolist() for column in columns), strict=True):
        if b == LINEAR:
            terms[row].append(w * x[a])
        else:
            terms[row].append(w * Phasor(x[a].squared()) if a == b else w * x[a] * x[b].conjugate())
    return [total(row) for row in terms]
