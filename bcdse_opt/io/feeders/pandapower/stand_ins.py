"""Loads for a net that has meters and no loads, as pandapower's own estimator accepts."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bcdse_opt import devices
from bcdse_opt.arrays import Floats
from bcdse_opt.errors import InputError, listing
from bcdse_opt.io.feeders.pandapower.injections import INJECTION_TABLES
from bcdse_opt.io.feeders.pandapower.tables import Net, Row
from bcdse_opt.io.feeders.pandapower.transformers import SIDES
from bcdse_opt.network.elements import Load

BRANCH_SIDES = {"line": ("from", "to"), "impedance": ("from", "to"), **SIDES}
NOTE = (
    "the net has meters but no loads, so each bus without a grid or generator has a load of its "
    "own name, first guessed from the meters"
)
# Weights against a reading: that a branch has no losses, and that all buses draw alike.
_LOSSLESS, _ALIKE = 1e-1, 1e-3

Equation = tuple[dict[int, float], float]


def stand_in_loads(net: Net) -> list[Load]:
    """None unless the net has measurements, and no load in service or out of it."""
    if not net.rows("measurement") or net.rows("load", "asymmetric_load", "motor", "ward", "xward"):
        return []
    taken = {net.find(row, "bus") for row in net.rows(*INJECTION_TABLES) if net.is_live(row)}
    buses = [bus for bus in net.rows("bus") if bus.in_service and bus not in taken]
    if not buses:
        return []
    kw, kvar = (1000 * _drawn(net, buses, kind) for kind in "pq")
    return [
        devices.load(bus.name, bus.name, kw=float(p), kvar=float(q))
        for bus, p, q in zip(buses, kw, kvar, strict=True)
    ]


def terminal_of(net: Net, meter: Row, branch: Row) -> int:
    sides, side = BRANCH_SIDES[branch.table], meter.get("side")
    for terminal, name in enumerate(sides, 1):
        bus = net.find(branch, f"{name}_bus").index
        if side in (name, bus, str(bus)):
            return terminal
    raise InputError(f"{meter}: side is {side!r}, not {listing(sides)} or a bus of {branch}")


def _drawn(net: Net, buses: list[Row], kind: str) -> Floats:
    """What each bus draws, by least squares on the flow into each end of each branch."""
    ends = {
        row: [net.find(row, f"{side}_bus") for side in BRANCH_SIDES[row.table]]
        for row in net.rows(*BRANCH_SIDES)
        if row.in_service
    }
    for switch in net.rows("switch"):
        if switch.get("et") == "b" and switch.flag("closed", True):
            ends[switch] = [net.find(switch, "bus"), net.find(switch, "element")]
    unknown: dict[tuple[Row, int], int] = {}
    draw: dict[Row, dict[int, float]] = {bus: {} for bus in net.rows("bus")}
    equations: list[Equation] = []
    for branch, at in ends.items():
        mine = [unknown.setdefault((branch, k + 1), len(unknown)) for k in range(len(at))]
        equations.append((dict.fromkeys(mine, _LOSSLESS), 0.0))
        for bus, k in zip(at, mine, strict=True):
            draw[bus][k] = -1.0
    mean = len(unknown)
    equations += [(dict.fromkeys([*draw[bus], mean], _ALIKE), 0.0) for bus in buses]
    for meter in net.rows("measurement"):
        table = str(meter.get("element_type"))
        if meter.get("measurement_type") != kind or meter.get("value") is None:
            continue
        if table == "bus":
            equations.append((draw[net.find(meter, "element")], meter.number("value")))
        elif table in BRANCH_SIDES and (branch := net.find(meter, "element", table)) in ends:
            flow = unknown[branch, terminal_of(net, meter, branch)]
            equations.append(({flow: 1.0}, meter.number("value")))

    entries = [(w, r, k) for r, (terms, _) in enumerate(equations) for k, w in terms.items()]
    weight, row, column = zip(*entries, strict=True)
    matrix = sparse.csc_array((weight, (row, column)), shape=(len(equations), mean + 1))
    gram = matrix.T @ matrix + 1e-12 * sparse.identity(mean + 1)  # loops leave flows undecided
    flows = np.atleast_1d(spsolve(gram.tocsc(), matrix.T @ np.array([x for _, x in equations])))
    return np.array([-flows[list(draw[bus])].sum() for bus in buses])
