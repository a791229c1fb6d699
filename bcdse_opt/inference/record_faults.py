"""The hypotheses that a bank, an off-load tap or a phase is not as recorded.

Each column is taken at the circuit as it is now mended, and each amount is counted from the
records. So a correction that was made competes afresh, and can be taken back.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bcdse_opt.arrays import Complexes, Ints, runs
from bcdse_opt.backends.solution import Solution
from bcdse_opt.inference.explanation import Cause, Explanation
from bcdse_opt.inference.hypotheses import Builder
from bcdse_opt.measurements import table as kinds
from bcdse_opt.network.bonds import count_bonds
from bcdse_opt.network.changes import Change, changed, off_load_tap
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.elements import Shunt
from bcdse_opt.network.equations import turn_slopes
from bcdse_opt.network.network import Network
from bcdse_opt.priors import numbers


def add_record_faults(
    builder: Builder, records: Network, now: Explanation, point: Solution, row: Ints
) -> None:
    """`row` is each reading's in the matrix."""
    _add_banks(builder, records, now, point, row)
    _add_taps(builder, records, point)
    _add_phases(builder, now, point, row)


def reported(point: Solution) -> Ints:
    """The elements whose state a `status` reading gives. That is taken as given."""
    meters, table = point.snapshot.structure.meters, point.snapshot.table
    return meters.element[(meters.kind == kinds.STATUS) & ~np.isnan(table.value)]


def _add_banks(
    builder: Builder, records: Network, now: Explanation, point: Solution, row: Ints
) -> None:
    circuit, meters = point.snapshot.circuit, point.snapshot.structure.meters
    settled = {*circuit.names[reported(point)], *(change.element for change in now.switched)}
    ways: list[tuple[Change, float, int, int, int]] = []
    for k, bank in enumerate(records.shunts):
        element = circuit.first_bank + k
        name, bus = circuit.names[element], circuit.bus_index.get_loc(bank.bus)
        node = circuit.nodes.find(np.full(len(bank.nodes), bus), np.array(bank.nodes))
        if name in settled or not bank.enabled or not circuit.live[node].any():
            continue
        options = [(Change("capacitor", name, float(bank.closed), float(not bank.closed)), 1.0)]
        y = np.array(bank.y_siemens)
        if bank.closed and len(node) > 1 and not (y - np.diag(np.diag(y))).any():
            fuse = numbers.ONE_PHASE / len(node)
            options = [(options[0][0], 1 - numbers.ONE_PHASE)]
            options += [(Change("capacitor", name, 1.0, 0.0, n), fuse) for n in bank.nodes]
        present = _bank_currents(circuit, circuit.network.shunts[k], node, point.state)
        own = np.flatnonzero((meters.element == element) & (meters.kind > kinds.V_ANGLE))
        columns = builder.new_columns(len(options) + 1)
        banks = [bank, *(changed(bank, change) for change, _ in options)]
        for column, other in zip(columns, banks, strict=True):
            assert isinstance(other, Shunt)
            currents = _bank_currents(circuit, other, node, point.state)
            builder.on_laws(column, node, (currents - present) * (circuit.floating[node] != node))
            # Its own meters lose the part of their readings that the phases now off gave.
            lost = np.abs(currents) < np.abs(present) / 2
            gone = np.where(
                meters.port[own] < 0, lost.mean(), np.isin(meters.node[own], node[lost])
            )
            builder.on_rows(column, row[own], -gone * point.estimate[own])
        builder.undo(columns[:1], np.ones(1))
        ways += [
            (*way, k, column, columns[0]) for way, column in zip(options, columns[1:], strict=True)
        ]
    if ways:
        _, share, subject, actual, recorded = map(np.array, zip(*ways, strict=True))

        def make(k: int) -> Cause:
            routine = records.shunts[subject[k]].controlled and not ways[k][0].part
            return Cause("capacitor", changes=(ways[k][0],), routine=routine)

        builder.add(
            "capacitor",
            len(set(subject)),
            np.full(len(ways), 2),
            np.c_[actual, recorded].ravel(),
            make,
            share=share,
            subject=subject,
            mean=np.tile([1.0, -1.0], len(ways)),
        )


