"""The settings as OpenDSS commands, to be run after the feeder's master file."""

from __future__ import annotations

from collections.abc import Iterator
from math import copysign, hypot

import numpy as np

from bcdse_opt.arrays import Floats
from bcdse_opt.network.elements import Generator, Transformer, key
from bcdse_opt.results.dss_commands import at, numbers, set_tap, switch_bank
from bcdse_opt.studies.risk.operation import Operation
from bcdse_opt.studies.risk.settings import Law

V_RANGE = (0.5, 1.5)  # per unit: the ends of a volt-var curve


def settings_script(operation: Operation) -> str:
    outlook, closed = operation.outlook, operation.flow.closed
    switched = np.flatnonzero(closed != outlook.start.recorded_banks)
    lines = [
        "! Volt/var settings from bcdse tune. Run this after the feeder's master file.",
        *(f"BatchEdit {kind}Control..* enabled=no" for kind in ("Reg", "Cap", "Inv", "Exp")),
        *_regulators(operation),
        *(x for k in switched for x in switch_bank(outlook.bank_names[k], closed[k])),
        *_generators(operation),
        "Set MaxControlIter=1000",
    ]
    return "\n".join(lines) + "\n"


def _regulators(operation: Operation) -> Iterator[str]:
    """Each tap starts where the study has it, and only the relays that were tuned act."""
    circuit, set_volts = operation.outlook.circuit, operation.settings.set_volts
    taps = circuit.taps
    for k in np.flatnonzero(circuit.live[taps.state]):
        transformer, changer = circuit.elements[taps.element[k]], taps.changers[k]
        assert isinstance(transformer, Transformer)
        yield set_tap(transformer, changer, operation.flow.state[taps.first + k].real)
        if changer.control and (volts := set_volts.get(taps.names[k])):
            name = changer.control.name
            if name:
                yield f"Edit RegControl.{name} vreg={volts:.10g} enabled=yes"
            else:
                yield f"! Enable the control of {taps.names[k]}, and set it to {volts:.10g} V"


def _generators(operation: Operation) -> Iterator[str]:
    circuit, controllers = operation.outlook.circuit, operation.controllers
    generators, count = controllers.generators, len(controllers.relays)
    # The share of its step that each control takes, so that all together do not overshoot.
    slopes = np.array([law.steepest for law in controllers.laws]) * generators.rating
    loop_gain = np.abs(operation.gain[count:, count:]) @ slopes[controllers.sensing]
    step = 1 / (1 + loop_gain.max(initial=0))
    rated = operation.newton.loads.rated * circuit.nodes.volts[circuit.injections.start]
    volts, sizes = rated @ generators.shares, np.vstack([generators.rating, generators.q_range])
    for k in np.flatnonzero(controllers.is_set):
        law, kva = controllers.laws[k], sizes[:, k] * circuit.base_kva
        yield from _law(generators.devices[k], law, volts[k], kva, step)


def _law(device: Generator, law: Law, volts: float, kva: Floats, step: float) -> Iterator[str]:
    """OpenDSS gives an inverter a power factor or a curve, and a Generator no curve at all.

    Where one element cannot follow the law, an inverter with no panels takes the curve beside it.
    """
    name, (rating, low, high) = key(device), kva
    yield f"Edit {name} pf={copysign(1 / hypot(1, law.beta), law.beta):.10g}"
    if not (law.alpha or law.q0):
        return
    if law.beta or device.kind == "generator":
        name = f"pvsystem.{device.name}_var"
        yield (
            f"New {name} {_connection(device, volts)} kva={rating:g} pmpp=1e-6 %cutin=0 %cutout=0 "
            "vminpu=0.5 vmaxpu=1.5"
        )
        low, high = low - abs(law.beta) * rating, high + abs(law.beta) * rating
    label, most = f"tuned_{device.kind}_{device.name}", min(max(-low, high), rating)
    reached = [1 + (q / rating - law.q0) / law.alpha for q in (low, high) if law.alpha]
    v = np.unique(np.clip([*V_RANGE, *reached], *V_RANGE))
    q = np.clip(rating * (law.alpha * (v - 1) + law.q0), low, high) / most
    yield f"Edit {name} kvarMax={most:g} kvarMaxAbs={most:g}"
    yield f"New XYCurve.{label} npts={len(v)} xarray={numbers(v)} yarray={numbers(q)}"
    yield (
        f"New InvControl.{label} DERList=[{name}] mode=voltvar vvc_curve1={label} "
        f"RefReactivePower=varmax deltaQ_factor={step:.2g} VarChangeTolerance=0.001 "
        f"monBus=[{' '.join(at(device.bus, filter(None, x)) for x in device.branches)}] "
        f"monBusesVbase={numbers([volts] * len(device.branches))} EventLog=no"
    )


def _connection(device: Generator, volts: float) -> str:
    starts, ends = zip(*device.branches, strict=True)
    count, wye = len(starts), len(set(ends)) == 1
    nodes = (*starts, ends[-1]) if wye or count < 3 else starts
    kv = volts / 1e3 * (3**0.5 if wye and count > 1 else 1)
    return (
        f"bus1={at(device.bus, nodes)} phases={count} conn={'wye' if wye else 'delta'} kv={kv:.10g}"
    )
