"""The true loads, generation and source voltage of a simulation, drawn at random."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Complexes, Floats, total
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.powerflow.load_models import even_out
from bcdse_opt.studies.arguments import require_number
from bcdse_opt.studies.simulate.troubles import Troubles

# An invented weekday, as shares of the nominal load: a morning shoulder and an evening peak.
DAY_HOURS = (0, 3, 5, 8, 11, 15, 19, 21, 24)
DAY_LEVELS = (0.52, 0.43, 0.47, 0.76, 0.72, 0.70, 0.95, 0.84, 0.52)
LEVELS = (0.6, 0.9)  # of a lone snapshot
MEMORY_HOURS = 4.0  # a load above its share tends to stay there for about so long
RATIO_SPREAD_PCT, GENERATOR_SPREAD_PCT = 20.0, 45.0
DISTRICTS, UNBALANCE = 6, 0.1


@dataclass(frozen=True)
class Variation:
    """How far the truth lies from the feeder's values. A percentage is three sigma."""

    vary: bool = True
    load_scale: float = 1.0
    load_spread_pct: float = 55.0
    source_spread_pct: float = 2.5

    def __post_init__(self) -> None:
        for name in ("load_scale", "load_spread_pct", "source_spread_pct"):
            require_number(name, getattr(self, name))


def conditions(
    circuit: Circuit,
    variation: Variation,
    rng: np.random.Generator,
    hours: Floats,
    troubles: Troubles | None = None,
) -> Iterator[tuple[Complexes, Floats]]:
    """Each injection's power and each source's factor, at these hours.

    Where the hour is NaN, the snapshot has no time of day and owes nothing to the one before.
    """
    injections, network = circuit.injections, circuit.network
    is_load, count = injections.sign > 0, len(injections.sign)
    nominal = injections.nominal * np.where(is_load, variation.load_scale, 1)
    solar_kw, stolen = (troubles.solar, troubles.stolen) if troubles else (0.0, 0.0)
    if not variation.vary:
        power = even_out(circuit, nominal) - solar_kw + stolen
        yield from [(power, np.ones(len(network.sources)))] * len(hours)
        return
    solar = np.array([circuit.elements[k].kind == "pvsystem" for k in injections.element], bool)
    # The phases of a load vary each on its own, and those of a generator together.
    draw = np.where(
        is_load, np.arange(count), np.searchsorted(injections.element, injections.element)
    )
    size_sigma = np.where(is_load, variation.load_spread_pct, GENERATOR_SPREAD_PCT) / 300
    ratio_sigma = is_load * min(RATIO_SPREAD_PCT, variation.load_spread_pct) / 300
    low, high = _output_range(circuit)

    scattered = troubles is not None and "loads" in troubles.names
    habit, spread = _habits(circuit, rng) if scattered else (1.0, 0.0)
    memories = np.nan_to_num(np.exp(-np.diff(hours, prepend=np.nan) / MEMORY_HOURS))
    normal = np.zeros(2 * count + len(network.sources))
    for hour, memory in zip(hours, memories, strict=True):
        normal = memory * normal + np.sqrt(1 - memory**2) * rng.standard_normal(len(normal))
        size, ratio, source = np.split(normal, [count, 2 * count])
        if np.isnan(hour):
            level, sun = rng.uniform(*LEVELS), 1.0
        else:
            level = float(np.interp(hour % 24, DAY_HOURS, DAY_LEVELS))
            sun = max(0.0, np.sin(np.pi * (hour % 24 - 6) / 12))
        factor = np.maximum(1 + size_sigma * size[draw], 0.1)
        if scattered:
            together = size[np.searchsorted(injections.element, injections.element)]
            own = habit * np.exp(spread * together - spread**2 / 2 + UNBALANCE * size)
            factor = np.where(is_load, own, factor)
        factor *= np.where(is_load, level, np.where(solar, sun, 1))
        power = nominal.real + 1j * nominal.imag * (1 + ratio_sigma * ratio)
        power = even_out(circuit, power * factor.clip(low, high))
        yield power - sun * solar_kw + stolen, 1 + variation.source_spread_pct / 300 * source


def _habits(circuit: Circuit, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each load's lasting size against its nominal one, and the log sigma of its wandering."""
    element, count = circuit.injections.element, len(circuit.elements)
    kw = total(element, circuit.injections.nominal.real.clip(0), count) * circuit.base_kva
    district = DISTRICTS * circuit.nodes.bus[circuit.injections.start] // len(circuit.buses)
    size = rng.lognormal(-0.03, 0.25, count)[element] * rng.lognormal(0, 0.2, DISTRICTS)[district]
    return size, (0.15 + 0.6 / np.sqrt(1 + kw / 3))[element]


def _output_range(circuit: Circuit) -> tuple[Floats, Floats]:
    """The factors on each injection between which a generator keeps to its limits and rating."""
    injections, generators = circuit.injections, circuit.network.generators
    produced = -total(injections.element, injections.nominal, len(circuit.elements))
    low, high = np.zeros(len(produced)), np.full(len(produced), np.inf)
    for k, generator in enumerate(generators, len(produced) - len(generators)):
        kva = produced[k] * circuit.base_kva
        rating = generator.rating_kva
        for nominal, limits in (
            (kva.real, generator.kw_limits),
            (kva.imag, None if generator.hold_pu else generator.kvar_limits),
            (abs(kva), (0.0, max(rating, abs(kva))) if rating else None),
        ):
            if limits and nominal:
                least, most = sorted(np.divide(limits, nominal))
                low[k], high[k] = max(low[k], least), min(high[k], most)
    return low[injections.element], high[injections.element]
