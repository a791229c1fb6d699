"""From a network to its per-unit circuit."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints, labels, offsets, runs
from bcdse_opt.errors import InputError, listing
from bcdse_opt.network import bonds, conditioning, topology
from bcdse_opt.network.circuit import (
    MOST_TERMINALS,
    NODE_KEYS,
    OPEN_END,
    Circuit,
    Coils,
    Injections,
    Nodes,
    Ports,
    Shunts,
    Sources,
    Taps,
)
from bcdse_opt.network.elements import key, tap_key
from bcdse_opt.network.network import Network
from bcdse_opt.network.reduction import Primitives, reduce_network


def build_circuit(
    network: Network, extra_taps: Collection[str] = (), switches: Mapping[str, bool] | None = None
) -> Circuit:
    """The circuit, with these elements in or out of service and these further taps variable."""
    if not any(source.enabled for source in network.sources):
        raise InputError(f"network '{network.name}' has no source in service")
    network = _bonded(_switched(network, switches or {}))
    first_transformer = len(network.sources) + len(network.lines)
    changers = [
        (tap_key(transformer, changer), changer, k)
        for k, transformer in enumerate(network.transformers, first_transformer)
        for changer in transformer.taps
        if changer.automatic or (extra_taps and tap_key(transformer, changer) in extra_taps)
    ]
    parts = reduce_network(network, [name for name, _, _ in changers])
    names = labels([f"{element.kind}.{element.name}" for element in parts.elements])
    enabled = np.array([element.enabled for element in parts.elements], bool)
    base_va = _base_va(network, parts)
    nodes, end_node, contact = _nodes(network, parts)
    n, currents = len(nodes), len(parts.start)

    owner, start, finish = (
        parts.end_element[parts.start],
        end_node[parts.start],
        end_node[parts.finish],
    )
    base_volts = nodes.volts[np.maximum(start, finish)]
    coils = _coils(parts, base_volts, base_va)
    taps = Taps(
        first=n + currents,
        names=tuple(name for name, _, _ in changers),
        changers=tuple(changer for _, changer, _ in changers),
        element=np.array([k for _, _, k in changers], int),
        **{
            field: np.array([getattr(changer, field) for _, changer, _ in changers], float)
            for field in ("step", "low", "high", "position")
        },
    )
    sources = _sources(network, base_volts, taps.first + len(taps))
    fed = slice(currents - len(parts.injection_va), currents)
    first_generator = len(names) - len(network.generators)
    injections = Injections(
        first=fed.start,
        element=owner[fed],
        start=start[fed],
        finish=finish[fed],
        nominal=parts.injection_va / base_va,
        sign=np.where(owner[fed] < first_generator, 1.0, -1.0),
    )

    i, j, siemens = parts.admittance
    shunted = end_node[i[enabled[parts.end_element[i]]]]
    live_node, live_current, island = _energised(
        nodes, start, finish, enabled[owner], coils, sources, shunted
    )
    live_tap = np.zeros(len(taps), bool)
    live_tap[coils.tap[(coils.tap >= 0) & live_current[coils.first : fed.start]]] = True
    live_source = enabled[: len(network.sources)]
    live = np.concatenate(
        [live_node, live_current, live_tap, live_source, live_source, enabled[sources.element]]
    )

    kept = live_node[end_node[i]] & live_node[end_node[j]] & enabled[parts.end_element[i]]
    i, j = i[kept], j[kept]
    y = siemens[kept] * nodes.volts[end_node[i]] ** 2 / base_va
    bank = parts.end_element[i] - first_transformer - len(network.transformers)
    row, column, ohms = parts.impedance
    z = ohms * base_va / base_volts[row] ** 2

    circuit = Circuit(
        network=network,
        base_kva=base_va / 1e3,
        elements=parts.elements,
        names=names,
        buses=parts.buses,
        nodes=nodes,
        owner=owner,
        start=start,
        finish=finish,
        impedance=sparse.csr_array((z, (row, column)), shape=(coils.first, coils.first)),
        coils=coils,
        injections=injections,
        shunts=Shunts(end_node[i], end_node[j], y, np.maximum(bank, -1)),
        taps=taps,
        sources=sources,
        ports=_ports(network, parts, contact, n, len(live), (i, end_node[j], y)),
        floating=np.zeros(n, int),
        ungrounded=np.zeros(n, bool),
        island=island,
        live=live,
        group=_groups(parts, nodes, enabled, taps, sources, len(network.sources)),
        nominal=np.zeros(0, complex),
        notes=(*network.notes, *_base_notes(parts, nodes, live_node)),
    )
    if not circuit.element_index.is_unique:
        repeated = names[circuit.element_index.duplicated()]
        raise InputError(f"the network has more than one element named {listing(repeated)}")
    return conditioning.make_solvable(circuit)


def _switched(network: Network, switches: Mapping[str, bool]) -> Network:
    if not switches:
        return network
    lines = tuple(
        replace(line, enabled=switches[key(line)], open_ends=()) if key(line) in switches else line
        for line in network.lines
    )
    shunts = tuple(replace(s, enabled=switches.get(key(s), s.enabled)) for s in network.shunts)
    return replace(network, lines=lines, shunts=shunts)


def _bonded(network: Network) -> Network:
    """The network with a core in place of each wire between the neutrals of two levels."""
    wires = bonds.neutral_wires(network) if network.transformers else []
    if not wires:
        return network
    parts = reduce_network(network, ())
    cut = np.isin(parts.end_element[parts.start], len(network.sources) + np.array(wires))
    level, volts = _levels(network, parts, ~cut)
    ends = parts.end_bus[np.stack([parts.start[cut], parts.finish[cut]], axis=1)]
    return bonds.with_bonds(network, wires, level[ends], volts)


def _base_va(network: Network, parts: Primitives) -> float:
    if network.base_mva is not None:
        return network.base_mva * 1e6 / 3
    demand = np.abs(parts.injection_va).sum() / 3
    return float(10 ** np.round(np.log10(demand))) if demand > 100 else 1e6


def _nodes(network: Network, parts: Primitives) -> tuple[Nodes, Ints, Ints]:
    """The nodes, the node at each end, and the node whose contact each end is."""
    contact_keys = np.where(parts.end_number == 0, -1, parts.end_bus * NODE_KEYS + parts.end_number)
    opened = np.flatnonzero(parts.end_open)
    contacts = np.stack([parts.end_element, parts.end_terminal, parts.end_number])[:, opened]
    loose = np.unique(contacts, axis=1, return_inverse=True)[1].ravel()
    loose_keys = parts.end_bus[opened] * NODE_KEYS + OPEN_END + loose
    keys, node = np.unique(np.concatenate([[-1], contact_keys, loose_keys]), return_inverse=True)
    contact = node[1 : 1 + len(contact_keys)]
    end_node = contact.copy()
    end_node[opened] = node[1 + len(contact_keys) :]
    bus, number = np.divmod(np.maximum(keys, 0), NODE_KEYS)

    level, volts = _levels(network, parts, slice(None))
    volts = np.nan_to_num(volts, nan=network.sources[0].kv * 1e3 / np.sqrt(3))[level]
    shown = volts.copy()
    stated = {b.name: b.kv for b in network.buses if b.kv}
    if stated:
        kv = np.array([stated.get(name, np.nan) for name in parts.buses])
        shown = np.where(np.isnan(kv), volts, kv * 1e3 / np.sqrt(3))
    return Nodes(bus, number, volts[bus], shown[bus]), end_node, contact


def _levels(network: Network, parts: Primitives, joining: Bools | slice) -> tuple[Ints, Floats]:
    """Each bus's voltage level, and each level's base: a source's rating, a winding's, or NaN."""
    coil = slice(parts.conductors, parts.conductors + len(parts.coil_core))
    a, b = parts.end_bus[parts.start], parts.end_bus[parts.finish]
    ends = parts.end_number[np.stack([parts.start[coil], parts.finish[coil]])]
    # A delta on two phases has a coil to ground too, which is still rated line to line.
    winding = (parts.end_element * MOST_TERMINALS + parts.end_terminal)[parts.start[coil]]
    in_delta = np.isin(winding, winding[((ends >= 1) & (ends <= 3)).all(axis=0)])
    rated = parts.coil_volts / np.where(in_delta, np.sqrt(3), 1)
    primary = np.searchsorted(parts.coil_core, parts.coil_core)
    regulating = np.isclose(rated, rated[primary])
    level = topology.components(
        len(parts.buses),
        np.concatenate([a[joining], a[coil][regulating]]),
        np.concatenate([b[joining], a[coil][primary[regulating]]]),
    )
    # The last word is the best: a winding that feeds the level, the largest one, then a source.
    kva = np.array([t.kva for t in network.transformers], float)
    size = kva[parts.end_element[parts.start[coil]] - len(network.sources) - len(network.lines)]
    order = np.lexsort((rated, size, ~regulating))
    volts = np.full(len(parts.buses), np.nan)
    volts[level[a[coil][order]]] = rated[order]
    first_conductor = offsets(np.array([len(s.nodes) for s in network.sources]))
    for source, conductor in reversed(list(zip(network.sources, first_conductor, strict=False))):
        volts[level[a[conductor]]] = source.kv * 1e3 / np.sqrt(3)
    return level, volts


def _base_notes(parts: Primitives, nodes: Nodes, live: Bools) -> list[str]:
    odd = live & (np.abs(np.log(nodes.shown_volts / nodes.volts)) > np.log(2.1))
    if not odd.any():
        return []
    return [
        f"the base voltage of bus {listing(parts.buses[nodes.bus[odd]])} is far from the rating of "
        "the winding that feeds it: volts are right, but v_pu is on the feeder's base"
    ]


def _coils(parts: Primitives, base_volts: Floats, base_va: float) -> Coils:
    count = len(parts.coil_core)
    row, column, z = parts.leakage
    return Coils(
        first=parts.conductors,
        primary=np.searchsorted(parts.coil_core, parts.coil_core),
        turns=parts.coil_turns / base_volts[parts.conductors : parts.conductors + count],
        tap=parts.coil_tap,
        leakage=sparse.csr_array((z * base_va, (row, column)), shape=(count, count)),
        magnetising=parts.magnetising / base_va,
    )


def _sources(network: Network, base_volts: Floats, first: int) -> Sources:
    sources = network.sources
    element, _ = runs(np.array([len(source.nodes) for source in sources]))
    volts = np.array([source.kv for source in sources])[element] * 1e3 / np.sqrt(3)
    degrees = np.concatenate([source.angles_deg[: len(source.nodes)] for source in sources])
    return Sources(
        element=element,
        phasor=volts / base_volts[: len(element)] * np.exp(1j * np.radians(degrees)),
        magnitude=first + element,
        angle=first + len(sources) + element,
        deviation=first + 2 * len(sources) + np.arange(len(element)),
    )


def _energised(
    nodes: Nodes,
    start: Ints,
    finish: Ints,
    enabled: Bools,
    coils: Coils,
    sources: Sources,
    shunted: Ints,
) -> tuple[Bools, Bools, Ints]:
    """The nodes and currents that a source reaches, and the island of each source's first phase."""
    carriers = coils.first + len(coils.turns)
    either = np.maximum(start, finish)
    a = np.concatenate([start[:carriers], either[coils.first : carriers]])
    b = np.concatenate([finish[:carriers], either[coils.first + coils.primary]])
    joins = (a > 0) & (b > 0) & np.r_[enabled[:carriers], enabled[coils.first : carriers]]
    island = topology.components(len(nodes), a[joins], b[joins])
    feeding = np.flatnonzero(enabled[: len(sources.phasor)])
    live = topology.marked(island, finish[feeding])
    # A neutral that no winding reaches still carries the return current of its live buses.
    used = np.zeros(len(nodes), bool)
    used[start[enabled]] = used[finish[enabled]] = used[shunted] = True
    neutral = used & (nodes.number > 3) & (nodes.number < OPEN_END)
    live |= topology.marked(island, neutral & np.isin(nodes.bus, nodes.bus[live]))
    live[0] = True
    live_current = enabled & live[start] & live[finish] & (either > 0)
    live[0] = False
    _, first = np.unique(sources.element, return_index=True)
    return live, live_current, island[finish[first]]


