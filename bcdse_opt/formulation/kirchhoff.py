"""Kirchhoff's two laws. No impedance is inverted, so a switch may have none."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.impedances import drop
from bcdse_opt.formulation.parts import Conductor, Node
from bcdse_opt.formulation.phasor import Phasor, phasor_constraint, total
from bcdse_opt.formulation.variables import source_voltage, state_phasors


def add_kirchhoff_current_law(model: BlockData) -> None:
    context = context_of(model)
    circuit, V = context.snapshot.circuit, state_phasors(model)
    I = V
    banks = circuit.names[circuit.first_bank : circuit.first_injector]
    states = dict(zip(banks, context.snapshot.closed * 1.0, strict=True))
    model.closed = pyo.Param(list(banks), initialize=states, mutable=True)

    @phasor_constraint(model, context.parts.nodes)
    def kcl(node: Node) -> Phasor:
        """sum I_leaving - sum I_entering + sum_m Y_nm V_m = 0"""
        return total(
            [I[k] for k in node.leaving]
            + [-I[k] for k in node.entering]
            + [y * V[m] * model.closed[bank] if bank else y * V[m] for m, y, bank in node.shunts]
        )


def add_voltage_drops(model: BlockData) -> None:
    @phasor_constraint(model, context_of(model).parts.tree_conductors)
    def voltage_drop(k: Conductor) -> Phasor:
        """On a spanning forest: V_from - V_to + E = f sum_j Z_kj I_j"""
        return ohms_law(model, k)


def add_loops(model: BlockData) -> None:
    @phasor_constraint(model, context_of(model).parts.loop_conductors)
    def loop(k: Conductor) -> Phasor:
        """On each other conductor, where it says that the drops round a loop sum to zero."""
        return ohms_law(model, k)


def ohms_law(model: BlockData, k: Conductor) -> Phasor:
    V = state_phasors(model)
    rise = [source_voltage(model, *k.source)] if k.source else []
    ZI = drop(model, k) * model.line_factor[k.doubted] if k.doubted else drop(model, k)
    return total([V[k.start], -V[k.finish], *rise]) - ZI
