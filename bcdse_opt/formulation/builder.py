"""The model's table of contents. docs/formulation.md gives each equation beside its name."""

from __future__ import annotations

import pyomo.environ as pyo

from bcdse_opt.collector import no_collection
from bcdse_opt.formulation.context import Context
from bcdse_opt.formulation.expressions import add_engineering_expressions
from bcdse_opt.formulation.kirchhoff import add_kirchhoff_current_law, add_loops, add_voltage_drops
from bcdse_opt.formulation.limits import add_generator_limits, add_tap_ranges
from bcdse_opt.formulation.objectives import add_objective
from bcdse_opt.formulation.parts import circuit_parts
from bcdse_opt.formulation.residuals import add_residuals
from bcdse_opt.formulation.transformers import add_transformers
from bcdse_opt.formulation.variables import (
    add_currents,
    add_factors,
    add_sources,
    add_taps,
    add_voltages,
)
from bcdse_opt.problem.snapshot import Snapshot


def model_of(snapshot: Snapshot, origin: object = None, editable: bool = True) -> pyo.ConcreteModel:
    with no_collection():
        model = pyo.ConcreteModel(snapshot.circuit.network.name)
        model._context = Context(snapshot, circuit_parts(snapshot.circuit), origin)
        add_currents(model)
        add_voltages(model)
        add_taps(model)
        add_sources(model)
        add_factors(model)
        add_kirchhoff_current_law(model)
        add_voltage_drops(model)
        add_loops(model)
        add_transformers(model)
        add_tap_ranges(model)
        add_generator_limits(model)
        add_residuals(model)
        add_objective(model)
        if editable:
            add_engineering_expressions(model)
    return model
