"""The settings as OpenDSS commands, to be run after the feeder's master file."""

from __future__ import annotations

from collections.abc import Iterator
from math import copysign, hypot

import numpy as np

from bcdse_opt.arrays import Floats
from bcdse_opt.network.elements import Generator, TapChanger, Transformer, key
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
    """Each relay is written whole, since a `Network` does not keep the name of a RegControl."""
    circuit, set_volts = operation.outlook.circuit, operation.settings.set_volts
    taps = circuit.taps
    for k in np.flatnonzero(circuit.live[taps.state]):
        transformer, changer = circuit.elements[taps.element[k]], taps.changers[k]
        assert isinstance(transformer, Transformer)
        yield set_tap(transformer, changer, operation.flow.state[taps.first + k].real)
        if taps.names[k] in set_volts:
            yield _relay(transformer, changer, set_volts[taps.names[k]])


def _relay(transformer: Transformer, changer: TapChanger, volts: float) -> str:
    control = changer.control
    assert control is not None
    phase = control.cores[0] if control.combine == "mean" else control.combine
    sensed = (
        f"ptphase={phase} ctprim={control.ct_amps:g} r={control.r_volts:g} x={control.x_volts:g}"
    )
    if control.remote_bus:
        sensed = f"bus={at(control.remote_bus, control.remote_nodes[0])}"
    return (
        f"New RegControl.tuned_{transformer.name}{changer.label} transformer={transformer.name} "
        f"winding={control.winding} tapwinding={changer.winding} vreg={volts:.10g} "
        f"band={control.band_volts:g} ptratio={control.pt_ratio:.10g} {sensed}"
    )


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
