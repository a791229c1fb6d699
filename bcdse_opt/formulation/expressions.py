"""Expressions in engineering units, for writing constraints. The model itself uses none."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.residuals import phasors_of
from bcdse_opt.formulation.variables import state_phasors
from bcdse_opt.measurements.quantities import Terms


def add_engineering_expressions(model: BlockData) -> None:
    """`v_pu[bus, phase]`; `p_kw` and `q_kvar` of each load (consumed) and generator (produced)."""
    context = context_of(model)
    circuit, V = context.snapshot.circuit, state_phasors(model)
    rebase = (circuit.nodes.volts / circuit.nodes.shown_volts).tolist()
    sizes = {key: rebase[n.state] * abs(V[n.state]) for key, n in context.parts.nodes.items()}
    model.v_pu = pyo.Expression(model.nodes, rule=sizes)

    names, element = circuit.names[circuit.first_injector :], circuit.injections.element
    terms = Terms(circuit)
    terms.branch_power(element - circuit.first_injector, np.arange(len(element)))
    power = dict(
        zip(names, phasors_of(model, terms.finish(np.zeros(len(names), int))), strict=True)
    )
    model.devices = pyo.Set(initialize=list(names), dimen=1)
    model.p_kw = pyo.Expression(model.devices, rule={name: s.real for name, s in power.items()})
    model.q_kvar = pyo.Expression(model.devices, rule={name: s.imag for name, s in power.items()})
