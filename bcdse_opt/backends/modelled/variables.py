"""A model's variables as arrays, and which of them are the circuit's state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.errors import InputError, listing
from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.variables import state_phasors
from bcdse_opt.solvers.nlp import Nlp


@dataclass(frozen=True, eq=False)
class Variables:
    x: Floats  # the model's own values
    fixed: Bools
    pinned: Bools  # fixed by the modeller
    low: Floats
    high: Floats
    column: Ints  # of each real and imaginary part of the state; or -1
    is_state: Bools
    taps: Ints


def read_variables(model: Any, nlp: Nlp) -> Variables:
    variables, n = nlp.variables, len(nlp.variables)
    _refuse_unusable(variables)
    built = context_of(model).snapshot
    circuit = built.circuit
    parts = (part for z in state_phasors(model) for part in (z.real, z.imag))
    column = np.array([nlp.column.get(id(part), -1) for part in parts])
    is_state = np.zeros(n, bool)
    is_state[column[column >= 0]] = True

    fixed = np.fromiter((v.fixed for v in variables), bool, n)
    held = ~circuit.live
    held[built.structure.held] = True
    held[circuit.taps.state] = ~np.isnan(built.fixed_taps)
    bounds = np.array([v.bounds for v in variables], float).reshape(n, 2)
    low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
    # A variable with no value starts at zero, or as near to it as its bounds allow.
    x = np.array([v.value for v in variables], float)
    return Variables(
        x=np.where(np.isnan(x), np.clip(0, low, high), x),
        fixed=fixed,
        pinned=fixed & ~np.isin(np.arange(n), column[::2][held]),
        low=low,
        high=high,
        column=column,
        is_state=is_state,
        taps=column[2 * circuit.taps.state],
    )


def _refuse_unusable(variables: list[Any]) -> None:
    whole = [v for v in variables if v.domain is not pyo.Reals and not v.is_continuous()]
    if names := [v.name for v in whole if not v.fixed]:
        raise InputError(
            f"{listing(names)} must be continuous or fixed; taps='integer' makes the taps whole"
        )
    if names := [v.name for v in variables if v.fixed and v.value is None]:
        raise InputError(f"{listing(names)} is fixed, but has no value")
