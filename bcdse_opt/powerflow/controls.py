"""What holds a voltage in a power flow: a relay with its tap, or a generator with its Q."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, runs, total
from bcdse_opt.measurements.quantities import MAGNITUDE, Quantities, Terms, concatenate
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.powerflow.load_models import live_branches
from bcdse_opt.priors.equipment import sensed_voltages, senses_upstream


@dataclass(frozen=True)
class Controls:
    """Relays first, then generators. A control's *setting* is a tap position, or Q produced."""

    names: tuple[str, ...]
    tap: Ints  # of each relay
    shares: sparse.csr_array  # injections by generators: how each one's Q is divided
    sensors: Quantities
    sensor_of: Ints  # the control that each sensor belongs to
    extremes: tuple[
        tuple[Ints, float], ...
    ]  # sensors of which only the highest (+1) or lowest acts
    target: Floats  # in the relay's volts, or per unit
    half_band: Floats  # as a share of the target, like every error here
    low: Floats
    high: Floats
    raises: Floats  # the way that a setting raises its voltage; 0 where only the network tells
    upstream: Bools  # the relay senses the supply side of its own transformer

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_relay(self) -> Bools:
        return np.arange(len(self)) < len(self.tap)

    def weights(self, readings: Floats) -> Floats:
        """The share of each sensor in its control's voltage."""
        weight = 1 / np.bincount(self.sensor_of)[self.sensor_of]
        for rows, sign in self.extremes:
            weight[rows] = rows == rows[np.argmax(sign * readings[rows])]
        return weight

    def errors(self, state: Complexes) -> Floats:
        """How far each control's voltage is above its target, as a share of that."""
        readings = self.sensors.values(state)
        volts = total(self.sensor_of, self.weights(readings) * readings, len(self))
        return volts / self.target - 1

    def linearise(self, state: Complexes) -> tuple[Floats, sparse.csr_array]:
        """The errors, and their derivatives by the real and imaginary parts of the state."""
        readings, slopes = self.sensors.linearise(state)
        weight = self.weights(readings) / self.target[self.sensor_of]
        row, column = self.sensors.pattern
        entries = (slopes * weight[row], (self.sensor_of[row], column))
        errors = total(self.sensor_of, weight * readings, len(self)) - 1
        return errors, sparse.csr_array(entries, shape=(len(self), 2 * len(state)))


def build_controls(circuit: Circuit, rated: Floats) -> Controls:
    """The controls in service. `rated` is the per-unit voltage that `hold_pu` is a share of."""
    taps, generators = circuit.taps, circuit.network.generators
    names, tap, sensors, numbers, signs, fed = [], [], [], [], [], []
    for k, changer in enumerate(taps.changers):
        control = changer.control
        if not (control and changer.automatic and circuit.live[taps.first + k]):
            continue
        names.append(taps.names[k])
        tap.append(k)
        sensors.append(sensed_voltages(circuit, k, control))
        signs.append({"mean": 0.0, "min": -1.0, "max": 1.0}[control.combine])
        wired = np.sign(changer.step) * (1 if changer.winding == control.winding else -1)
        half_band, raises = control.band_volts / 2 / control.volts, wired * (not control.remote_bus)
        upstream = senses_upstream(circuit, k, control)
        numbers.append((control.volts, half_band, changer.low, changer.high, raises, upstream))

    start, finish = circuit.injections.start, circuit.injections.finish
    for element, generator in enumerate(generators, len(circuit.elements) - len(generators)):
        if generator.hold_pu is None or not len(mine := live_branches(circuit, element)):
            continue
        terms, rows = Terms(circuit), np.arange(len(mine))
        terms.add(rows, 1 / rated[mine], start[mine])
        terms.add(rows, -1 / rated[mine], finish[mine])
        names.append(circuit.names[element])
        fed.append(mine)
        sensors.append(terms.finish(np.full(len(mine), MAGNITUDE)))
        low, high = np.array(generator.kvar_limits or (-np.inf, np.inf)) / circuit.base_kva
        numbers.append((generator.hold_pu, 0.0, low, high, 1.0, False))

    sensor_of, _ = runs(np.array([len(part) for part in sensors], int))
    sizes, none = np.array([len(mine) for mine in fed], int), np.zeros(0, int)
    holder, _ = runs(sizes)
    shares = (1 / sizes[holder], (np.concatenate([none, *fed]), holder))
    target, half_band, low, high, raises, upstream = np.array(numbers, float).reshape(-1, 6).T
    return Controls(
        names=tuple(names),
        tap=np.array(tap, int),
        shares=sparse.csr_array(shares, shape=(len(start), len(fed))),
        sensors=concatenate(Terms(circuit).finish(none), *sensors),
        sensor_of=sensor_of,
        extremes=tuple((np.flatnonzero(sensor_of == k), s) for k, s in enumerate(signs) if s),
        target=target,
        half_band=half_band,
        low=low,
        high=high,
        raises=raises,
        upstream=upstream > 0,
    )
