"""What the circuit tells of a compiled model, for ordering and scaling its matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from bcdse_opt.backends.modelled.readings import ModelReadings
from bcdse_opt.backends.modelled.variables import Variables
from bcdse_opt.backends.solution import FACTOR_UNIT
from bcdse_opt.formulation.context import context_of
from bcdse_opt.solvers.compiled import Roles
from bcdse_opt.solvers.nlp import Nlp


def roles_of(
    model: Any, nlp: Nlp, variables: Variables, readings: ModelReadings, row_of: dict[int, int]
) -> Roles:
    context, column, n = context_of(model), variables.column, len(variables.x)
    circuit, held = context.snapshot.circuit, column >= 0
    group, per_unit = np.full(n, -1), variables.is_state * 1.0
    group[column[held]] = np.repeat(circuit.group, 2)[held]
    per_unit[variables.taps] = np.abs(circuit.taps.step)
    limited, factors = per_unit > 0, column[2 * circuit.factors.state]
    per_unit[factors], limited[factors] = FACTOR_UNIT, False
    currents = column[2 * len(circuit.nodes) : 2 * circuit.phasors]
    limited[currents[currents >= 0]] = False
    residual, robust = np.zeros((2, n), bool)
    residual[readings.residual[readings.listed]] = True
    for name in ("absolute", "outlier"):
        robust[[nlp.column[id(v)] for v in getattr(model, name, {}).values()]] = True

    row_group, preference = np.full(len(row_of), -1), np.full(len(row_of), 2)
    preference[readings.row[readings.listed]] = 0
    for (bus, phase, _), law in getattr(model, "kcl", {}).items():
        if (row := row_of.get(id(law))) is not None:
            row_group[row] = circuit.group[context.parts.nodes[bus, phase].state]
            preference[row] = 1
    return Roles(
        group,
        row_group,
        preference,
        per_unit,
        limited,
        residual,
        robust,
        factors[circuit.factors.shared],
    )