def _bank_currents(circuit: Circuit, bank: Shunt, node: Ints, state: Complexes) -> Complexes:
    volts = state[node] * circuit.nodes.volts[node]
    return bank.closed * (np.array(bank.y_siemens) @ volts) / circuit.amperes[node]


def tap_terms(circuit: Circuit, state: Complexes) -> tuple[Ints, Ints, Ints, Complexes]:
    """The transformers with fixed taps; and for a rise in winding 1: which, the law, the amount."""
    law, coil, slope = turn_slopes(circuit, state)
    owner = circuit.owner[circuit.coils.first + coil]
    kept = (circuit.coils.primary[coil] == coil) & circuit.live[law]
    kept &= ~np.isin(owner, circuit.taps.element)
    kept &= owner < circuit.first_bank - count_bonds(circuit.network)
    elements, which = np.unique(owner[kept], return_inverse=True)
    return elements, which, law[kept], slope[kept]


def _add_taps(builder: Builder, records: Network, point: Solution) -> None:
    circuit = point.snapshot.circuit
    elements, which, law, slope = tap_terms(circuit, point.state)
    columns = builder.new_columns(len(elements))
    builder.on_laws(columns[which], law, slope)
    add_tap_hypotheses(builder, records, circuit, elements, columns)


def add_tap_hypotheses(
    builder: Builder, records: Network, circuit: Circuit, elements: Ints, columns: Ints
) -> None:
    place = (elements - len(records.sources) - len(circuit.network.lines)).tolist()
    recorded, present = (
        np.array([off_load_tap(network.transformers[k]) for k in place])
        for network in (records, circuit.network)
    )
    # Volts per turn go as 1 / turns, so this amount is exact for the voltages.
    builder.undo(columns, 1 - present / recorded)
    steps, share = np.array(numbers.TAP_STEPS).T
    subject, step = np.divmod(np.arange(len(place) * len(steps)), len(steps))
    actual = (recorded[subject] + steps[step]).round(10)

    def make(k: int) -> Cause:
        name, old = circuit.names[elements[subject[k]]], float(recorded[subject[k]])
        return Cause("tap", changes=(Change("tap", name, old, float(actual[k])),))

    mean = present[subject] * (1 / recorded[subject] - 1 / actual)
    ones = np.ones(len(subject), int)
    builder.add(
        "tap",
        len(place),
        ones,
        columns[subject],
        make,
        share=share[step],
        subject=subject,
        mean=mean,
    )


def phase_taps(circuit: Circuit) -> tuple[Ints, Ints]:
    """The ports at which one phase leaves three, and the three nodes there."""
    ports, nodes = circuit.ports, circuit.nodes
    is_phase = (nodes.number > 0) & (nodes.number <= 3) & circuit.live[: len(nodes)]
    three = np.bincount(nodes.bus, is_phase & ~circuit.ungrounded) == 3
    on_trunk = is_phase[ports.node] & three[nodes.bus[ports.node]]
    element, (link, a, b) = ports.element, circuit.bus_links
    single = np.bincount(element, on_trunk, len(circuit.elements))[element] == 1
    feeds = link[
        ((circuit.feeding_bus[a] == b) & three[a]) | ((circuit.feeding_bus[b] == a) & three[b])
    ]
    movable = (element >= len(circuit.network.sources)) & circuit.carries[element]
    movable &= ~np.isin(element, circuit.taps.element)
    movable &= (element < circuit.first_bank) | (element >= circuit.first_injector)
    port = np.flatnonzero(on_trunk & single & movable & ~np.isin(element, feeds))
    bus = nodes.bus[ports.node[port]]
    return port, np.column_stack([nodes.find(bus, np.full(len(bus), k)) for k in (1, 2, 3)])


