"""The circuit's arrays as named records, so that the equations need no index arithmetic."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from bcdse_opt.network import topology
from bcdse_opt.network.circuit import OPEN_END, Circuit
from bcdse_opt.network.equations import leak_scales

Key = tuple[str, str]


@dataclass(slots=True)
class Node:
    """`V[node.state]` is its voltage."""

    state: int
    leaving: list[int] = field(default_factory=list)  # currents
    entering: list[int] = field(default_factory=list)
    shunts: list[tuple[int, complex, str | None]] = field(default_factory=list)  # node, y, its bank


@dataclass(frozen=True, slots=True)
class Conductor:
    """`I[conductor.state]` is its current."""

    state: int
    start: int
    finish: int
    impedances: list[tuple[int, complex]]  # (current, z): its own and those coupled to it
    source: tuple[str, str, complex] | None  # the source, phase and phasor of a voltage within it
    doubted: str | None  # its line, if a factor multiplies that line's impedance
    ohms: float  # one per unit


@dataclass(frozen=True, slots=True)
class Coil:
    state: int
    start: int
    finish: int
    turns: float
    tap: str | None
    step: float
    magnetising: complex
    leakage: list[tuple[Coil, complex]]
    core: list[Coil]  # winding 1 first


@dataclass(frozen=True)
class Parts:
    """What is energised, keyed as the model's components are indexed."""

    nodes: dict[Key, Node]
    currents: dict[Key, int]
    tree_conductors: dict[Key, Conductor]
    loop_conductors: dict[Key, Conductor]
    cores: dict[Key, list[Coil]]
    secondary_coils: dict[Key, Coil]
    keys: dict[int, Key]  # of each current, by its state

    def pair(self, state: int, other: int) -> tuple[str, str, str]:
        """The index of an impedance: the element, and two of its branches."""
        return (*self.keys[state], self.keys[other][1])


def circuit_parts(circuit: Circuit) -> Parts:
    n, coils, live = len(circuit.nodes), circuit.coils, circuit.live
    start, finish = circuit.start.tolist(), circuit.finish.tolist()
    keys = _current_keys(circuit)
    flowing = np.flatnonzero(live[n : circuit.phasors])

    wires = flowing[flowing < coils.first]
    in_tree = topology.spanning_forest(n, circuit.start[wires], circuit.finish[wires]).tolist()
    impedances, sources = _rows(circuit.impedance), circuit.sources
    ohms = (circuit.nodes.volts / circuit.amperes)[np.maximum(start, finish)].tolist()
    scaled = circuit.factors.on_impedance
    conductors: tuple[dict[Key, Conductor], ...] = ({}, {})
    for k, tree in zip(wires.tolist(), in_tree, strict=True):
        element, phase = keys[k]
        source = (element, phase, complex(sources.phasor[k])) if k < len(sources.phasor) else None
        coupled = [(n + j, z) for j, z in impedances[k] if live[n + j] and z]
        doubted = element if scaled is not None and scaled[k] >= 0 else None
        conductor = Conductor(n + k, start[k], finish[k], coupled, source, doubted, ohms[k])
        conductors[not tree][keys[k]] = conductor

    made: dict[int, Coil] = {}
    cores: dict[int, list[Coil]] = defaultdict(list)
    for k in flowing[(flowing >= coils.first) & (flowing < circuit.injections.first)].tolist():
        c = k - coils.first
        tap, core = coils.tap[c], cores[coils.first + int(coils.primary[c])]
        name, step = (circuit.taps.names[tap], circuit.taps.step[tap]) if tap >= 0 else (None, 0)
        data = (float(coils.turns[c]), name, float(step), complex(coils.magnetising[c]))
        made[c] = Coil(n + k, start[k], finish[k], *data, [], core)
        core.append(made[c])
    for c, row in enumerate(_rows(coils.leakage)):
        if c in made:
            made[c].leakage.extend((made[j], z) for j, z in row if j in made)

    return Parts(
        nodes=_nodes(circuit, flowing.tolist()),
        currents={keys[k]: n + k for k in flowing.tolist()},
        tree_conductors=conductors[0],
        loop_conductors=conductors[1],
        cores={keys[k]: core for k, core in cores.items()},
        secondary_coils={keys[c.state - n]: c for core in cores.values() for c in core[1:]},
        keys={n + k: keys[k] for k in flowing.tolist()},
    )


def _nodes(circuit: Circuit, flowing: list[int]) -> dict[Key, Node]:
    n, shunts = len(circuit.nodes), circuit.shunts
    nodes = [Node(k) for k in range(n)]
    start, finish = circuit.start.tolist(), circuit.finish.tolist()
    for k in flowing:
        nodes[start[k]].leaving.append(n + k)
        nodes[finish[k]].entering.append(n + k)
    for k in np.unique(circuit.floating):  # the law there is that of the whole section
        nodes[k] = Node(int(k))

    section = circuit.floating[shunts.node]
    own, leaks = section != shunts.node, section > 0
    node = np.r_[shunts.node[own], section[leaks]]
    other, bank = (np.r_[x[own], x[leaks]] for x in (shunts.other, shunts.bank))
    y = np.r_[shunts.y[own], (shunts.y * leak_scales(circuit)[section])[leaks]]
    merged: dict[tuple[int, int, int], complex] = defaultdict(complex)
    for *place, value in zip(node.tolist(), other.tolist(), bank.tolist(), y.tolist(), strict=True):
        merged[tuple(place)] += value  # type: ignore[index]
    for (at, to, owner), value in merged.items():
        name = circuit.names[circuit.first_bank + owner] if owner >= 0 else None
        nodes[at].shunts.append((to, value, name))
    bus, phase = circuit.buses[circuit.nodes.bus], circuit.nodes.phase
    return {(bus[k], phase[k]): nodes[k] for k in np.flatnonzero(circuit.live[:n]).tolist()}


def _current_keys(circuit: Circuit) -> list[Key]:
    """(element, branch): `a` for a conductor or wye branch, `ab` in a delta, `2a` for a coil."""
    coils, start, finish = circuit.coils, circuit.start, circuit.finish
    branch = circuit.pair_names(start, finish)
    conductors = slice(coils.first)
    nameless = (start == 0) | (circuit.nodes.number[start] >= OPEN_END)
    branch[conductors] = circuit.nodes.phase[np.where(nameless, finish, start)[conductors]]
    winding = np.arange(len(coils.primary)) - coils.primary + 1
    wound = slice(coils.first, circuit.injections.first)
    branch[wound] = winding.astype(str).astype(object) + branch[wound]
    seen: dict[Key, int] = defaultdict(int)
    keys = []
    for key in zip(circuit.names[circuit.owner], branch, strict=True):
        seen[key] += 1
        keys.append(key if seen[key] == 1 else (key[0], f"{key[1]}#{seen[key]}"))
    return keys


def _rows(matrix: sparse.csr_array) -> list[list[tuple[int, complex]]]:
    entries, starts = (
        list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)),
        matrix.indptr.tolist(),
    )
    return [entries[a:b] for a, b in pairwise(starts)]
