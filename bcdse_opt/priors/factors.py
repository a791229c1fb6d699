"""The unknowns that priors add to the circuit's state: shared causes, and doubted impedances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Ints, Labels, labels
from bcdse_opt.measurements.quantities import Terms
from bcdse_opt.measurements.readings import PRIOR, assumed
from bcdse_opt.network import topology
from bcdse_opt.network.changes import is_switch
from bcdse_opt.network.circuit import Circuit, Factors
from bcdse_opt.options import Options
from bcdse_opt.priors import numbers
from bcdse_opt.priors.equipment import Assumptions

LEVEL, DISTRICT, DEVICE, SUN = "level_shift", "district_shift", "device_shift", "sun_shift"
LINE_TYPE, LINE = "line_type_factor", "line_factor"
FAMILIES = (LEVEL, DISTRICT, DEVICE, SUN, LINE_TYPE, LINE)

DISTRICT_LOADS, MOST_DISTRICTS = 10, 12
MOST_TYPES = 48  # each shared unknown widens the factorisation; rarer types share nothing
UNTYPED = "untyped"


@dataclass(frozen=True)
class Causes:
    """The states that each injection or line shares with others; -1 where it has none."""

    district: Ints
    device: Ints
    sun: Ints
    line_type: Ints  # of each state in `LINE`


def with_factors(circuit: Circuit, options: Options) -> tuple[Circuit, Causes]:
    """The circuit with its state lengthened. A shift starts at 0, and a factor at 1."""
    injections, none = circuit.injections, np.zeros(0, int)
    element, field = injections.element, options.priors == "field"
    is_load = (injections.sign > 0) & field
    sunlit = np.array([g.kind == "pvsystem" for g in circuit.network.generators], bool)
    solar = np.zeros(len(element), bool)
    solar[injections.sign < 0] = sunlit[element[injections.sign < 0] - len(circuit.elements)]
    solar &= field and options.generator_error_pct is None
    # A stated accuracy is that of each branch, on its own.
    together = np.where(
        injections.sign > 0, options.load_error_pct is None, options.generator_error_pct is None
    )
    together &= field & (np.bincount(element)[element] > 1)
    devices, device = np.unique(element[together], return_inverse=True)
    district = _districts(circuit, np.flatnonzero(is_load))
    lines = doubted_lines(circuit) if options.records == "doubt" else none
    types, line_type = _line_types(circuit, lines)

    names = {
        LEVEL: labels(["p", "q"] * bool(is_load.any())),
        DISTRICT: labels([str(k + 1) for k in range(district.max(initial=-1) + 1)]),
        DEVICE: circuit.names[devices],
        SUN: labels(["sun"] * bool(solar.any())),
        LINE_TYPE: types,
        LINE: circuit.names[lines],
    }
    family = np.repeat(labels(FAMILIES), [len(names[x]) for x in FAMILIES])
    first = dict(
        zip(FAMILIES, circuit.size + np.cumsum([0, *map(len, names.values())]), strict=False)
    )
    of_element, home = np.full(len(circuit.elements), -1), np.zeros(len(circuit.elements), int)
    of_element[lines] = first[LINE] + np.arange(len(lines))
    home[circuit.owner] = circuit.group[len(circuit.nodes) : circuit.phasors]
    group = np.zeros(len(family), int)
    group[family == DEVICE], group[family == LINE] = home[devices], home[lines]
    factors = Factors(
        first=circuit.size,
        family=family,
        name=np.concatenate(list(names.values())),
        shared=(family != DEVICE) & (family != LINE),
        on_impedance=of_element[circuit.owner[: circuit.coils.first]],
    )

    shares = np.full((3, len(element)), -1)
    shares[0, is_load], shares[1, together] = first[DISTRICT] + district, first[DEVICE] + device
    shares[2, solar] = first[SUN]
    causes = Causes(
        shares[0], shares[1], shares[2], np.where(line_type < 0, -1, first[LINE_TYPE] + line_type)
    )
    return lengthened(circuit, factors, group, np.isin(family, (LINE_TYPE, LINE)) * 1.0), causes


def lengthened(circuit: Circuit, factors: Factors, group: Ints, start: np.ndarray) -> Circuit:
    forms = circuit.ports.current
    wider = (forms.shape[0], circuit.size + len(group))
    current = sparse.csr_array((forms.data, forms.indices, forms.indptr), shape=wider)
    return replace(
        circuit,
        factors=factors,
        live=np.r_[circuit.live, np.ones(len(group), bool)],
        group=np.r_[circuit.group, group],
        nominal=np.r_[circuit.nominal, start],
        ports=replace(circuit.ports, current=current),
    )


def impedance_priors(circuit: Circuit, causes: Causes, sigmas: Mapping[str, float]) -> Assumptions:
    """A type's factor is near 1, and a line's near its type's. `sigmas` are a calibration's."""
    factors, terms = circuit.factors, Terms(circuit)
    types, lines = factors.states(LINE_TYPE), factors.states(LINE)
    state, typed = np.r_[types, lines], causes.line_type >= 0
    terms.add(np.arange(len(state)), 1.0, state)
    terms.add(len(types) + np.flatnonzero(typed), -1.0, causes.line_type[typed])
    names = factors.name[state - factors.first]
    kind = factors.family[state - factors.first]
    readings = assumed(terms.finish(np.zeros(len(state), int)), PRIOR, kind, names)
    alone = np.hypot(numbers.LINE_SIGMA, numbers.TYPE_SIGMA)
    sigma = np.r_[
        np.full(len(types), numbers.TYPE_SIGMA), np.where(typed, numbers.LINE_SIGMA, alone)
    ]
    if sigmas:
        sigma = np.array([sigmas.get(*pair) for pair in zip(names, sigma, strict=True)])
    return Assumptions(readings, np.r_[np.ones(len(types)), ~typed], sigma, state)


def _districts(circuit: Circuit, loads: Ints) -> Ints:
    """Runs of neighbours. Open ties count as joining, so that switching changes no district."""
    if not len(loads):
        return loads
    injections, bus = circuit.injections, circuit.nodes.bus
    _, a, b = circuit.bus_links
    rank = topology.depth_first_ranks(int(bus[circuit.finish[0]]), len(circuit.buses), a, b)
    _, first, device = np.unique(injections.element[loads], return_index=True, return_inverse=True)
    at = rank[bus[np.maximum(injections.start, injections.finish)[loads[first]]]]
    place = np.argsort(np.argsort(at, kind="stable"))
    count = int(np.clip(len(place) // DISTRICT_LOADS, 1, MOST_DISTRICTS))
    return (place * count // len(place))[device]


def doubted_lines(circuit: Circuit) -> Ints:
    lines, first = circuit.network.lines, len(circuit.network.sources)
    doubted = first + np.flatnonzero([x.kind == "line" and not is_switch(x) for x in lines])
    return doubted[
        np.isin(doubted, circuit.owner[circuit.live[len(circuit.nodes) : circuit.phasors]])
    ]


def _line_types(circuit: Circuit, lines: Ints) -> tuple[Labels, Ints]:
    """The names of the commonest types, and each line's place among them or -1."""
    first = len(circuit.network.sources)
    codes = labels([circuit.network.lines[k].code or UNTYPED for k in (lines - first).tolist()])
    names, which, count = np.unique(codes, return_inverse=True, return_counts=True)
    kept = np.sort(np.argsort(-count, kind="stable")[:MOST_TYPES])
    place = np.full(len(names), -1)
    place[kept] = np.arange(len(kept))
    return "linecode." + names[kept], place[which]