def add_phase_columns(
    builder: Builder, point: Solution, row: Ints, port: Ints, nodes: Ints, rises: Ints | None = None
) -> Ints:
    """A column for each port on each phase. That of the phase it is on is empty.

    All that lies beyond turns with its new phase, and so sees only a change of magnitude. That
    change goes in the columns `rises` instead, for one per unit, if they are given.
    """
    structure, state = point.snapshot.structure, point.state
    circuit, laws, meters = structure.circuit, structure.laws, structure.meters
    columns = builder.new_columns(nodes.size).reshape(nodes.shape)
    here, element = circuit.ports.node[port], circuit.ports.element[port]
    current = (circuit.ports.current[port] @ state) * np.where(
        element >= len(circuit.elements) - len(circuit.network.generators), -1, 1
    )
    ratio = state[nodes] / state[here, None]
    rise = np.abs(ratio) - 1
    builder.on_laws(columns.ravel(), np.repeat(here, 3), -np.repeat(current, 3))
    builder.on_laws(columns.ravel(), nodes.ravel(), (current[:, None] * ratio / (1 + rise)).ravel())

    if rises is not None:
        rise = 1.0 * (nodes != here[:, None])
    rises = columns if rises is None else rises

    tap_of = np.full(len(circuit.elements) + 1, -1)
    tap_of[element] = np.arange(len(port))
    n = len(circuit.nodes)
    entry = np.flatnonzero((laws.row >= n) & (laws.column < n))
    tap = tap_of[circuit.owner[laws.row[entry] - n]]
    entry, tap = (x[np.r_[here, -1][tap] == laws.column[entry]] for x in (entry, tap))
    seen = np.flatnonzero(
        (meters.kind == kinds.V) & (np.r_[here, -1][tap_of[meters.element]] == meters.node)
    )
    for phase in range(3):
        term = laws.value[entry] * state[here[tap]] * rise[tap, phase]
        builder.on_laws(rises[tap, phase], laws.row[entry], term)
        on = tap_of[meters.element[seen]]
        builder.on_rows(rises[on, phase], row[seen], point.estimate[seen] * rise[on, phase])
    return columns


def _add_phases(builder: Builder, now: Explanation, point: Solution, row: Ints) -> None:
    circuit, settled = point.snapshot.circuit, [change.element for change in now.switched]
    port, nodes = phase_taps(circuit)
    free = ~np.isin(circuit.names[circuit.ports.element[port]], settled)
    port, nodes = port[free], nodes[free]
    if len(port):
        columns = add_phase_columns(builder, point, row, port, nodes)
        add_phase_hypotheses(builder, now.changes, circuit, port, columns)


def add_phase_hypotheses(
    builder: Builder, made: Sequence[Change], circuit: Circuit, port: Ints, columns: Ints
) -> None:
    names, terminal = circuit.names[circuit.ports.element[port]], circuit.ports.terminal[port]
    moved = {change.element: int(change.recorded) for change in made if change.kind == "phase"}
    present = circuit.nodes.number[circuit.ports.node[port]]
    recorded = np.array([moved.get(*pair) for pair in zip(names, present, strict=True)], int) - 1
    every = np.arange(len(port))
    builder.undo(columns[every, recorded], 1.0 * (recorded + 1 != present))
    subject, further = runs(np.full(len(port), 2))
    actual = (recorded[subject] + 1 + further) % 3

    def make(k: int) -> Cause:
        at = subject[k]
        phases = float(recorded[at] + 1), float(actual[k] + 1)
        return Cause("phase", changes=(Change("phase", names[at], *phases, int(terminal[at])),))

    builder.add(
        "phase",
        len(port),
        np.full(len(subject), 2),
        np.c_[columns[subject, actual], columns[subject, recorded[subject]]].ravel(),
        make,
        share=0.5,
        subject=subject,
        mean=np.tile([1.0, -1.0], len(subject)),
    )
