"""What a model remembers of the readings that a modeller added to it."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo.core.base.block import BlockData

from bcdse_opt.formulation.phasor import Expr


@dataclass(frozen=True, eq=False)
class Added:
    """`value` and `sigma` are numbers, or expressions in the model's parameters."""

    origin: int
    kind: str
    element: str
    terminal: int
    phase: str
    value: Expr
    sigma: Expr
    first: tuple[float, float]  # what they came to when the reading was added


def added_readings(model: BlockData) -> dict[str, Added]:
    """By id. A clone of the model has its own."""
    if not hasattr(model, "_added"):
        model._added = {}
    return model._added
