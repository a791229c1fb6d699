"""Wires that join the neutrals of two voltage levels, as on a North American pole.

Each level has a per-unit base of its own, and a conductor cannot span two. So such a wire becomes
the ideal one-to-one core that is its exact equivalent: a coil from each end to ground.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import nan

import numpy as np

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.network.elements import Line, Transformer, Winding
from bcdse_opt.network.network import Network

SAME_LEVEL = 1.5  # the ratio of voltages up to which two levels may share a base
_KVA = 1.0


@dataclass(frozen=True, slots=True)
class Bond(Transformer):
    """It keeps the class and name of its wire."""

    kind: str = "line"  # type: ignore[misc]


def neutral_wires(network: Network) -> list[int]:
    """The lines of one conductor that lead from a neutral to another bus."""
    return [
        k
        for k, line in enumerate(network.lines)
        if len(line.from_nodes) == 1
        and line.from_bus != line.to_bus
        and max(nodes := line.from_nodes + line.to_nodes) > 3
        and min(nodes) > 0
    ]


def with_bonds(network: Network, wires: list[int], level: Ints, volts: Floats) -> Network:
    """The network with bonds in place of those `wires` that join unlike levels.

    `level` holds the level at both ends of each wire, and `volts` each level's voltage; that is
    NaN for one that only such wires reach.
    """
    joined, volts = np.arange(len(volts)), volts.copy()
    bonds = {}
    for k, ends in zip(wires, level, strict=True):
        a, b = joined[ends]
        if max(volts[a] / volts[b], volts[b] / volts[a]) > SAME_LEVEL:
            bonds[k] = _bond(network.lines[k], volts[a], volts[b])
        elif np.isnan(volts[[a, b]]).any():
            joined[joined == b], volts[a] = a, np.fmax(volts[a], volts[b])
    if not bonds:
        return network
    lines = tuple(line for k, line in enumerate(network.lines) if k not in bonds)
    return replace(network, lines=lines, transformers=(*network.transformers, *bonds.values()))


def count_bonds(network: Network) -> int:
    """They are the last of its transformers."""
    return sum(isinstance(transformer, Bond) for transformer in network.transformers)


def _bond(line: Line, *volts: float) -> Bond:
    turns = min(volts)
    percent = 100 * line.z_ohms[0][0] * 1e3 * _KVA / turns**2
    nodes = line.from_nodes + line.to_nodes
    windings = tuple(
        Winding(
            bus,
            coils=((node, 0),),
            kv=own / 1e3,
            r_pct=percent.real / 2,
            ratio=turns / own,
            ground_siemens=tuple((node, y / 2) for (y,) in line.y_siemens),
            rating_amps=line.rating_amps or nan,
        )
        for bus, node, own in zip((line.from_bus, line.to_bus), nodes, volts, strict=True)
    )
    opened = tuple((end, nodes[end - 1]) for end, _ in line.open_ends)
    return Bond(
        line.name,
        windings,
        _KVA,
        (percent.imag,),
        open_ends=opened,
        enabled=line.enabled,
        kind=line.kind,
    )
