"""From a user's names to the circuit's indices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core.base.block import BlockData

from bcdse_opt.errors import InputError, listing, nearest
from bcdse_opt.formulation.context import Context, context_of
from bcdse_opt.network.elements import phase_name


@dataclass(frozen=True)
class Place:
    """A bus, or one terminal of an element."""

    name: str  # with its class
    bus: str
    element: int  # -1 for a bus
    ports: dict[str, int]  # by phase


class _Directory:
    """Indexes a circuit once, so that a variant may look up every element of a large feeder."""

    def __init__(self, context: Context) -> None:
        circuit = context.snapshot.circuit
        self.elements = {name: k for k, name in enumerate(circuit.names)}
        self.nodes: dict[str, dict[str, int]] = defaultdict(dict)
        for k in circuit.nodes.shown.tolist():
            self.nodes[circuit.buses[circuit.nodes.bus[k]]][circuit.nodes.phase[k]] = k
        self.full = [*self.elements, *(f"bus.{bus}" for bus in self.nodes)]
        self.bare: dict[str, list[str]] = defaultdict(list)
        for name in self.elements:
            self.bare[name.partition(".")[2]].append(name)


_DIRECTORIES: WeakKeyDictionary[Context, _Directory] = WeakKeyDictionary()


def place(model: BlockData, name: object, terminal: int = 1, *, buses: bool = False) -> Place:
    """With `buses`, a name without its class is first taken for a bus."""
    directory, text = _directory(model), str(name).strip().lower()
    bus = text if text in directory.nodes else text.removeprefix("bus.")
    if bus in directory.nodes and text not in directory.elements:
        if buses:
            return Place(f"bus.{bus}", bus, -1, {})
        if text not in directory.bare:
            raise InputError(f"'{name}' is a bus: name a line, load or other element")
    found = [text] if text in directory.elements else directory.bare.get(text, [])
    if len(found) > 1:
        raise InputError(f"'{name}' is not unique: write {' or '.join(found)}")
    if not found:
        known = directory.full if "." in text else [*directory.bare, *directory.nodes]
        raise InputError(f"the feeder has no '{name}'{nearest(text, known)}")

    circuit, element = context_of(model).snapshot.circuit, directory.elements[found[0]]
    ports, nodes = circuit.ports, circuit.nodes
    first, last = np.searchsorted(ports.element, np.array([0, 1], ports.element.dtype) + element)
    mine = [k for k in range(first, last) if ports.terminal[k] == terminal]
    if not mine:
        raise InputError(f"{found[0]} has no terminal {terminal!r}")
    bus = circuit.buses[nodes.bus[ports.node[mine[0]]]]
    return Place(found[0], bus, element, {nodes.phase[ports.node[k]]: k for k in mine})


def phase_text(phase: object) -> str:
    text = str(phase).strip().lower()
    return phase_name(int(text)) if text.isdecimal() else text


def nodes_of(model: BlockData, bus: str) -> dict[str, int]:
    """By phase."""
    return _directory(model).nodes[bus]


def no_such_phase(name: str, phase: str, present: Iterable[str]) -> InputError:
    return InputError(f"{name} has no phase '{phase}'; it has {listing(present)}")


def _directory(model: BlockData) -> _Directory:
    context = context_of(model)
    if context not in _DIRECTORIES:
        _DIRECTORIES[context] = _Directory(context)
    return _DIRECTORIES[context]
