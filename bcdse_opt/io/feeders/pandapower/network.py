"""A pandapower net's elements as ours."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import isclose, pi, sqrt

from bcdse_opt import devices
from bcdse_opt.devices.arguments import from_sequences
from bcdse_opt.devices.transformers import three_coils
from bcdse_opt.errors import InputError, listing
from bcdse_opt.hints import PandapowerNet
from bcdse_opt.io.feeders.pandapower.injections import (
    INJECTION_TABLES,
    injection,
    shunt,
    ward_parts,
    zip_terms,
)
from bcdse_opt.io.feeders.pandapower.stand_ins import NOTE, stand_in_loads
from bcdse_opt.io.feeders.pandapower.tables import MODELLED, Net, Row
from bcdse_opt.io.feeders.pandapower.transformers import transformer
from bcdse_opt.network.elements import Bus, Element, Line, NodePair, Transformer, Winding
from bcdse_opt.network.network import Network

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_DIRECTION = complex(2, 1) / sqrt(5)  # runpp gives a switch's z_ohm an R/X of 2
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature", "tdpf"),
    *("enforce_q_lims", "enforce_p_lims", "distributed_slack", "voltage_depend_loads"),
)


def read_pandapower(source: PandapowerNet) -> Network:
    """The feeder of a net object or of its parsed JSON, as `runpp` sees it by default."""
    net = Net(source)
    _refuse_unmodelled(net)
    notes = _notes(net)
    name = str(net.settings.get("name") or "feeder")
    network = devices.network(_elements(net, notes), name=name)
    return replace(network, notes=tuple(notes))


def _elements(net: Net, notes: list[str]) -> Iterator[Element | Bus]:
    open_buses: dict[Row, set[Row]] = defaultdict(set)
    for switch in net.rows("switch"):
        if switch.get("et") not in ("b", *_SWITCHED):
            raise InputError(f"{switch}: et is {switch.get('et')!r}, not b, l, t or t3")
        if switch.get("et") != "b" and not switch.flag("closed", True):
            branch = net.find(switch, "element", _SWITCHED[switch.get("et")])
            open_buses[branch].add(net.find(switch, "bus"))

    yield from (_bus(net, row) for row in net.rows("bus"))
    yield from (_line(net, row, open_buses[row]) for row in net.rows("line"))
    yield from (_switch(net, row) for row in net.rows("switch") if row.get("et") == "b")
    yield from (impedance(net, row) for row in net.rows("impedance"))
    for row in net.rows("trafo", "trafo3w"):
        yield transformer(net, row, open_buses[row], notes)
    yield from (injection(net, row) for row in net.rows(*INJECTION_TABLES))
    yield from (shunt(net, row) for row in net.rows("shunt"))
    for row in net.rows("ward", "xward"):
        yield from ward_parts(net, row)
    if loads := stand_in_loads(net):
        notes.append(NOTE)
        yield from loads


def _refuse_unmodelled(net: Net) -> None:
    """Any other table that connects to a bus carries power, also one of a later release."""
    others = [table for table in net.tables if table not in MODELLED]
    refused = [row for row in net.rows(*others) if row.has_bus() and row.flag("in_service")]
    if refused:
        raise InputError(
            f"not modelled: {listing(refused)}; take them out of service, or replace them by "
            "loads and static generators"
        )


def _notes(net: Net) -> list[str]:
    notes = []
    if any(row.in_service for row in net.rows("controller")):
        notes.append("pandapower's controllers are not run: taps and powers are as in its tables")
    options = net.settings.get("user_pf_options")
    if isinstance(options, dict) and (ignored := [o for o in _MODEL_OPTIONS if o in options]):
        notes.append(f"pandapower's defaults are used in place of the net's {listing(ignored)}")
    responses = defaultdict(set)
    for row in filter(net.is_live, net.rows("load")):
        responses[net.find(row, "bus")].add((zip_terms(row, "p"), zip_terms(row, "q")))
    if mixed := [bus for bus, found in responses.items() if len(found) > 1]:
        notes.append(
            f"{listing(mixed)}: each load keeps its own ZIP shares, where runpp averages a bus's"
        )
    return notes


def _bus(net: Net, row: Row) -> Bus:
    bus = Bus(row.name, row.positive("vn_kv"))
    with suppress(InputError, TypeError, ValueError, KeyError):  # a map is not worth a refusal
        if old := net.tables["bus_geodata"].get(row.index):
            return replace(bus, x=old.number("x"), y=old.number("y"))
        geo = row.get("geo")
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        point = Row("geo", row.index, {"x": x, "y": y})
        return replace(bus, x=point.number("x"), y=point.number("y"))
    return bus


def _line(net: Net, row: Row, open_buses: set[Row]) -> Line:
    ends = _same_level(net, row, "from_bus", "to_bus")
    km, parallel = row.number("length_km"), row.positive("parallel", 1)
    microsiemens_per_nf = 2e-3 * pi * net.settings.positive("f_hz", 50)
    r, x = row.number("r_ohm_per_km"), row.number("x_ohm_per_km")
    g, c = row.number("g_us_per_km", 0), row.number("c_nf_per_km", 0)
    z = complex(r, x)
    z0 = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0))
    y = y0 = complex(g, microsiemens_per_nf * c)
    if z0:
        c0 = row.number("c0_nf_per_km", c)
        y0 = complex(row.number("g0_us_per_km", g), microsiemens_per_nf * c0)
    series, charging = km / parallel, 1e-6 * km * parallel
    return Line(
        row.name,
        ends[0].name,
        ends[1].name,
        from_sequences(z * series, (z0 or z) * series),
        y_siemens=from_sequences(y * charging, y0 * charging) if y or y0 else (),
        rating_amps=row.rating("max_i_ka", 1000 * parallel * row.positive("df", 1)),
        length_km=km,
        open_ends=_open_ends([not bus.in_service or bus in open_buses for bus in ends]),
        enabled=row.in_service and any(bus.in_service for bus in ends),
    )


def _switch(net: Net, row: Row) -> Line:
    ends = _same_level(net, row, "bus", "element")
    z = row.number("z_ohm", 0) * _SWITCH_DIRECTION
    return Line(
        row.name,
        ends[0].name,
        ends[1].name,
        from_sequences(z, z),
        rating_amps=row.rating("in_ka", 1000),
        open_ends=_open_ends([False, not row.flag("closed", True)]),
        enabled=all(bus.in_service for bus in ends),
        switch=True,
    )


def impedance(net: Net, row: Row) -> Line | Transformer:
    """A line; or a wye-wye transformer, where its ends differ in voltage or in admittance."""
    ends = [net.find(row, "from_bus"), net.find(row, "to_bus")]
    kvs, mva = [bus.positive("vn_kv") for bus in ends], row.positive("sn_mva")
    live = row.in_service and all(bus.in_service for bus in ends)
    z = complex(row.number("rft_pu"), row.number("xft_pu"))
    back = complex(row.number("rtf_pu", z.real), row.number("xtf_pu", z.imag))
    if live and abs(back - z) > 1e-9 * abs(z):
        raise InputError(f"{row}: an impedance that differs by direction is not modelled")
    siemens = [
        complex(row.number(f"g{end}_pu", 0), row.number(f"b{end}_pu", 0)) * mva / kv**2
        for end, kv in zip("ft", kvs, strict=True)
    ]
    if kvs[0] == kvs[1] and siemens[0] == siemens[1]:
        z0 = complex(row.number("rft0_pu", 0), row.number("xft0_pu", 0)) or z
        ohms, y = kvs[0] ** 2 / mva, 2 * siemens[0]
        return Line(
            row.name,
            ends[0].name,
            ends[1].name,
            from_sequences(z * ohms, z0 * ohms),
            y_siemens=from_sequences(y, y) if y else (),
            enabled=live,
        )
    windings = tuple(
        Winding(
            bus.name,
            three_coils(0),
            kv / sqrt(3),
            50 * z.real,
            ground_siemens=tuple((node, y) for node in (1, 2, 3) if y),
        )
        for bus, kv, y in zip(ends, kvs, siemens, strict=True)
    )
    return Transformer(row.name, windings, 1000 * mva, (100 * z.imag,), enabled=live)


def _same_level(net: Net, row: Row, *columns: str) -> list[Row]:
    ends = [net.find(row, column) for column in columns]
    first, second = (bus.positive("vn_kv") for bus in ends)
    if row.in_service and not isclose(first, second, rel_tol=1e-6):
        raise InputError(
            f"{row}: it joins buses of {first:g} and {second:g} kV, which pandapower treats as "
            "a hidden transformer; give them one vn_kv"
        )
    return ends


def _open_ends(is_open: list[bool]) -> tuple[NodePair, ...]:
    return tuple((end + 1, k) for end, flag in enumerate(is_open) if flag for k in (1, 2, 3))
