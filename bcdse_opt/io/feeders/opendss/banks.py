"""Capacitors and reactors: a Shunt where the bank stands on one bus, and otherwise a Line."""

from typing import Literal

import numpy as np

from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.opendss.records import (
    Record,
    Terminal,
    impedance,
    matrix,
    terminals,
    yprims,
)
from bcdse_opt.network.elements import Line, Shunt

Kind = Literal["capacitor", "reactor"]


def bank(record: Record, kind: Kind) -> Line | Shunt:
    ends, y = terminals(record), yprims([record])[0]
    if not np.isfinite(y).all():
        raise InputError(f"{kind}.{record['name']}: its admittance is infinite or not a number")
    if len(ends) == 2 and _is_series(ends, y, kind):
        return _series(record, kind, ends, y)
    return _shunt(record, kind, ends, y)


def _is_series(ends: list[Terminal], y: np.ndarray, kind: Kind) -> bool:
    (bus, nodes), (far_bus, far_nodes) = ends
    if bus != far_bus and any(nodes) and any(far_nodes):
        return True
    # A grounding reactor or a jumper would be a huge admittance, or hang on a neutral alone.
    on_phase = any(1 <= node <= 3 for node in nodes + far_nodes)
    return kind == "reactor" and (not on_phase or bool(np.abs(y).max() > 1))


def _series(record: Record, kind: Kind, ends: list[Terminal], y: np.ndarray) -> Line:
    (from_bus, from_nodes), (to_bus, to_nodes) = ends
    n = len(from_nodes)
    off = () if any(record.get("states", [1])) else tuple((1, k + 1) for k in range(n))
    return Line(
        name=record["name"],
        from_bus=from_bus,
        to_bus=to_bus,
        z_ohms=impedance(y[:n, :n], f"{kind}.{record['name']}"),
        from_nodes=from_nodes,
        to_nodes=to_nodes,
        open_ends=tuple(sorted({*record["open"], *off})),
        enabled=bool(record["enabled"]),
        kind=kind,
    )


def _shunt(record: Record, kind: Kind, ends: list[Terminal], y: np.ndarray) -> Shunt:
    width, phases = record["conductors"], record["phases"]
    conductors = [node for _, nodes in ends for node in nodes]
    opened = [(end - 1) * width + conductor - 1 for end, conductor in record["open"]]
    all_open = any(
        all((end, k + 1) in record["open"] for k in range(phases)) for end in range(1, 3)
    )
    if opened and not all_open:  # a blown fuse belongs to the bank, whatever its switch does
        y = y - y[:, opened] @ np.linalg.pinv(y[np.ix_(opened, opened)]) @ y[opened]
        y[opened], y[:, opened] = 0, 0
    nodes = tuple(dict.fromkeys(node for node in conductors if node))
    incidence = np.equal.outer(conductors, nodes).astype(float)
    return Shunt(
        name=record["name"],
        bus=next((bus for bus, used in ends if any(used)), ends[0][0]),
        y_siemens=matrix(incidence.T @ y @ incidence),
        nodes=nodes,
        closed=any(record.get("states", [1])) and not all_open,
        enabled=bool(record["enabled"]),
        kind=kind,
        controlled=record.get("controlled", False),
    )
