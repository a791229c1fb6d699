"""Voltage sources."""

from math import pi, sin, sqrt

from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.opendss.records import Record, impedance, terminals, yprims
from bcdse_opt.network.elements import Source


def source(record: Record, frequency: float) -> Source:
    name, n = f"vsource.{record['name']}", record["phases"]
    (bus, nodes), (_, returns) = terminals(record)
    opened = {conductor for _, conductor in record["open"]}
    enabled = bool(record["enabled"]) and len(opened) < n
    if enabled and any(returns):
        raise InputError(
            f"{name}: a source whose bus2 ({record['buses'][1]}) is not ground is not modelled; "
            "ground it, and feed the circuit through a transformer"
        )
    if enabled and opened:
        raise InputError(f"{name}: a source with some phases open is not modelled; open a line")
    if enabled and record["frequency"] != frequency:
        raise InputError(f"{name} runs at {record['frequency']:g} Hz, not {frequency:g} Hz")
    # OpenDSS's basekv lies between neighbouring phases, or across a single phase.
    to_line_kv = {1: sqrt(3), 3: 1.0}.get(n) or sqrt(3) / (2 * sin(pi / n))
    turn = record["sequence"] * 360 / n  # 1 is positive, -1 negative and 0 zero sequence
    return Source(
        name=record["name"],
        bus=bus,
        kv=record["basekv"] * to_line_kv,
        z_ohms=impedance(yprims([record])[0, :n, :n], name),
        nodes=nodes,
        pu=record["pu"],
        angles_deg=tuple((record["angle"] - k * turn + 180) % 360 - 180 for k in range(n)),
        enabled=enabled,
    )
