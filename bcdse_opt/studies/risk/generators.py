"""The generators in service, as arrays in per unit: their range, their errors and their Q."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Complexes, Floats, Labels
from bcdse_opt.errors import InputError, listing, nearest
from bcdse_opt.measurements.quantities import MAGNITUDE, Quantities, Terms
from bcdse_opt.network.elements import Generator, key
from bcdse_opt.powerflow.newton import Newton
from bcdse_opt.studies.risk.forecast import Forecast, clipped_moments

CAPABILITY = (-0.35, 0.4)  # Q over rating where the feeder gives no limits (Buire 2018, 1.4.3)


@dataclass(frozen=True)
class Generators:
    devices: tuple[Generator, ...]
    names: Labels
    shares: sparse.csr_array  # injections by generators: how a change of power is divided
    sensors: Quantities  # each injection's voltage over its rated one; `@ shares` averages them
    rating: Floats
    kva: Floats  # bounds P and Q together; infinite where the feeder gives none
    p: Floats  # the forecast, produced
    q: Floats
    p_range: Floats  # two rows: lowest and highest
    q_range: Floats
    sigma: Floats
    is_wind: Bools
    correlation: float
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def mean_p(self) -> Floats:
        return clipped_moments(self.p, self.sigma, *self.p_range)[0]

    def outputs(self, weather: Floats, own: Floats | float) -> Floats:
        """P from standard normal numbers: a pair for sun and wind, and one for each generator."""
        common = weather[..., self.is_wind.astype(int)]
        error = np.sqrt(self.correlation) * common + np.sqrt(1 - self.correlation) * own
        return np.clip(self.p + self.sigma * error, *self.p_range)

    def capability(self, p: Floats) -> tuple[Floats, Floats]:
        """The least and the most Q at this output. Active power comes first."""
        room = np.sqrt((self.kva**2 - p**2).clip(0))
        return np.maximum(self.q_range[0], -room), np.minimum(self.q_range[1], room)


def find_generators(
    newton: Newton, power: Complexes, forecast: Forecast, capability: tuple[float, float]
) -> Generators:
    """`power` is what each injection consumes in the forecast."""
    circuit, injections = newton.circuit, newton.circuit.injections
    mine = np.flatnonzero((injections.sign < 0) & circuit.live[circuit.injection_states])
    element, which, count = np.unique(injections.element[mine], False, True, True)
    shares = sparse.csr_array((1 / count[which], (mine, which)), (len(power), len(element)))
    terms = Terms(circuit)
    terms.add(mine, 1 / newton.loads.rated[mine], injections.start[mine])
    terms.add(mine, -1 / newton.loads.rated[mine], injections.finish[mine])

    every = circuit.network.generators
    devices = tuple(every[k - len(circuit.elements) + len(every)] for k in element)
    names, base = circuit.names[element], circuit.base_kva
    made = -power @ shares.sign()
    stated = np.array([d.rating_kva or (d.kw_limits or (0, 0))[1] for d in devices], float)
    stated[~np.isfinite(stated)] = 0
    rating = np.where(stated > 0, stated, [abs(sum(d.kw)) for d in devices]) / base
    p_range = _ranges([d.kw_limits for d in devices], base, np.outer((0, 1), rating))
    q_range = _ranges([d.kvar_limits for d in devices], base, np.outer(capability, rating))

    is_wind = np.isin(names, _named(every, "wind", forecast.wind))
    is_pv = np.isin(names, _named(every, "pv", forecast.pv))
    if (is_wind & is_pv).any():
        raise InputError(f"{listing(names[is_wind & is_pv])} is named as both pv and wind")
    is_pv |= np.array([d.kind == "pvsystem" for d in devices], bool) & ~is_wind
    daylight = is_pv & (made.real > 0)
    sigma = rating * (daylight * forecast.pv_pct + is_wind * forecast.wind_pct) / 100
    matters = {
        "no forecast error, unless named as pv or wind": ~is_pv & ~is_wind,
        "no rating is given, so the nominal kW stands for it": stated == 0,
    }
    return Generators(
        devices=devices,
        names=names,
        shares=shares,
        sensors=terms.finish(np.full(len(power), MAGNITUDE)),
        rating=rating,
        kva=np.array([d.rating_kva or np.inf for d in devices], float) / base,
        p=made.real,
        q=made.imag,
        p_range=np.array([np.minimum(p_range[0], made.real), np.maximum(p_range[1], made.real)]),
        q_range=q_range,
        sigma=sigma,
        is_wind=is_wind,
        correlation=forecast.correlation,
        notes=tuple(f"{listing(names[of])}: {text}" for text, of in matters.items() if of.any()),
    )


def _ranges(given: list[tuple[float, float] | None], base: float, otherwise: Floats) -> Floats:
    limits = np.array([pair or (np.nan, np.nan) for pair in given], float).reshape(-1, 2).T
    return np.where(np.isnan(limits), otherwise, limits / base)


def _named(generators: Sequence[Generator], option: str, asked: str | Sequence[str]) -> list[str]:
    known = {name: key(g) for g in generators for name in (g.name, key(g))}
    wanted = asked.split(",") if isinstance(asked, str) else asked
    wanted = [name for name in (str(x).strip().lower() for x in wanted) if name]
    for name in wanted:
        if name not in known:
            raise InputError(f"{option}: no generator is named '{name}'{nearest(name, known)}")
    return [known[name] for name in wanted]
