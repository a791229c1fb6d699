"""Loads and generators."""

from collections.abc import Sequence
from math import isclose, sqrt
from typing import Literal, cast

import numpy as np

from bcdse_opt.devices.arguments import Name, branches_of, choice, lower, numbers
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import Generator, Load, VoltageResponse

Power = float | Sequence[float]
_EXPONENTS = {"impedance": 2.0, "current": 1.0, "power": 0.0}


def load(
    name: Name,
    bus: Name,
    *,
    kw: Power,
    kvar: Power | None = None,
    pf: Power | None = None,
    phases: str = "abc",
    connection: str = "wye",
    model: str | Sequence[float] = "power",
    branch_kv: float | None = None,
    connected_kva: float | None = None,
    kwh: float | None = None,
    customers: float | None = None,
) -> Load:
    """A load: one number is a total shared equally, and a sequence gives each branch its own.

    A delta on two phases is one branch between them. `pf` is negative when leading. `model` is
    constant "power", "current" or "impedance", or the three shares of a ZIP load, about
    `branch_kv`; only a power flow uses it.
    """
    who = f"load.{lower(name)}"
    branches = branches_of(who, phases, connection)
    return Load(
        lower(name),
        lower(bus),
        branches,
        *_powers(who, kw, kvar, pf, len(branches)),
        kv=branch_kv,
        response=_response(who, model),
        connected_kva=connected_kva,
        kwh=kwh,
        customers=customers,
    )


def generator(
    name: Name,
    bus: Name,
    *,
    kw: Power,
    kvar: Power | None = None,
    pf: Power | None = None,
    phases: str = "abc",
    connection: str = "wye",
    kind: str = "generator",
    rating_kva: float | None = None,
    kw_limits: tuple[float, float] | None = None,
    kvar_limits: tuple[float, float] | None = None,
    equal_currents: bool = False,
    hold_pu: float | None = None,
) -> Generator:
    """A "generator", "pvsystem" or "storage". Its powers are as a load's, but produced.

    The estimate respects the limits and `equal_currents`; a power flow holds `hold_pu`.
    """
    kind = choice(f"generator.{lower(name)}", "kind", kind, ("generator", "pvsystem", "storage"))
    who = f"{kind}.{lower(name)}"
    branches = branches_of(who, phases, connection)
    return Generator(
        lower(name),
        lower(bus),
        branches,
        *_powers(who, kw, kvar, pf, len(branches)),
        rating_kva=rating_kva,
        kw_limits=_limits(who, "kw_limits", kw_limits),
        kvar_limits=_limits(who, "kvar_limits", kvar_limits),
        equal_currents=equal_currents,
        hold_pu=hold_pu,
        kind=cast(Literal["generator", "pvsystem", "storage"], kind),
    )


def _powers(
    who: str, kw: Power, kvar: Power | None, pf: Power | None, count: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    active = _shared(who, "kw", kw, count)
    if pf is None:
        return active, _shared(who, "kvar", 0 if kvar is None else kvar, count)
    if kvar is not None:
        raise InputError(f"{who}: give kvar or pf, not both")
    factors = numbers(who, "pf", pf, count)
    if not all(0 < abs(factor) <= 1 for factor in factors):
        raise InputError(f"{who}: pf must lie between -1 and 1 and not be 0; it is {pf!r}")
    return active, tuple(p * sqrt(1 - f**2) / f for p, f in zip(active, factors, strict=True))


def _shared(who: str, argument: str, power: Power, count: int) -> tuple[float, ...]:
    values = numbers(who, argument, power, count)
    return values if np.ndim(power) else tuple(value / count for value in values)


def _limits(who: str, argument: str, limits: Sequence[float] | None) -> tuple[float, float] | None:
    if limits is None:
        return None
    if np.ndim(limits) == 0:
        raise InputError(f"{who}: {argument} must be a pair (lowest, highest)")
    low, high = numbers(who, argument, limits, 2)
    return low, high


def _response(who: str, model: str | Sequence[float]) -> VoltageResponse:
    terms: tuple[tuple[float, float], ...]
    if isinstance(model, str):
        terms = ((1.0, _EXPONENTS[choice(who, "model", model, _EXPONENTS)]),)
    else:
        shares = numbers(who, "model", model, 3)
        if not isclose(sum(shares), 1, abs_tol=1e-6):
            raise InputError(f"{who}: the ZIP shares sum to {sum(shares):g}, not to 1")
        terms = tuple(zip(shares, _EXPONENTS.values(), strict=True))
    return VoltageResponse(terms, terms)
