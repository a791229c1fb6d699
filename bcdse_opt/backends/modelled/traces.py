"""The numbers and flags that a solve leaves in a model, and the next one takes back."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData


@dataclass
class Traces:
    """By the readings' ids, so that a clone or a pickle of the model has them too."""

    numbers: list[tuple[str, str, float, float]] = field(default_factory=list)  # own, then solved
    switched: list[str] = field(default_factory=list)
    status: dict[str, str] = field(default_factory=dict)
    misfit: dict[str, float] = field(default_factory=dict)  # in sigmas, of those set aside


class Switched(ConstraintData):
    """A measurement that a solve turned off or on.

    Deactivating a rejected reading changes no flag, so only the call shows that it is to stay out.
    """

    __slots__ = ()

    def activate(self) -> None:
        self.__class__ = ConstraintData
        self.activate()

    def deactivate(self) -> None:
        self.__class__ = ConstraintData
        self.deactivate()


def traces_of(block: BlockData) -> Traces:
    return getattr(block, "_traces", None) or Traces()


def switch(constraint: ConstraintData) -> None:
    (constraint.deactivate if constraint.active else constraint.activate)()


def take_back(block: BlockData) -> None:
    """Undo what the last solve changed, but for what a modeller has set since."""
    traces, block._traces = traces_of(block), None
    for family, name, own, solved in traces.numbers:
        parameters = block.component(family)
        if name in parameters and parameters[name].value == solved:
            parameters[name].set_value(own)
    for name in traces.switched:
        if name in block.measurement and type(block.measurement[name]) is Switched:
            switch(block.measurement[name])
