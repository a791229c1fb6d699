"""What a model remembers of the feeder and meters that it was built from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bcdse_opt.errors import InputError
from bcdse_opt.formulation.parts import Parts
from bcdse_opt.problem.snapshot import Snapshot


@dataclass(frozen=True, eq=False, repr=False)
class Context:
    """It holds no Pyomo object, so a clone of the model shares it."""

    snapshot: Snapshot
    parts: Parts
    origin: Any  # the estimator and the search that posed the snapshot, for `solve`

    def __deepcopy__(self, memo: Any) -> Context:
        return self


def context_of(model: Any) -> Context:
    context = getattr(model, "_context", None)
    if not isinstance(context, Context):
        raise InputError(f"expected a model from build_model, not a {type(model).__name__}")
    return context
