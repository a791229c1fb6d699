"""The ranges of taps, and what a generator can do."""

from __future__ import annotations

from math import isfinite

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.residuals import phasors_of


def add_tap_ranges(model: BlockData) -> None:
    taps = context_of(model).snapshot.circuit.taps
    changers = zip(taps.names, taps.changers, strict=True)
    ranges = {name: pyo.inequality(x.low, model.tap[name], x.high) for name, x in changers}
    model.tap_range = pyo.Constraint(model.taps, rule=ranges)


def add_generator_limits(model: BlockData) -> None:
    """Total P and Q within their limits; and, where asked, |I_1|^2 = |I_k|^2."""
    limits = context_of(model).snapshot.structure.limits
    sums = phasors_of(model, limits.quantities)
    ranges, equalities = {}, {}
    for name, z, low, high in zip(
        limits.names, sums, limits.low.tolist(), limits.high.tolist(), strict=True
    ):
        if name[1] in ("p", "q"):
            ranges[name] = (
                low if isfinite(low) else None,
                z.real,
                high if isfinite(high) else None,
            )
        else:
            equalities[name] = z.real == 0
    model.generator_limit = pyo.Constraint(list(ranges), rule=ranges)
    model.equal_currents = pyo.Constraint(list(equalities), rule=equalities)