def _ports(
    network: Network, parts: Primitives, contact: Ints, n: int, size: int, shunts: tuple
) -> Ports:
    terminal = parts.end_element * MOST_TERMINALS + parts.end_terminal
    keys, port = np.unique(
        np.r_[-1, np.where(contact > 0, terminal * n + contact, -1)], False, True
    )
    keys, port = keys[1:], port[1:] - 1
    element, terminal = np.divmod(keys // n, MOST_TERMINALS)
    closed = np.ones(len(keys), bool)
    closed[port[parts.end_open & (port >= 0)]] = False

    count = len(parts.start)
    shunt_end, shunt_node, y = shunts
    row = port[np.concatenate([parts.start, parts.finish, shunt_end])]
    column = np.concatenate([np.tile(n + np.arange(count), 2), shunt_node])
    value = np.concatenate([np.repeat([1.0, -1.0], count), y])
    kept = row >= 0
    row, column, value = row[kept], column[kept], value[kept]
    produces = (element < len(network.sources)) | (
        element >= len(parts.elements) - len(network.generators)
    )
    value[produces[row]] *= -1
    current = sparse.csr_array((value, (row, column)), shape=(len(keys), size))
    return Ports(element, terminal, keys % n, closed, current, keys)


def _groups(
    parts: Primitives, nodes: Nodes, enabled: Bools, taps: Taps, sources: Sources, count: int
) -> Ints:
    """An element goes with the farthest of its buses from the source."""
    buses = len(parts.buses)
    one_bus = np.empty(len(parts.elements), int)
    one_bus[parts.end_element] = parts.end_bus
    a, b = parts.end_bus, one_bus[parts.end_element]
    joins = (a != b) & enabled[parts.end_element]
    order, _ = topology.search_from(one_bus[:count][enabled[:count]], buses, a[joins], b[joins])
    rank = np.zeros(buses, int)
    rank[order] = np.arange(len(order))
    farthest = np.zeros(len(parts.elements), int)
    np.maximum.at(farthest, parts.end_element, rank[parts.end_bus])
    owners = [
        parts.end_element[parts.start],
        taps.element,
        *[np.arange(count)] * 2,
        sources.element,
    ]
    return np.concatenate([rank[nodes.bus], farthest[np.concatenate(owners)]])
