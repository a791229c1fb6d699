"""Metering zones: which meter each load's power last passed through, phase by phase.

Power is followed upstream from a load, splitting evenly where it has several suppliers (the two
ends of a delta winding, or parallel transformers), until it meets a metered conductor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.network import topology
from bcdse_opt.network.circuit import Circuit


@dataclass(frozen=True)
class Zones:
    share: sparse.csr_array  # injections by gauges: the part of each injection in each zone
    above: sparse.csr_array  # gauges by gauges: the part of each one's flow in the zone above it
    below: sparse.csr_array  # as `share`, but counting the zones nested below too


class Supply:
    """Which way power normally flows through each port, and where that is beyond doubt."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        nodes, ports, coils, n = circuit.nodes, circuit.ports, circuit.coils, len(circuit.nodes)
        touches = ports.current[:, n : circuit.equations].tocoo()
        self.is_phase = (nodes.number > 0) & (nodes.number <= 3) & circuit.live[:n]
        kept = circuit.live[n + touches.col] & self.is_phase[ports.node[touches.row]]
        kept &= ports.closed[touches.row]
        # A unit carries power as one: a conductor, or a core with all its coils.
        self.port = touches.row[kept]
        self.unit = np.r_[np.arange(coils.first), coils.first + coils.primary][touches.col[kept]]

        rank, sources = circuit.group[ports.node], len(circuit.network.sources)
        nearest = np.full(len(circuit.elements), n)
        np.minimum.at(nearest, ports.element[self.port], rank[self.port])
        nearest[:sources] = -1
        self.inward = rank == nearest[ports.element]
        # +1 where a reading counts power toward the loads: into a line, or out of a source.
        self.sign: Floats = np.where(self.inward | (ports.element < sources), 1.0, -1.0)

        outward = self.port[~self.inward[self.port]]
        keys = (nearest[ports.element[outward]] + 1) * (n + 1) + rank[outward] + 1
        pairs, pair = np.unique(keys, return_inverse=True)
        looped = np.zeros(len(circuit.elements), bool)
        on_loop = topology.on_loops(n + 1, *np.divmod(pairs, n + 1))
        looped[ports.element[outward[on_loop[pair]]]] = True
        start, finish = circuit.start[: coils.first], circuit.finish[: coils.first]
        self.wires = np.flatnonzero(
            circuit.live[n : n + coils.first] & self.is_phase[start] & self.is_phase[finish]
        )
        parallel = topology.on_loops(n, start[self.wires], finish[self.wires])
        looped[circuit.owner[self.wires[parallel]]] = True
        self.radial: Bools = np.zeros(len(ports.node), bool)
        self.radial[self.port] = ~looped[ports.element[self.port]]

    def zones(self, port: Ints, gauge: Ints, count: int) -> Zones:
        """The zones of `count` gauges, each of which covers one or more radial ports."""
        circuit = self.circuit
        n, ports, injections = len(circuit.nodes), circuit.ports, circuit.injections
        size = n + len(ports.node)  # the vertices: pieces of wire, then ports
        cut = np.ones(circuit.injections.first, bool)
        cut[self.wires] = False
        cut[self.unit[np.isin(self.port, port)]] = True
        whole = self.wires[~cut[self.wires]]
        piece = topology.components(n, circuit.start[whole], circuit.finish[whole])

        at, unit = self.port[cut[self.unit]], self.unit[cut[self.unit]]
        inward = self.inward[at]
        to_unit = _shares(n + at[~inward], unit[~inward], (size, len(cut)))
        to_inlet = _shares(unit[inward], n + at[inward], (len(cut), size))
        inlet, outlet = np.unique(at[inward]), np.unique(at[~inward])
        rows = np.r_[n + inlet, piece[ports.node[outlet]]]
        walk = to_unit @ to_inlet + _shares(
            rows, np.r_[piece[ports.node[inlet]], n + outlet], (size, size)
        )

        reached = _shares(n + port, gauge, (size, count))
        passes = np.ones(size)
        passes[n + port] = 0
        reached = _walk_on(sparse.diags_array(passes) @ walk, reached)
        ends = np.r_[injections.start, injections.finish]
        branch = np.tile(np.arange(len(injections.start)), 2)[self.is_phase[ends]]
        share = _shares(branch, piece[ends[self.is_phase[ends]]], (len(injections.start), size))
        above = _shares(gauge, n + port, (count, size)) @ walk @ reached
        share = share @ reached
        return Zones(share, above, share @ _walk_on(above, sparse.eye_array(count, format="csr")))


def _shares(row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix whose rows divide one evenly among their entries."""
    return sparse.csr_array((1 / np.bincount(row)[row] if len(row) else [], (row, column)), shape)


def _walk_on(step: sparse.csr_array, target: sparse.csr_array) -> sparse.csr_array:
    """`target + step @ target + step @ step @ target + ...`, doubling the length each round."""
    for _ in range(12):
        if not step.nnz:
            break
        target, step = target + step @ target, step @ step
        step.data[step.data < 1e-9] = 0
        step.eliminate_zeros()
    return sparse.csr_array(target)
