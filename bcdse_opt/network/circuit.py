"""The per-unit circuit as arrays: all that the solvers see of a feeder.

The *state* is one complex vector: node voltages, then the currents of conductors, coils and
injections, then the real unknowns (taps, source voltages, factors) with no imaginary part. Node 0
is ground. What is dead or disabled keeps its place in the state and stays at zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, Labels, find, labels
from bcdse_opt.network import topology
from bcdse_opt.network.elements import Element, TapChanger, phase_name
from bcdse_opt.network.network import Network

OPEN_END = 1 << 19  # node numbers from here up are the loose ends behind open contacts
NODE_KEYS = 1 << 21
MOST_TERMINALS = 64
BATCH = 8  # of the devices on one bus


@dataclass(frozen=True)
class Nodes:
    """Sorted by bus and number, after ground."""

    bus: Ints
    number: Ints
    volts: Floats  # the per-unit base, to ground; the same throughout a voltage level
    shown_volts: Floats  # the base of `v_pu`: the bus's own, where the feeder states one

    def __len__(self) -> int:
        return len(self.bus)

    def find(self, bus: Ints, number: Ints) -> Ints:
        """Node indices: 0 for ground, -1 where the bus lacks that node."""
        at = find(self.bus[1:] * NODE_KEYS + self.number[1:], bus * NODE_KEYS + number)
        return np.where(number == 0, 0, np.where(at < 0, -1, at + 1))

    @cached_property
    def shown(self) -> Ints:
        """The nodes that results list."""
        return np.flatnonzero((self.number > 0) & (self.number < OPEN_END))

    @cached_property
    def phase(self) -> Labels:
        numbers, which = np.unique(self.number, return_inverse=True)
        names = [f"open{n - OPEN_END}" if n >= OPEN_END else phase_name(n) for n in numbers]
        return labels(names)[which]


@dataclass(frozen=True)
class Shunts:
    """A current `y * V[other]` leaves `node`. That of a bank stops while the bank is open."""

    node: Ints
    other: Ints
    y: Complexes
    bank: Ints  # index into `Network.shunts`, or -1


@dataclass(frozen=True)
class Coils:
    """Coil k is current `first + k`. The coils of a core are adjacent, winding 1 leading."""

    first: int
    primary: Ints  # the first coil of the same core
    turns: Floats  # per unit, at tap 0
    tap: Ints  # or -1
    leakage: sparse.csr_array  # volts per turn lost, against the primary, by each ampere-turn
    magnetising: Complexes  # ampere-turns drawn by one volt per turn


@dataclass(frozen=True)
class Injections:
    """Injection k is current `first + k`, flowing as if consumed."""

    first: int
    element: Ints
    start: Ints
    finish: Ints
    nominal: Complexes  # consumed
    sign: Floats  # -1 where users count the power as produced
    derating: Floats | float = 1.0  # the share of its nominal power that a first guess gives it


@dataclass(frozen=True)
class Taps:
    """The taps that are variables: state `first + k`."""

    first: int
    names: tuple[str, ...]
    changers: tuple[TapChanger, ...]
    element: Ints
    step: Floats
    low: Floats
    high: Floats
    position: Floats  # the feeder's own

    def __len__(self) -> int:
        return len(self.names)

    @property
    def state(self) -> Ints:
        return self.first + np.arange(len(self))


@dataclass(frozen=True)
class Sources:
    """Conductor k, for each source phase, holds `phasor * (magnitude + deviation + j * angle)`."""

    element: Ints
    phasor: Complexes
    magnitude: Ints  # state indices; the phases of a source share this one and `angle`
    angle: Ints
    deviation: Ints


@dataclass(frozen=True)
class Factors:
    """Real unknowns that priors add, such as the load level: state `first + k`."""

    first: int = 0
    family: Labels = field(default_factory=lambda: labels([]))  # its variable in the Pyomo model
    name: Labels = field(default_factory=lambda: labels([]))  # and its index there
    shared: Bools = field(default_factory=lambda: np.zeros(0, bool))  # it belongs to no one bus
    on_impedance: Ints | None = None  # the state that multiplies each conductor's drop, or -1

    def states(self, family: str) -> Ints:
        return self.first + np.flatnonzero(self.family == family)

    @property
    def state(self) -> Ints:
        return self.first + np.arange(len(self.name))


@dataclass(frozen=True)
class Ports:
    """The conductors of each terminal, sorted by element, terminal and node."""

    element: Ints
    terminal: Ints
    node: Ints
    closed: Bools
    current: sparse.csr_array  # of the state: into the element, out of a source or generator
    keys: Ints

    def span(self, element: Ints, terminal: Ints, nodes: int) -> tuple[Ints, Ints]:
        """The first port of each terminal, and the one after its last."""
        key = (element.astype(np.int64) * MOST_TERMINALS + terminal) * nodes
        return np.searchsorted(self.keys, key), np.searchsorted(self.keys, key + nodes)


@dataclass(frozen=True, repr=False)
class Circuit:
    network: Network
    base_kva: float  # of one conductor
    elements: tuple[Element, ...]
    names: Labels  # of the elements, with their class
    buses: Labels
    nodes: Nodes
    # Each current: its element and nodes. Conductors come first.
    owner: Ints
    start: Ints
    finish: Ints
    impedance: sparse.csr_array
    coils: Coils
    injections: Injections
    shunts: Shunts
    taps: Taps
    sources: Sources
    ports: Ports
    floating: Ints  # for a node of an ungrounded section, that section's first node; otherwise 0
    ungrounded: Bools  # the nodes with no metallic path to ground
    island: Ints  # of each source: equal for sources that the feeder joins
    live: Bools  # the part of the state that is not dead
    group: Ints  # the bus that each part of the state goes with, numbered outward from a source
    nominal: Complexes  # a rough state, with no voltage drop along lines
    notes: tuple[str, ...]
    factors: Factors = field(default_factory=Factors)

    @property
    def size(self) -> int:
        return len(self.live)

    @property
    def phasors(self) -> int:
        """The complex part of the state ends here."""
        return self.taps.first

    @property
    def equations(self) -> int:
        """One complex equation stands for each node, conductor and coil."""
        return len(self.nodes) + self.injections.first

    @property
    def injection_states(self) -> Ints:
        return np.arange(self.equations, self.phasors)

    @property
    def first_bank(self) -> int:
        """The element index of `Network.shunts[0]`."""
        return self.first_injector - len(self.network.shunts)

    @property
    def first_injector(self) -> int:
        return len(self.elements) - len(self.network.loads) - len(self.network.generators)

    @cached_property
    def closed(self) -> Bools:
        """Each bank's state in the feeder."""
        return np.array([shunt.closed for shunt in self.network.shunts], bool)

    @cached_property
    def amperes(self) -> Floats:
        """The base current at each node."""
        return self.base_kva * 1e3 / self.nodes.volts

    @cached_property
    def service_pairs(self) -> tuple[Ints, Ints]:
        """The phases that customers do not get against ground, and the node they get them against.

        That is the bus's neutral where it has one, or else in an ungrounded section the next phase.
        """
        nodes = self.nodes
        phase = np.flatnonzero(self.live[: len(nodes)] & (nodes.number <= 3))
        bus, number = nodes.bus[phase], nodes.number[phase]
        other = np.zeros(len(phase), int)
        for wanted, applies in (
            ((number + 1) % 3 + 1, self.ungrounded[phase]),
            (number % 3 + 1, self.ungrounded[phase]),
            (0 * number + 4, True),
        ):
            found = nodes.find(bus, wanted)
            other = np.where(applies & (found > 0) & self.live[found], found, other)
        return phase[other > 0], other[other > 0]

    @cached_property
    def fronts(self) -> Ints:
        """As `group`, but a crowded bus sheds its devices in batches, to be eliminated first.

        The work on a group grows with the cube of its size.
        """
        element, fed = self.injections.element, self.injection_states
        devices, first = np.unique(element, return_index=True)
        order = np.argsort(self.group[fed[first]], kind="stable")
        bus = self.group[fed[first]][order]
        place = np.arange(len(bus)) - np.searchsorted(bus, bus)
        if not (shed := place >= BATCH).any():
            return self.group
        batch, own = np.full(len(self.elements) + 1, -1), ~self.factors.shared
        batch[devices[order[shed]]] = self.group.max() + np.cumsum(place[shed] % BATCH == 0)
        owner = np.full(self.size, -1)
        owner[fed] = element
        owner[self.factors.state[own]] = self.element_index.get_indexer(self.factors.name[own])
        return np.maximum(self.group, batch[owner])

    @cached_property
    def tap_effect(self) -> Floats:
        """The per-unit rise downstream for one step of each tap: on the supply side, a fall."""
        taps = self.taps
        winding = np.array([changer.winding for changer in taps.changers], int)
        port, _ = self.ports.span(taps.element, winding, len(self.nodes))
        upstream = self.group[self.ports.node[port]] < self.group[taps.state]
        return np.where(upstream, -taps.step, taps.step)

    @cached_property
    def element_index(self) -> pd.Index:
        return pd.Index(self.names, dtype=object)

    @cached_property
    def bus_index(self) -> pd.Index:
        return pd.Index(self.buses, dtype=object)

    @cached_property
    def feeding_bus(self) -> Ints:
        """For each bus, the next one towards a source along what is closed; negative if none."""
        element, a, b = self.bus_links
        carries = self.carries[element]
        roots = np.unique(self.nodes.bus[self.finish[: len(self.sources.element)]])
        return topology.search_from(roots, len(self.buses), a[carries], b[carries])[1]

    @cached_property
    def bus_links(self) -> tuple[Ints, Ints, Ints]:
        """Each element that joins two buses, open or not, with its first bus and another."""
        element, bus = self.ports.element, self.nodes.bus[self.ports.node]
        first = bus[np.searchsorted(element, element)]
        keys = np.unique((element * len(self.buses) + bus)[bus != first])
        joining, other = np.divmod(keys, len(self.buses))
        return joining, bus[np.searchsorted(element, joining)], other

    @cached_property
    def carries(self) -> Bools:
        """The elements with a live current and no open contact."""
        carries = np.zeros(len(self.elements), bool)
        carries[self.owner[self.live[len(self.nodes) : self.phasors]]] = True
        carries[self.ports.element[~self.ports.closed]] = False
        return carries

    def pair_names(self, start: Ints, finish: Ints) -> Labels:
        """`a` for a branch from phase a to ground or neutral, `ab` for one between phases."""
        number, phase = self.nodes.number, self.nodes.phase
        names = np.where(start == 0, phase[finish], phase[start])
        across = (start > 0) & (finish > 0) & (number[finish] <= 3)
        names[across] += phase[finish[across]]
        return names

    def across(self, state: Complexes) -> Complexes:
        """The voltage across each injection."""
        return state[self.injections.start] - state[self.injections.finish]

    def port_currents(self, state: Complexes, closed: Bools) -> Complexes:
        """The current at every port, with the banks in these states."""
        in_service = np.ones(len(self.elements), bool)
        in_service[self.first_bank : self.first_injector] = closed
        return (self.ports.current @ state) * in_service[self.ports.element]
