"""pandapower's measurement table as a meter table."""

from collections import defaultdict
from collections.abc import Iterator
from math import sqrt

import pandas as pd

from bcdse_opt.errors import InputError, listing
from bcdse_opt.hints import FilePath, PandapowerNet
from bcdse_opt.io.feeders.any_format import feeder_path, is_pandapower_net, naming, read_json
from bcdse_opt.io.feeders.pandapower.injections import INJECTION_TABLES, injection, shunt
from bcdse_opt.io.feeders.pandapower.network import impedance
from bcdse_opt.io.feeders.pandapower.stand_ins import BRANCH_SIDES, stand_in_loads, terminal_of
from bcdse_opt.io.feeders.pandapower.tables import Net, Row, own_name
from bcdse_opt.network.elements import Generator, Load, Source, key

_COLUMNS = ["id", "kind", "element", "terminal", "phase", "value", "unit", "sigma"]
_KINDS = {
    "v": ("v", "pu"),
    "va": ("v_angle", "degrees"),
    "i": ("i", "kA"),
    "ia": ("i_angle", "degrees"),
    "p": ("p", "MW"),
    "q": ("q", "Mvar"),
}
_PHASE_ANGLES = {"a": 0, "b": -120, "c": 120}

Injection = Source | Load | Generator
Reading = tuple[str, int, float, float]  # element, terminal, value, sigma


def read_pandapower_measurements(
    source: PandapowerNet | FilePath, *, split_injections: bool = False
) -> pd.DataFrame:
    """The measurements of a net or its JSON file, for the network that `read_network` gives.

    A balanced reading becomes one row a phase, and the three together weigh as much as it did.
    A bus's P or Q is put on the one load or generator there. Where there are several it is a
    reading of their sum, or with `split_injections` an assumed split of it.
    """
    if is_pandapower_net(source):
        return _table(Net(source), split_injections)
    path = feeder_path(source)
    with naming(path):
        return _table(Net(read_json(path)[0]), split_injections)


def _table(net: Net, split: bool) -> pd.DataFrame:
    meters = net.rows("measurement")
    if not meters:
        raise InputError("the pandapower net has no measurements")
    at_bus: dict[str, list[Injection]] = defaultdict(list)
    for row in net.rows(*INJECTION_TABLES):
        if net.is_live(row):
            device = injection(net, row)
            at_bus[device.bus].append(device)
    for load in stand_in_loads(net):
        at_bus[load.bus].append(load)
    names = [own_name(meter) for meter in meters]
    if not all(names) or len(set(names)) < len(names):
        names = [f"m{meter.index}" for meter in meters]

    rows: list[tuple[object, ...]] = []
    faults = []
    for name, meter in zip(names, meters, strict=True):
        try:
            readings = list(_readings(net, meter, at_bus, split))
        except InputError as fault:
            faults.append(str(fault))
            continue
        for reading in readings:
            label = name if len(readings) == 1 else f"{name}.{reading[0]}"
            rows += _phases(label, *_KINDS[meter.get("measurement_type")], reading)
    if faults:
        more = [f"and {len(faults) - 10} more"] if len(faults) > 10 else []
        raise InputError("\n".join(faults[:10] + more))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _phases(name: str, kind: str, unit: str, reading: Reading) -> Iterator[tuple[object, ...]]:
    element, terminal, value, sigma = reading
    share = 3 if kind in ("p", "q") else 1
    for phase, angle in _PHASE_ANGLES.items():
        own = value + angle if unit == "degrees" else value / share
        yield f"{name}.{phase}", kind, element, terminal, phase, own, unit, sigma * sqrt(3) / share


def _readings(
    net: Net, meter: Row, at_bus: dict[str, list[Injection]], split: bool
) -> Iterator[Reading]:
    kind, table = str(meter.get("measurement_type")), str(meter.get("element_type"))
    if kind not in _KINDS:
        raise InputError(f"{meter}: its type is {kind!r}, not one of {listing(_KINDS)}")
    if table not in ("bus", "shunt", *BRANCH_SIDES, *INJECTION_TABLES) or table.endswith("ward"):
        raise InputError(f"{meter}: a reading on a {table} has no counterpart here")
    target = net.find(meter, "element", table)
    if meter.get("value") is None:
        return
    value, sigma = meter.number("value"), meter.positive("std_dev")
    is_power = kind in ("p", "q")

    if table in BRANCH_SIDES:
        name = f"{'line' if table == 'line' else 'transformer'}.{target.name}"
        name = key(impedance(net, target)) if table == "impedance" else name
        yield name, terminal_of(net, meter, target), value, sigma
    elif kind in ("v", "va"):
        bus = target if table == "bus" else net.find(target, "bus")
        yield f"bus.{bus.name}", 1, value, sigma
    elif table == "bus" and is_power:
        yield from _bus_injection(meter, target, at_bus[target.name], split)
    elif table == "bus" or kind == "ia":
        raise InputError(f"{meter}: '{kind}' needs a line or a transformer, not {target}")
    elif table == "shunt":
        yield key(shunt(net, target)), 1, value, sigma
    else:
        sign = -1 if table == "storage" and is_power else 1  # pandapower counts charging
        yield key(injection(net, target)), 1, sign * value, sigma


def _bus_injection(meter: Row, bus: Row, devices: list[Injection], split: bool) -> list[Reading]:
    """A bus's consumption, which leaves out its shunts, as pandapower's estimator does."""
    value, sigma = meter.number("value"), meter.positive("std_dev")
    if not devices:
        if abs(value) > 4 * sigma:
            raise InputError(
                f"{meter}: it reads {value:g} at {bus}, which has no load or generator"
            )
        return []  # the estimate holds a zero injection exactly
    if len(devices) > 1 and not split:
        return [(f"bus.{bus.name}", 1, value, sigma)]
    field = "kw" if meter.get("measurement_type") == "p" else "kvar"
    signs = [1 if isinstance(device, Load) else -1 for device in devices]
    nominal = [sum(getattr(device, field, ())) / 1000 for device in devices]
    gap = value - sum(sign * own for sign, own in zip(signs, nominal, strict=True))
    sizes = [abs(own) for own in nominal] if any(nominal) else [1.0] * len(devices)
    return [
        (key(device), 1, own + sign * gap * size / sum(sizes), sigma / sqrt(len(devices)))
        for device, sign, own, size in zip(devices, signs, nominal, sizes, strict=True)
    ]
