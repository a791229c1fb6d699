"""Meter placements chosen from the feeder alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from bcdse_opt.arrays import Bools, Floats, Ints, total
from bcdse_opt.network import topology
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.conditioning import DEAD
from bcdse_opt.powerflow.newton import Flow

PLANS = ("sparse", "full")
VOLTAGE_PCT, FLOW_PCT, FULL_SCALE_PCT = 0.5, 3.0, 0.5
SMART_PCT = 1.5
BUSES_PER_VOLTMETER, LINES_PER_METER = 25, 50
COLUMNS = ["kind", "element", "terminal", "phase", "error_pct", "error_fs_pct", "full_scale"]

Row = tuple[str, str, int, str, float, float, float]


def planned_meters(circuit: Circuit, flow: Flow, plan: str, smart: float = 0.0) -> pd.DataFrame:
    """What a utility commonly has ("sparse"), or that and a meter on every load ("full").

    The share `smart` of the loads also report their kW and voltage. `flow` is the nominal power
    flow, which sizes each meter and shows where current runs.
    """
    sites, network, ports = _Sites(circuit, flow), circuit.network, circuit.ports
    terminals = [(k, 1) for k in range(len(network.sources))]
    for element, changer in zip(circuit.taps.element, circuit.taps.changers, strict=True):
        if changer.automatic:
            terminals.append((element, changer.control.winding if changer.control else 2))
    terminals = [place for place in dict.fromkeys(terminals) if len(sites.ports_of(*place))]
    buses = [int(circuit.nodes.bus[ports.node[sites.ports_of(*place)[0]]]) for place in terminals]
    buses = list(dict.fromkeys(buses))
    buses += sites.farthest_buses(buses)
    lines = sites.main_lines()

    rows = [row for bus in buses for row in sites.voltmeters(bus)]
    for element, terminal in (*terminals, *((line, 1) for line in lines[1::2])):
        rows += sites.flow_meters(element, terminal, "pq")
    for line in lines[::2]:
        rows += sites.flow_meters(line, 1, "i")
    first = circuit.first_injector + (0 if plan == "full" else len(network.loads))
    rows += sites.branch_meters(first)
    loads = circuit.first_injector + np.arange(len(network.loads))
    # The golden ratio spreads any share evenly, and a larger share keeps a smaller one's meters.
    for element in loads[np.arange(len(loads)) * 0.618034 % 1 < smart].tolist():
        rows += sites.smart_meter(element)
    banks = range(circuit.first_bank, circuit.first_injector)
    rows += [
        ("status", circuit.names[k], 1, "", np.nan, np.nan, np.nan)
        for k in banks
        if circuit.elements[k].enabled and circuit.elements[k].kind == "capacitor"
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


class _Sites:
    def __init__(self, circuit: Circuit, flow: Flow) -> None:
        self.circuit, self.flow = circuit, flow
        nodes, node = circuit.nodes, circuit.ports.node
        self.hot: Bools = (np.abs(flow.state[: len(nodes)]) > DEAD) & (nodes.number <= 3)
        self.current: Floats = np.abs(circuit.port_currents(flow.state, flow.closed))
        self.usable: Bools = self.hot[node] & circuit.ports.closed
        self.usable &= np.array([element.enabled for element in circuit.elements])[
            circuit.ports.element
        ]
        wired = np.flatnonzero(circuit.live[len(nodes) : circuit.equations])
        section = topology.components(len(nodes), circuit.start[wired], circuit.finish[wired])
        self.ungrounded: Bools = section != section[0]
        # Field meters go on the primary, unless the feeder is nearly all low voltage.
        primary = self.hot & (nodes.volts > 1e3)
        self.field: Bools = primary if len(set(nodes.bus[primary])) > 10 else self.hot

    def ports_of(self, element: int, terminal: int) -> Ints:
        first, last = self.circuit.ports.span(np.array(element), np.array(terminal), len(self.hot))
        ports = np.arange(int(first), int(last))
        return ports[self.usable[ports]]

    def farthest_buses(self, metered: list[int]) -> list[int]:
        """Each further voltmeter goes where the voltage has dropped most since any other."""
        circuit, nodes = self.circuit, self.circuit.nodes
        ports = np.flatnonzero(self.usable)
        element, node = circuit.ports.element[ports], circuit.ports.node[ports]
        level = total(nodes.bus, np.abs(self.flow.state[: len(nodes)]) * self.hot, len(nodes))
        level /= np.maximum(total(nodes.bus, self.hot * 1.0, len(nodes)), 1)
        bus = nodes.bus[node]
        a, b = np.unique([bus, bus[np.searchsorted(element, element)]], axis=1).astype(np.int32)
        drop = sparse.csr_array((np.abs(level[a] - level[b]) + 1e-6, (a, b)), (len(nodes),) * 2)
        candidates = np.setdiff1d(nodes.bus[self.field], metered)
        count = min((len(candidates) + 1) // 2, max(4, len(candidates) // BUSES_PER_VOLTMETER))
        chosen: list[int] = []
        for _ in range(count):
            distance = csgraph.dijkstra(drop, False, metered + chosen, min_only=True)
            chosen.append(int(candidates[distance[candidates].argmax()]))
        return chosen

    def main_lines(self) -> list[int]:
        """Lines whose flows are spread evenly, by ratio, from half the largest to a tenth."""
        circuit, ports = self.circuit, self.circuit.ports
        first, count = len(circuit.network.sources), len(circuit.network.lines)
        kept = self.usable & self.field[ports.node] & (ports.terminal == 1)
        size = total(ports.element, self.current * kept, len(circuit.elements))
        size = size[first : first + count]
        lines = np.flatnonzero(size > 0.02 * size.max(initial=0))
        wanted = min(len(lines) // 2, 2 * max(2, len(lines) // LINES_PER_METER))
        nearest = [
            lines[np.abs(size[lines] - share * size.max()).argmin()]
            for share in np.geomspace(0.5, 0.1, wanted)
        ]
        return [first + int(line) for line in dict.fromkeys(nearest)]

    def voltmeters(self, bus: int) -> Iterator[Row]:
        """To ground; or between phases, where nothing ties the bus to ground."""
        circuit = self.circuit
        at = np.flatnonzero(self.hot & (circuit.nodes.bus == bus))
        phases = list(circuit.nodes.phase[at])
        if self.ungrounded[at].any() and len(at) > 1:
            phases = [pair for pair in ("ab", "bc", "ca") if set(pair) <= set(phases)]
        for phase in phases:
            yield "v", f"bus.{circuit.buses[bus]}", 1, phase, VOLTAGE_PCT, np.nan, np.nan

    def flow_meters(self, element: int, terminal: int, kinds: str) -> Iterator[Row]:
        circuit, ports = self.circuit, self.ports_of(element, terminal)
        node, largest = circuit.ports.node[ports], self.current[ports].max()
        phases = list(circuit.nodes.phase[node])
        scale = largest * (circuit.amperes[node[0]] if kinds == "i" else circuit.base_kva)
        if kinds != "i" and self.ungrounded[node].any():  # one conductor's power means nothing
            phases, scale = [""], scale * len(ports)
        for phase in phases:
            for kind in kinds:
                yield _flow_row(kind, circuit.names[element], terminal, phase, scale)

    def smart_meter(self, element: int) -> Iterator[Row]:
        circuit, injections = self.circuit, self.circuit.injections
        mine = np.arange(*np.searchsorted(injections.element, [element, element + 1]))
        if len(mine := mine[circuit.live[circuit.equations + mine]]):
            name = circuit.names[element]
            yield "p", name, 1, "", SMART_PCT, SMART_PCT, 1.0
            for phase in circuit.pair_names(injections.start[mine], injections.finish[mine]):
                yield "v", name, 1, phase, VOLTAGE_PCT, np.nan, np.nan

    def branch_meters(self, first: int) -> Iterator[Row]:
        """P and Q of each branch of the loads and generators from this element on."""
        circuit, injections = self.circuit, self.circuit.injections
        phases = circuit.pair_names(injections.start, injections.finish)
        alone = np.bincount(injections.element)[injections.element] == 1
        kva = np.abs(self.flow.power) * circuit.base_kva
        for k in np.flatnonzero(
            circuit.live[circuit.injection_states] & (injections.element >= first)
        ):
            for kind in "pq":
                name = circuit.names[injections.element[k]]
                yield _flow_row(kind, name, 1, "" if alone[k] else phases[k], kva[k])


def _flow_row(kind: str, element: str, terminal: int, phase: str, nominal: float) -> Row:
    full_scale = float(f"{max(1.5 * nominal, 1):.2g}")
    return kind, element, terminal, phase, FLOW_PCT, FULL_SCALE_PCT, full_scale
