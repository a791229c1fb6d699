"""What the circuits tell of a compiled model, for ordering and scaling its matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bcdse_opt.backends.modelled.readings import ModelReadings
from bcdse_opt.backends.modelled.variables import Variables
from bcdse_opt.backends.solution import FACTOR_UNIT
from bcdse_opt.formulation.context import context_of
from bcdse_opt.solvers.compiled import Roles
from bcdse_opt.solvers.nlp import Nlp


def roles_of(
    nlp: Nlp, variables: Variables, snapshots: Sequence[ModelReadings], row_of: dict[int, int]
) -> Roles:
    """Each snapshot has buses of its own."""
    n, first, shared = len(variables.x), 0, []
    group, per_unit = np.full(n, -1), variables.is_state * 1.0
    limited, (residual, robust) = variables.is_state.copy(), np.zeros((2, n), bool)
    row_group, preference = np.full(len(row_of), -1), np.full(len(row_of), 2)
    for readings, column, taps in zip(snapshots, variables.columns, variables.taps, strict=True):
        block, held = readings.block, column >= 0
        context = context_of(block)
        circuit = context.snapshot.circuit
        group[column[held]] = first + np.repeat(circuit.fronts, 2)[held]
        per_unit[taps], factors = np.abs(circuit.taps.step), column[2 * circuit.factors.state]
        per_unit[factors], limited[factors] = FACTOR_UNIT, False
        currents = column[2 * len(circuit.nodes) : 2 * circuit.phasors]
        limited[currents[currents >= 0]] = False
        residual[readings.residual[readings.listed]] = True
        for name in ("absolute", "outlier"):
            robust[[nlp.column[id(v)] for v in getattr(block, name, {}).values()]] = True

        preference[readings.row[readings.listed]] = 0
        for (bus, phase, _), law in getattr(block, "kcl", {}).items():
            if (row := row_of.get(id(law))) is not None:
                row_group[row] = first + circuit.fronts[context.parts.nodes[bus, phase].state]
                preference[row] = 1
        shared.append(factors[circuit.factors.shared])
        first += int(circuit.fronts.max()) + 1
    border = np.concatenate(shared)
    return Roles(group, row_group, preference, per_unit, limited, residual, robust, border)
