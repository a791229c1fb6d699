"""The circuit's laws as one sparse complex matrix: `A(taps, banks) @ state = 0`.

Row k goes with state k: Kirchhoff's law for a node, the voltage drop for a conductor, the
ampere-turns for the first coil of a core and the volts per turn for each other coil.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, total
from bcdse_opt.network.circuit import Circuit


@dataclass(frozen=True)
class Equations:
    """Entries add up. The first few are multiplied by `(1 + step * tap) ** power`."""

    row: Ints
    column: Ints
    value: Complexes
    tap: Ints
    power: Floats
    switched: Ints  # the entries that belong to a bank,
    bank: Ints  # and that bank

    def values(self, circuit: Circuit, taps: Floats, closed: Bools) -> Complexes:
        """Every entry at these tap positions and bank states."""
        values = self.value.copy()
        values[: len(self.tap)] *= (1 + circuit.taps.step * taps)[self.tap] ** self.power
        values[self.switched] *= closed[self.bank]
        return values

    def matrix(self, circuit: Circuit, taps: Floats, closed: Bools) -> sparse.csr_array:
        entries = (self.values(circuit, taps, closed), (self.row, self.column))
        return sparse.csr_array(entries, shape=(circuit.equations, circuit.size))

    def tap_terms(self, circuit: Circuit, state: Complexes) -> tuple[Complexes, Complexes]:
        """What each tapped entry adds to its row, and that term's derivative by its tap."""
        tapped = slice(len(self.tap))
        step = circuit.taps.step[self.tap]
        ratio = 1 + step * state[circuit.taps.first + self.tap].real
        term = self.value[tapped] * ratio**self.power * state[self.column[tapped]]
        slope: Any = term * self.power * step / ratio
        return term, slope


def build_equations(circuit: Circuit) -> Equations:
    """The entries among live states."""
    n, coils = len(circuit.nodes), circuit.coils
    plain = [_kirchhoff(circuit), *_voltage_drops(circuit)]
    row, column, value, coil, power = _cores(circuit)
    row, tap = row + n + coils.first, coils.tap[coil]
    value = value * coils.turns[coil] ** power
    live = circuit.live[row] & circuit.live[column]
    tapped, untapped = live & (tap >= 0), live & (tap < 0)

    shunts = circuit.shunts
    node, other, y, source = _shunt_entries(circuit)
    parts = [
        (row[tapped], column[tapped], value[tapped]),
        (node, other, y),
        (row[untapped], column[untapped], value[untapped]),
    ]
    for i, j, entry in plain:
        kept = circuit.live[i] & circuit.live[j]
        parts.append((i[kept], j[kept], entry[kept]))
    row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    switched = np.flatnonzero(shunts.bank[source] >= 0)
    return Equations(
        row=row,
        column=column,
        value=value,
        tap=tap[tapped],
        power=power[tapped],
        switched=switched + tapped.sum(),
        bank=shunts.bank[source[switched]],
    )


def leak_scales(circuit: Circuit) -> Floats:
    """For the first node of each ungrounded section, the reciprocal of its admittance to ground.

    Only tiny shunts tie such a section to ground, and its voltage to ground would drown in rounding
    error. So at that node Kirchhoff's law is written for the whole section, and scaled to one.
    """
    shunts = circuit.shunts
    size = np.abs(total(circuit.floating[shunts.node], shunts.y, len(circuit.nodes)))
    return 1 / np.where(size > 0, size, 1)


def _is_reference(circuit: Circuit, node: Ints) -> Bools:
    return circuit.floating[node] == node


def _kirchhoff(circuit: Circuit) -> tuple[Ints, Ints, Complexes]:
    count = len(circuit.start)
    node = np.concatenate([circuit.start, circuit.finish])
    state = np.tile(len(circuit.nodes) + np.arange(count), 2)
    kept = ~_is_reference(circuit, node)
    return node[kept], state[kept], np.repeat([1 + 0j, -1], count)[kept]


def _shunt_entries(circuit: Circuit) -> tuple[Ints, Ints, Complexes, Ints]:
    shunts = circuit.shunts
    own = np.flatnonzero(~_is_reference(circuit, shunts.node))
    leaks = np.flatnonzero(circuit.floating[shunts.node] > 0)
    section = circuit.floating[shunts.node[leaks]]
    source = np.concatenate([own, leaks])
    leak = shunts.y[leaks] * leak_scales(circuit)[section] if len(leaks) else shunts.y[leaks]
    node, y = np.concatenate([shunts.node[own], section]), np.concatenate([shunts.y[own], leak])
    return node, shunts.other[source], y, source


def _voltage_drops(circuit: Circuit) -> list[tuple[Ints, Ints, Complexes]]:
    n, count, sources = len(circuit.nodes), circuit.coils.first, circuit.sources
    row, one, z = n + np.arange(count), np.ones(count, complex), circuit.impedance.tocoo()
    emf = row[: len(sources.phasor)]
    return [
        (row, circuit.start[:count], one),
        (row, circuit.finish[:count], -one),
        (n + z.row, n + z.col, -z.data),
        (emf, sources.magnitude, sources.phasor),
        (emf, sources.deviation, sources.phasor),
        (emf, sources.angle, 1j * sources.phasor),
    ]


def _cores(circuit: Circuit) -> tuple[Ints, Ints, Complexes, Ints, Floats]:
    """Entries as (coil's row, state, value, coil whose turns multiply it, power of those turns)."""
    coils = circuit.coils
    every = np.arange(len(coils.turns))
    secondary = every[coils.primary != every]
    leakage = coils.leakage.tocoo()
    one = np.ones(len(every), complex)
    # (row, coil, weight) on ampere-turns, and on volts per turn.
    ampere_turns = [(coils.primary, every, one), (leakage.row, leakage.col, leakage.data)]
    volts = [
        (secondary, coils.primary[secondary], one[secondary]),
        (secondary, secondary, -one[secondary]),
    ]
    for row, coil, weight in ampere_turns:
        drawn = coils.magnetising[coil] != 0
        volts.append((row[drawn], coil[drawn], -(weight * coils.magnetising[coil])[drawn]))

    first = len(circuit.nodes) + coils.first
    entries = [(r, first + c, w, c, np.ones(len(c))) for r, c, w in ampere_turns]
    for nodes, sign in ((circuit.start, 1), (circuit.finish, -1)):
        entries += [(r, nodes[coils.first + c], sign * w, c, -np.ones(len(c))) for r, c, w in volts]
    row, column, value, coil, power = (np.concatenate(p) for p in zip(*entries, strict=True))
    return row, column, value, coil, power


def turn_slopes(circuit: Circuit, state: Complexes) -> tuple[Ints, Ints, Complexes]:
    """What a relative rise in a coil's turns adds to the laws: row, coil and amount."""
    coils = circuit.coils
    row, column, value, coil, power = _cores(circuit)
    slope = power * value * coils.turns[coil] ** power * state[column]
    return row + len(circuit.nodes) + coils.first, coil, slope
