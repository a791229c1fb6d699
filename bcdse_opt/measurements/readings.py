"""The rows of the least-squares problem: the meters first, then what is assumed."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bcdse_opt.arrays import Ints, Labels, labels
from bcdse_opt.measurements import quantities
from bcdse_opt.measurements.quantities import Quantities

ORIGINS = ("meter", "pseudo", "set point", "prior")
METER, PSEUDO, SET_POINT, PRIOR = range(len(ORIGINS))


@dataclass(frozen=True)
class Readings:
    """What each row reads and how tables name it. Its value and sigma belong to a snapshot."""

    quantities: Quantities
    origin: Ints
    id: Labels
    kind: Labels
    element: Labels
    terminal: Ints
    phase: Labels

    def __len__(self) -> int:
        return len(self.origin)


def assumed(
    quantities: Quantities, origin: int, kind: Any, element: Any, phase: Any = ""
) -> Readings:
    """Rows that no meter gave, with ids such as `load.671:ab:p`."""
    count = len(quantities)
    kind, element, phase = (np.broadcast_to(labels(x), count) for x in (kind, element, phase))
    ids = np.where(phase == "", element, element + ":" + phase) + ":" + kind
    if len(set(ids)) < count:  # two branches of one device on the same nodes
        seen: dict[str, int] = {}
        for k, name in enumerate(ids):
            seen[name] = seen.get(name, 0) + 1
            ids[k] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    ids = ORIGINS[origin].replace(" ", "_") + ":" + ids
    return Readings(
        quantities, np.full(count, origin), ids, kind, element, np.ones(count, int), phase
    )


def concatenate(*parts: Readings) -> Readings:
    columns = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(Readings)[1:]
    }
    return Readings(quantities.concatenate(*(part.quantities for part in parts)), **columns)
