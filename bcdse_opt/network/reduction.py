"""Every device as conductors, cores, shunts and injections, in volts, amperes and ohms.

An *end* is one connection of an element to a node. Currents flow from one end to another, and
shunt admittances join ends, so both Kirchhoff's law and every terminal current are sums over ends.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, Labels, labels, offsets, runs
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import Element, Generator, Load, Matrix, key, tap_key
from bcdse_opt.network.network import Network

Triplets = tuple[Ints, Ints, Complexes]


@dataclass(frozen=True)
class Primitives:
    """Currents are numbered conductors first (those of sources leading), then coils, injections."""

    elements: tuple[Element, ...]
    buses: Labels
    end_element: Ints
    end_terminal: Ints
    end_bus: Ints
    end_number: Ints
    end_open: Bools
    start: Ints  # the ends of each current
    finish: Ints
    conductors: int
    impedance: Triplets  # between conductors, in ohms
    admittance: Triplets  # between ends, in siemens
    coil_core: Ints  # the coils of a core are adjacent, in the order of their windings
    coil_volts: Floats  # rated
    coil_turns: Floats  # volts, with the fixed ratio and any tap that is not a variable
    coil_tap: Ints  # index into the variable taps, or -1
    leakage: Triplets  # between coils, per unit on 1 VA
    magnetising: Complexes  # VA drawn by each coil at rated volts
    injection_va: Complexes  # nominal, consumed


class _Ends:
    """Collects ends, a block at a time."""

    def __init__(self) -> None:
        self.blocks: list[tuple[Ints, ...]] = []
        self.names: list[str] = []
        self.count = 0
        self.opened: list[int] = []

    def buses(self, names: Iterable[str]) -> Ints:
        """Provisional numbers for bus names; equal names merge once all are known."""
        first = len(self.names)
        self.names += names
        return np.arange(first, len(self.names))

    def add(self, element: Ints, terminal: Ints | int, bus: Ints, number: Ints | int) -> Ints:
        self.blocks.append(np.broadcast_arrays(element, terminal, bus, number))
        self.count += len(element)
        return np.arange(self.count - len(element), self.count)


def reduce_network(network: Network, variable_taps: Sequence[str]) -> Primitives:
    """Reduce every element, disabled ones too, so that their names and nodes stay known."""
    elements = tuple(network.elements())
    families = (network.sources, network.lines, network.transformers, network.shunts)
    _, first_line, first_transformer, first_shunt, first_injector = offsets(_sizes(families))
    ends = _Ends()
    ends.buses(bus.name for bus in network.buses)

    source_ends, source_z = _sources(network, ends)
    line_ends, line_z, charging = _lines(network, ends, first_line, len(source_ends[0]))
    tie_ends = _ties(network, ends, first_transformer)
    conductors = len(source_ends[0]) + len(line_ends[0]) + len(tie_ends[0])
    coil_ends, grounding, coils = _cores(network, ends, first_transformer, variable_taps)
    banks = _shunts(network, ends, first_shunt)
    injection_ends, injection_va = _injections(network, ends, first_injector)

    element, terminal, bus, number = _join(ends.blocks)
    bus_of_name, buses = pd.factorize(labels(ends.names))
    is_open = np.zeros(ends.count, bool)
    is_open[ends.opened] = True
    for k, transformer in enumerate(network.transformers, first_transformer):
        for winding, node in transformer.open_ends:
            is_open |= (element == k) & (terminal == winding) & (number == node)
    start, finish = _join([source_ends, line_ends, tie_ends, coil_ends, injection_ends])
    return Primitives(
        elements=elements,
        buses=buses,
        end_element=element,
        end_terminal=terminal,
        end_bus=bus_of_name[bus],
        end_number=number,
        end_open=is_open,
        start=start,
        finish=finish,
        conductors=conductors,
        impedance=_join([source_z, line_z]),
        admittance=_join([*charging, grounding, banks]),
        injection_va=injection_va,
        **coils,
    )


def _sources(network: Network, ends: _Ends) -> tuple[tuple[Ints, Ints], Triplets]:
    sources = network.sources
    width = _sizes([s.nodes for s in sources])
    element, _ = runs(width)
    bus = ends.buses(s.bus for s in sources)[element]
    grounds = ends.add(element, 1, bus, 0)
    phases = ends.add(element, 1, bus, _flat([s.nodes for s in sources], int))
    return (grounds, phases), _blocks(sources, [s.z_ohms for s in sources], width)


def _lines(
    network: Network, ends: _Ends, first: int, first_conductor: int
) -> tuple[tuple[Ints, Ints], Triplets, list[Triplets]]:
    lines = network.lines
    from_nodes, to_nodes = [x.from_nodes for x in lines], [x.to_nodes for x in lines]
    width = _sizes(from_nodes)
    _require(lines, _sizes(to_nodes) == width, "its two ends differ in their number of nodes")
    line, _ = runs(width)
    from_bus, to_bus = ends.buses(x.from_bus for x in lines), ends.buses(x.to_bus for x in lines)
    near = ends.add(first + line, 1, from_bus[line], _flat(from_nodes, int))
    far = ends.add(first + line, 2, to_bus[line], _flat(to_nodes, int))
    at = offsets(width)
    ends.opened += [
        (near, far)[terminal - 1][at[k] + conductor - 1]
        for k, x in enumerate(lines)
        if x.open_ends
        for terminal, conductor in x.open_ends
    ]
    i, j, z = _blocks(lines, [x.z_ohms for x in lines], width)
    k, m, y = _blocks(lines, [x.y_siemens for x in lines], width)
    charging = [(side[k], side[m], y / 2) for side in (near, far)]
    return (near, far), (i + first_conductor, j + first_conductor, z), charging


def _ties(network: Network, ends: _Ends, first: int) -> tuple[Ints, Ints]:
    transformers = network.transformers
    owner, _ = runs(_sizes([t.ties for t in transformers]))
    nodes = _flat([t.ties for t in transformers], int)
    near, far = (
        ends.add(
            first + owner, w + 1, ends.buses(transformers[k].windings[w].bus for k in owner), nodes
        )
        for w in (0, 1)
    )
    return near, far


def _cores(
    network: Network, ends: _Ends, first: int, variable_taps: Sequence[str]
) -> tuple[tuple[Ints, Ints], Triplets, dict[str, Any]]:
    transformers = network.transformers
    windings = [w for t in transformers for w in t.windings]
    count = _sizes([t.windings for t in transformers])
    first_winding = offsets(count)
    coil_counts = _sizes([w.coils for w in windings])
    cores = coil_counts[first_winding[:-1]]
    winding_owner, winding_place = runs(count)
    _require(
        [transformers[k] for k in winding_owner],
        coil_counts == cores[winding_owner],
        "its windings differ in their number of coils",
    )

    # Coil by coil: its core, its transformer, its place among the windings, and that winding.
    core_owner, core_place = runs(cores)
    core, place = runs(count[core_owner])
    owner = core_owner[core]
    winding = first_winding[owner] + place
    pairs = _flat(chain.from_iterable(w.coils for w in windings), int).reshape(-1, 2)
    pairs = pairs[offsets(coil_counts)[winding] + core_place[core]]
    bus = ends.buses(w.bus for w in windings)
    return_bus = ends.buses(w.return_bus or w.bus for w in windings)
    return_terminal = winding_place + 1
    for k in (k for k, w in enumerate(windings) if w.return_bus):
        terminals = [w.bus for w in transformers[winding_owner[k]].windings]
        if windings[k].return_bus in terminals:
            return_terminal[k] = terminals.index(str(windings[k].return_bus)) + 1
    dotted = ends.add(first + owner, place + 1, bus[winding], pairs[:, 0])
    other = ends.add(first + owner, return_terminal[winding], return_bus[winding], pairs[:, 1])

    grounded, _ = runs(_sizes([w.ground_siemens for w in windings]))
    paths = _flat(chain.from_iterable(w.ground_siemens for w in windings), complex).reshape(-1, 2)
    earthed = ends.add(
        first + winding_owner[grounded],
        winding_place[grounded] + 1,
        bus[grounded],
        paths[:, 0].real.astype(int),
    )

    volts = np.array([w.kv * 1e3 for w in windings], float)[winding]
    turns = volts * np.array([w.ratio for w in windings], float)[winding]
    tap = np.full(len(core), -1)
    index = {name: k for k, name in enumerate(variable_taps)}
    first_coil = offsets(count * cores)
    for k, transformer in enumerate(transformers):
        for changer in transformer.taps:
            variable = index.get(tap_key(transformer, changer), -1)
            if variable < 0 and not changer.position:
                continue
            on = np.array(changer.cores or range(1, cores[k] + 1)) - 1
            coils = first_coil[k] + on * count[k] + changer.winding - 1
            if variable < 0:
                turns[coils] *= 1 + changer.step * changer.position
            else:
                tap[coils] = variable

    core_va = np.array([t.kva * 1e3 for t in transformers], float) / cores
    no_load = np.array([t.no_load_loss_pct - 1j * t.magnetising_pct for t in transformers], complex)
    resistance = np.array([w.r_pct for w in windings], float)[winding]
    reactance = _flat([t.x_pct for t in transformers], float)
    listed = _sizes([t.x_pct for t in transformers])
    _require(transformers, listed == count * (count - 1) // 2, "x_pct needs each pair of windings")
    first_x = offsets(listed)

    def short_circuit(a: Ints, b: Ints) -> Complexes:
        """Percent impedance between two coils of a core."""
        i, j = np.minimum(place[a], place[b]), np.maximum(place[a], place[b])
        pair = first_x[owner[a]] + i * count[owner[a]] - i * (i + 1) // 2 + j - i - 1
        return np.where(i == j, 0, resistance[a] + resistance[b] + 1j * reactance[pair * (i != j)])

    a, later = runs(np.where(place > 0, count[owner] - 1, 0))
    primary = a - place[a]
    b = primary + 1 + later
    percent = (short_circuit(primary, a) + short_circuit(primary, b) - short_circuit(a, b)) / 2
    coil_data = {
        "coil_core": core,
        "coil_volts": volts,
        "coil_turns": turns,
        "coil_tap": tap,
        "leakage": (a, b, percent / 100 / core_va[owner[a]]),
        "magnetising": np.where(place == 1, (no_load * core_va)[owner] / 100, 0j),
    }
    return (dotted, other), (earthed, earthed, paths[:, 1]), coil_data


def _shunts(network: Network, ends: _Ends, first: int) -> Triplets:
    shunts = network.shunts
    width = _sizes([s.nodes for s in shunts])
    shunt, _ = runs(width)
    bus = ends.buses(s.bus for s in shunts)[shunt]
    end = ends.add(first + shunt, 1, bus, _flat([s.nodes for s in shunts], int))
    i, j, y = _blocks(shunts, [s.y_siemens for s in shunts], width)
    return end[i], end[j], y


def _injections(network: Network, ends: _Ends, first: int) -> tuple[tuple[Ints, Ints], Complexes]:
    devices: tuple[Load | Generator, ...] = (*network.loads, *network.generators)
    kw, kvar = [d.kw for d in devices], [d.kvar for d in devices]
    width = _sizes([d.branches for d in devices])
    _require(
        devices, (_sizes(kw) == width) & (_sizes(kvar) == width), "each branch needs a kW and kvar"
    )
    device, _ = runs(width)
    bus = ends.buses(d.bus for d in devices)[device]
    pairs = _flat(chain.from_iterable(d.branches for d in devices), int).reshape(-1, 2)
    near, far = (ends.add(first + device, 1, bus, pairs[:, side]) for side in (0, 1))
    sign = np.where(device < len(network.loads), 1e3, -1e3)
    return (near, far), sign * (_flat(kw, float) + 1j * _flat(kvar, float))


def _blocks(owners: Sequence[Element], matrices: list[Matrix], width: Ints) -> Triplets:
    """The nonzeros of the block-diagonal matrix of these square matrices; some may be empty."""
    size = _sizes(matrices)
    _require(owners, (size == width) | (size == 0), "its matrix does not match its nodes")
    values = _flat(chain.from_iterable(matrices), complex)
    owner, place = runs(size)
    row, column = runs(size[owner])
    if len(row) != len(values):
        square = [all(len(row) == len(matrix) for row in matrix) for matrix in matrices]
        _require(owners, np.array(square), "its matrix is not square")
    corner = offsets(width)[owner]
    kept = values != 0
    return (corner + place)[row[kept]], (corner[row] + column)[kept], values[kept]


def _sizes(sequences: Sequence[Sequence[object]]) -> Ints:
    return np.fromiter(map(len, sequences), int, len(sequences))


def _flat(sequences: Iterable[Iterable[object]], dtype: type) -> NDArray[Any]:
    return np.fromiter(chain.from_iterable(sequences), dtype)


def _join(blocks: Sequence[Sequence[NDArray[Any]]]) -> Any:
    return tuple(np.concatenate(column) for column in zip(*blocks, strict=True))


def _require(owners: Sequence[Element], holds: Bools, problem: str) -> None:
    if not holds.all():
        raise InputError(f"{key(owners[int(holds.argmin())])}: {problem}")
