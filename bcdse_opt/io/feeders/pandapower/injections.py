"""pandapower's elements at one bus: grids, loads, generators, storage and shunts."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt

from bcdse_opt import devices
from bcdse_opt.devices.arguments import branches_of, from_sequences
from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.pandapower.tables import Net, Row
from bcdse_opt.network.elements import (
    Bus,
    Element,
    Generator,
    Line,
    Load,
    NodePair,
    Shunt,
    Source,
    VoltageResponse,
)

INJECTION_TABLES = (
    *("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage"),
    *("load", "asymmetric_load", "motor", "ward", "xward"),
)


def injection(net: Net, row: Row) -> Source | Load | Generator:
    """The source, load or generator that a row of `INJECTION_TABLES` becomes."""
    bus, live = net.find(row, "bus"), net.is_live(row)
    if row.table == "ext_grid" or (row.table == "gen" and row.flag("slack")):
        kv, angle = bus.positive("vn_kv"), row.number("va_degree", 0)
        ideal = devices.source(row.name, bus.name, kv=kv, angle_deg=angle, fault_mva=inf)
        return replace(ideal, pu=row.positive("vm_pu"), enabled=live)
    kva = _phase_kva(row)
    common = row.name, bus.name, _branches(row), *_parts(kva)
    rating = row.rating("sn_mva", 1000)
    if row.table in ("load", "asymmetric_load", "motor", "ward", "xward"):
        response = VoltageResponse(zip_terms(row, "p"), zip_terms(row, "q"))
        return Load(*common, response=response, connected_kva=rating, enabled=live)
    return Generator(
        *common,
        rating_kva=rating,
        hold_pu=row.positive("vm_pu") if row.table == "gen" else None,
        enabled=live,
        kind="storage" if row.table == "storage" else "generator",
    )


def shunt(net: Net, row: Row) -> Shunt:
    """A shunt at its present step, or the constant-impedance part of a ward."""
    bus = net.find(row, "bus")
    kv, step = bus.positive("vn_kv"), 1.0
    if row.table == "shunt":
        if row.flag("step_dependency_table") and net.is_live(row):
            raise InputError(f"{row}: a step dependency table is not modelled")
        kv, step = row.positive("vn_kv", kv), row.number("step", 1)
        mva = complex(row.number("p_mw", 0), row.number("q_mvar")) * (step or 1)
    else:
        mva = complex(row.number("pz_mw", 0), row.number("qz_mvar", 0))
    siemens = mva.conjugate() / kv**2
    return Shunt(
        row.name,
        bus.name,
        from_sequences(siemens, siemens),
        closed=step != 0,
        enabled=net.is_live(row),
        kind="capacitor" if mva.imag < 0 else "reactor",
    )


def ward_parts(net: Net, row: Row) -> Iterator[Element | Bus]:
    """What a ward holds beside its constant power. An extended one adds a held voltage."""
    if row.number("pz_mw", 0) or row.number("qz_mvar", 0):
        yield shunt(net, row)
    if row.table == "xward" and net.is_live(row):
        bus, z = net.find(row, "bus"), complex(row.number("r_ohm"), row.number("x_ohm"))
        yield Bus(row.name, bus.positive("vn_kv"))
        yield Line(row.name, bus.name, row.name, from_sequences(z, z))
        yield devices.generator(row.name, row.name, kw=0, hold_pu=row.positive("vm_pu"))


def _phase_kva(row: Row) -> list[complex]:
    """Each branch's power, consumed by a load and produced by anything else."""
    scale = 1000 * row.number("scaling", 1)
    if row.table.startswith("asymmetric"):
        return [
            scale * complex(row.number(f"p_{phase}_mw", 0), row.number(f"q_{phase}_mvar", 0))
            for phase in "abc"
        ]
    if row.table == "motor":
        shaft = row.number("pn_mech_mw") * row.number("loading_percent", 100)
        mw, pf = shaft / row.positive("efficiency_percent", 100), min(row.positive("cos_phi"), 1)
        mva = complex(mw, mw * sqrt(1 - pf**2) / pf)
    elif row.table.endswith("ward"):
        mva = complex(row.number("ps_mw"), row.number("qs_mvar"))
    else:
        mva = complex(row.number("p_mw"), row.number("q_mvar", 0))
    return [(-mva if row.table == "storage" else mva) * scale / 3] * 3


def _parts(kva: list[complex]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple(s.real for s in kva), tuple(s.imag for s in kva)


def _branches(row: Row) -> tuple[NodePair, ...]:
    return branches_of(str(row), "abc", "delta" if row.get("type") == "delta" else "wye")


def zip_terms(row: Row, power: str) -> tuple[tuple[float, float], ...]:
    """The ZIP shares. Older nets have one pair of columns for both P and Q."""
    z, i = (
        row.number(f"const_{part}_{power}_percent", row.number(f"const_{part}_percent", 0)) / 100
        for part in "zi"
    )
    return tuple(term for term in ((z, 2.0), (i, 1.0), (1 - z - i, 0.0)) if term[0])
