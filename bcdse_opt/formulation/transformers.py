"""The cores of transformers and regulators. A connection is only a choice of each coil's nodes."""

from __future__ import annotations

from pyomo.core.base.block import BlockData

from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.impedances import leakage
from bcdse_opt.formulation.parts import Coil
from bcdse_opt.formulation.phasor import Expr, Phasor, phasor_constraint, total
from bcdse_opt.formulation.variables import state_phasors


def turns(model: BlockData, coil: Coil) -> Expr:
    """n = n_0 (1 + step tap)"""
    return coil.turns * (1 + coil.step * model.tap[coil.tap]) if coil.tap else coil.turns


def add_transformers(model: BlockData) -> None:
    parts = context_of(model).parts
    V = I = state_phasors(model)

    def u(coil: Coil) -> Phasor:
        """Volts per turn."""
        return (V[coil.start] - V[coil.finish]) / turns(model, coil)

    def f(coil: Coil) -> Phasor:
        """Ampere-turns, less those that magnetise the core."""
        force = I[coil.state] * turns(model, coil)
        return force + -coil.magnetising * u(coil) if coil.magnetising else force

    @phasor_constraint(model, parts.cores)
    def ampere_turns(core: list[Coil]) -> Phasor:
        """sum_w f_w = 0"""
        return total(f(coil) for coil in core)

    @phasor_constraint(model, parts.secondary_coils)
    def volts_per_turn(coil: Coil) -> Phasor:
        """u_w - u_1 = sum_k Z_wk f_k"""
        return u(coil.core[0]) - u(coil) + total(f(k) * z for k, z in leakage(model, coil))
