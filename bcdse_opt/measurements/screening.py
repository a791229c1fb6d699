"""Readings too wild to solve with, and the plain explanations of a wrong one."""

from __future__ import annotations

import numpy as np

from bcdse_opt.arrays import Bools, Floats, total
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.binding import Meters
from bcdse_opt.network.circuit import Circuit

VOLTAGE_RANGE = (0.4, 1.55)  # of nominal
DEVICE_MARGIN = 100  # times a load's or generator's nominal power
FEEDER_MARGIN = 30  # times the nominal power of them all


def expected_sizes(circuit: Circuit, meters: Meters) -> Floats:
    """A voltmeter's nominal reading, or the nominal power behind a flow meter; otherwise NaN."""
    kind, injections = meters.kind, circuit.injections
    size = np.full(len(meters), np.nan)
    volts = np.flatnonzero(kind == kinds.V)
    size[volts] = meters.quantities.take(volts).values(circuit.nominal)
    size[size < 0.3 * circuit.nodes.volts[meters.node]] = np.nan  # a neutral

    power = total(injections.element, np.abs(injections.nominal), len(circuit.elements))
    power[: circuit.first_injector] = power.sum() + np.abs(circuit.shunts.y).sum() * power.any()
    unit = np.where(kind == kinds.I, circuit.amperes[meters.node], circuit.base_kva)
    flows = np.isin(kind, (kinds.I, kinds.P, kinds.Q, kinds.S)) & (power[meters.element] > 0)
    return np.where(flows, power[meters.element] * unit, size)


def implausible(circuit: Circuit, meters: Meters, expected: Floats, value: Floats) -> Bools:
    """Which readings no state of this feeder could give."""
    ratio = np.abs(value) / expected
    margin = np.where(meters.element >= circuit.first_injector, DEVICE_MARGIN, FEEDER_MARGIN)
    strays = (ratio < VOLTAGE_RANGE[0]) | (ratio > VOLTAGE_RANGE[1])
    return np.where(meters.kind == kinds.V, strays, ratio > margin) & meters.live


def likely_cause(kind: str, value: float, expected: float, sigma: float, doubt: float) -> str:
    """The slip that turns the expected reading, known to within `doubt`, into this one; or ''."""
    if kind in ("v_angle", "i_angle"):
        slips = {180.0: "reversed polarity", 120.0: "the wrong phase", 30.0: "a 30° shift"}
        off = abs((value - expected + 180) % 360 - 180)
        room = min(4 * np.hypot(sigma, doubt) + 1, 12)
        return next((text for shift, text in slips.items() if abs(off - shift) < room), "")
    if kind == "tap" or not expected:
        return ""
    smaller, larger = {"v": ("kV", "mV"), "i": ("kA", "mA"), "q": ("Mvar", "var")}.get(
        kind, ("MVA", "VA") if kind == "s" else ("MW", "W")
    )
    unit = kinds.UNITS.get(kind, "")
    slips = {
        -1.0: "a reversed sign",
        1e3: f"a factor of 1000: is the unit {larger}, not {unit}?",
        1e-3: f"a factor of 1000: is the unit {smaller}, not {unit}?",
        3**0.5: "a factor of root 3: a line-to-line value given as line-to-ground?",
        3**-0.5: "a factor of root 3: a line-to-ground value given as line-to-line?",
        3.0: "a factor of 3: a three-phase total given as one phase?",
        1 / 3: "a factor of 3: one phase given as the three-phase total?",
    }
    if kind == "v":
        slips[3**0.5 * 1e-3] = "a line-to-line value in kV, not V"
        slips[1 / expected] = "a per-unit value: is the unit pu, not V?"
        slips[120 / expected] = "a value on a 120 V base, not in primary volts"
    if kind == "pf":
        slips = {-1.0: "a reversed sign"}
    if value == 0:
        return "a dead meter, or a dead line that the feeder shows as live"
    for factor, text in slips.items():
        room = max(3 * np.hypot(sigma / max(abs(factor), 1), doubt), 0.06 * abs(expected))
        far = abs(value - expected) > 2 * room or not 0.01 < abs(factor) < 100
        if far and abs(value / factor - expected) < min(room, 0.9 * abs(expected)):
            return text
    return ""
