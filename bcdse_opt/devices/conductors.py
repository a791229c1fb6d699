"""Devices that are one impedance or admittance matrix: sources, lines, switches and shunts."""

from math import hypot, inf

import numpy as np
from numpy.typing import ArrayLike

from bcdse_opt.devices.arguments import (
    NEUTRAL,
    Name,
    branches_of,
    from_sequences,
    lower,
    matrix,
    nodes_of,
    numbers,
    positive,
)
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import Line, Matrix, NodePair, Shunt, Source

_PHASE_ANGLES = {1: 0.0, 2: -120.0, 3: 120.0}


def source(
    name: Name,
    bus: Name,
    *,
    kv: float,
    pu: float = 1.0,
    angle_deg: float = 0.0,
    fault_mva: float = 10_000.0,
    ground_fault_mva: float | None = None,
    x_over_r: float = 10.0,
    phases: str = "abc",
) -> Source:
    """The grid, by its three-phase and single-phase fault levels. `math.inf` makes it ideal."""
    who = f"vsource.{lower(name)}"
    kv = positive(who, "kv", kv)
    nodes = nodes_of(who, phases)
    if NEUTRAL in nodes:
        raise InputError(f"{who}: a source stands between ground and phases a, b or c")
    z1 = z0 = 0.0 if fault_mva == inf else kv**2 / positive(who, "fault_mva", fault_mva)
    if ground_fault_mva is not None:
        z0 = 3 * kv**2 / positive(who, "ground_fault_mva", ground_fault_mva) - 2 * z1
        if z0 < 0:
            raise InputError(f"{who}: ground_fault_mva cannot exceed 1.5 times fault_mva")
    direction = complex(1, x_over_r) / hypot(1, x_over_r)
    return Source(
        lower(name),
        lower(bus),
        kv,
        from_sequences(z1 * direction, z0 * direction, len(nodes)),
        nodes,
        pu,
        tuple(angle_deg + _PHASE_ANGLES[node] for node in nodes),
    )


def line(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    *,
    z: ArrayLike,
    z0: complex | None = None,
    b: ArrayLike | None = None,
    b0: float | None = None,
    km: float = 1.0,
    phases: str = "abc",
    rating_amps: float | None = None,
    closed: bool = True,
) -> Line:
    """A line or cable: `z` in ohms and the charging `b` in microsiemens, both per km.

    Each is a matrix in the order of `phases`, or a positive-sequence value. The zero-sequence
    values `z0` and `b0` default to the positive ones, which leaves the phases uncoupled.
    """
    who = f"line.{lower(name)}"
    nodes = nodes_of(who, phases)
    km = positive(who, "km", km)
    charging: Matrix = ()
    if b is not None or b0 is not None:
        charging = _phase_matrix(who, "b", 0 if b is None else b, b0, len(nodes), 1e-6j * km)
    return Line(
        lower(name),
        lower(from_bus),
        lower(to_bus),
        _phase_matrix(who, "z", z, z0, len(nodes), km),
        nodes,
        nodes,
        charging,
        rating_amps,
        km,
        _open_ends(closed, nodes),
    )


def switch(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    *,
    phases: str = "abc",
    closed: bool = True,
    rating_amps: float | None = None,
) -> Line:
    """A line of no impedance. A `status` reading opens or closes it for one snapshot."""
    nodes = nodes_of(f"line.{lower(name)}", phases)
    return Line(
        lower(name),
        lower(from_bus),
        lower(to_bus),
        from_sequences(0, 0, len(nodes)),
        nodes,
        nodes,
        rating_amps=rating_amps,
        open_ends=_open_ends(closed, nodes),
    )


def capacitor(
    name: Name,
    bus: Name,
    *,
    kv: float,
    kvar: float,
    phases: str = "abc",
    connection: str = "wye",
    closed: bool = True,
) -> Shunt:
    """A bank that gives `kvar` in all when the system is at `kv`, line to line."""
    who = f"capacitor.{lower(name)}"
    nodes = nodes_of(who, phases)
    branches = branches_of(who, phases, connection)
    kv_squared = positive(who, "kv", kv) ** 2 / (3 if lower(connection) == "wye" else 1)
    siemens = 1e-3j * positive(who, "kvar", kvar) / len(branches) / kv_squared
    incidence = np.array([[(n == p) - (n == q) for n in nodes] for p, q in branches])
    return Shunt(lower(name), lower(bus), matrix(siemens * incidence.T @ incidence), nodes, closed)


def grounding_bank(
    name: Name, bus: Name, *, kv: float, kva: float, r_pct: float = 1.0, x_pct: float = 5.0
) -> Shunt:
    """A zigzag or unloaded wye-delta bank that grounds a delta system; meters call it `reactor.*`.

    Each phase draws the zero-sequence voltage over the leakage impedance, and nothing else.
    """
    who = f"reactor.{lower(name)}"
    base_ohms = 1000 * positive(who, "kv", kv) ** 2 / positive(who, "kva", kva)
    z_pct = complex(*numbers(who, "r_pct and x_pct", (r_pct, x_pct), 2))
    positive(who, "the impedance", abs(z_pct))
    return Shunt(
        lower(name), lower(bus), from_sequences(0, 100 / (z_pct * base_ohms)), kind="reactor"
    )


def _open_ends(closed: bool, nodes: tuple[int, ...]) -> tuple[NodePair, ...]:
    return () if closed else tuple((2, conductor + 1) for conductor in range(len(nodes)))


def _phase_matrix(
    who: str, argument: str, value: ArrayLike, zero: complex | None, size: int, scale: complex
) -> Matrix:
    try:
        array = np.asarray(value, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{who}: {argument} must be a number or a square matrix") from None
    if array.ndim == 0:
        first = complex(array)
        return from_sequences(first * scale, (first if zero is None else zero) * scale, size)
    if zero is not None:
        raise InputError(f"{who}: {argument}0 cannot be given beside a matrix")
    if array.shape != (size, size):
        raise InputError(
            f"{who}: {argument} has shape {array.shape}, but its phases need ({size}, {size})"
        )
    return matrix(array * scale)
