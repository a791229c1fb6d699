"""Voltages, currents and powers as phasors of a model's variables, with the signs of a meter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from bcdse_opt.errors import InputError
from bcdse_opt.formulation.context import context_of
from bcdse_opt.formulation.phasor import Phasor, total
from bcdse_opt.formulation.variables import state_phasors
from bcdse_opt.hints import Key
from bcdse_opt.modelling.places import Place, no_such_phase, nodes_of, phase_text, place
from bcdse_opt.network.network import Network


class Bases(NamedTuple):
    """One per unit of `vr` and `vi` (to ground), of `ir` and `ii`, and of their product."""

    volts: float
    amps: float
    kva: float


def network(model: BlockData) -> Network:
    """The feeder that the model was built from."""
    return context_of(model).snapshot.circuit.network


def bases(model: BlockData, bus: object, terminal: int = 1) -> Bases:
    """The per-unit bases at a bus, or at an element's terminal."""
    circuit = context_of(model).snapshot.circuit
    node = next(iter(nodes_of(model, place(model, bus, terminal, buses=True).bus).values()))
    volts, amperes = circuit.nodes.volts[node], circuit.amperes[node]
    return Bases(float(volts), float(amperes), float(circuit.base_kva))


def voltage(model: BlockData, bus: object, phase: object, terminal: int = 1) -> Phasor:
    """Volts from a phase to ground, or between two such as "ab", at a bus or an element's terminal.

    For a load or generator it is the voltage across that branch, which may end at a neutral.
    """
    at, text = place(model, bus, terminal, buses=True), phase_text(phase)
    if branch := _branch(model, at, text):
        return branch[0]
    nodes = nodes_of(model, at.bus)
    wanted = [text] if text in nodes else list(text)
    if len(wanted) not in (1, 2) or len(set(wanted) & set(nodes)) < len(wanted):
        raise no_such_phase(at.name, text, nodes)
    volts = [_node_voltage(model, nodes[x]) for x in wanted]
    return _energised(volts[0] - volts[1] if volts[1:] else volts[0], at, text)


def current(model: BlockData, element: object, phase: object, terminal: int = 1) -> Phasor:
    """Amperes into a line, transformer, capacitor or load; out of a source or generator.

    For a load in delta, "ab" is the current in that branch and "a" that in the conductor to it.
    """
    at, text = place(model, element, terminal), phase_text(phase)
    if branch := _branch(model, at, text):
        return branch[1]
    return _energised(_port_current(model, _port(at, text)), at, text)


def power(model: BlockData, element: object, phase: object = "", terminal: int = 1) -> Phasor:
    """kW + j kvar, in the direction of `current`. With no phase it is the terminal's total."""
    at, text = place(model, element, terminal), phase_text("" if phase is None else phase)
    if branch := _branch(model, at, text):
        return branch[0] * branch[1].conjugate() / 1e3
    node = context_of(model).snapshot.circuit.ports.node
    ports = [_port(at, text)] if text else at.ports.values()
    currents = {node[k]: _port_current(model, k) for k in ports}
    flows = (_node_voltage(model, n) * I.conjugate() for n, I in currents.items() if _varies(I))
    return _energised(total(flows) / 1e3, at, text)


def add_equations(model: BlockData, name: str, phasors: Mapping[Key, Phasor]) -> pyo.Constraint:
    """Hold each phasor at zero, as `model.<name>[key, "re"]` and `model.<name>[key, "im"]`."""
    if hasattr(model, name):
        raise InputError(f"the model already has a '{name}'")
    sides = {}
    for key, phasor in phasors.items():
        for part, side in (("re", phasor.real), ("im", phasor.imag)):
            index = (*key, part) if isinstance(key, tuple) else (key, part)
            if not isinstance(side, int | float):
                sides[index] = side == 0
            elif side != 0:
                raise InputError(f"{name}{list(index)} holds no variable, and is {side}, not zero")
    model.add_component(name, pyo.Constraint(list(sides), rule=sides))
    return model.component(name)


def _node_voltage(model: BlockData, node: int) -> Phasor:
    return state_phasors(model)[node] * float(context_of(model).snapshot.circuit.nodes.volts[node])


def _branch(model: BlockData, at: Place, phase: str) -> tuple[Phasor, Phasor] | None:
    """The voltage across a branch of a load or generator and the current in it, if this is one."""
    context = context_of(model)
    circuit, injections = context.snapshot.circuit, context.snapshot.circuit.injections
    if at.element < circuit.first_injector:
        return None
    for text, direction in ((phase, 1), (phase[::-1], -1)):
        if (state := context.parts.currents.get((at.name, text))) is not None:
            k = state - circuit.equations
            start, finish = injections.start[k], injections.finish[k]
            turn = -direction if start == 0 else direction  # it is named after its live end
            amperes = float(turn * injections.sign[k] * circuit.amperes[max(start, finish)])
            across = _node_voltage(model, start) - _node_voltage(model, finish)
            return across * turn, state_phasors(model)[state] * amperes
    return None


def _port(at: Place, phase: str) -> int:
    if phase not in at.ports:
        raise no_such_phase(at.name, phase, at.ports)
    return at.ports[phase]


def _port_current(model: BlockData, port: int) -> Phasor:
    circuit, x = context_of(model).snapshot.circuit, state_phasors(model)
    ports, forms = circuit.ports, circuit.ports.current
    span = slice(forms.indptr[port], forms.indptr[port + 1])
    amperes = circuit.amperes[ports.node[port]] * ports.closed[port]
    terms = zip(forms.indices[span].tolist(), (forms.data[span] * amperes).tolist(), strict=True)
    flow = total(x[state] * share for state, share in terms if circuit.live[state] and share)
    name = circuit.names[ports.element[port]]
    return flow * model.closed[name] if name in model.closed else flow


def _varies(phasor: Phasor) -> bool:
    return any(map(pyo.is_potentially_variable, (phasor.real, phasor.imag)))


def _energised(phasor: Phasor, at: Place, phase: str) -> Phasor:
    if not _varies(phasor):
        raise InputError(f"{at.name} {phase}".strip() + " is open or not energised")
    return phasor
