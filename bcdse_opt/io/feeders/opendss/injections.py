"""Loads, generators, PV systems and storage."""

from functools import lru_cache
from math import sqrt
from typing import Literal

from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.opendss.records import SOLID_SIEMENS, Record, terminals, yprims
from bcdse_opt.network.elements import Generator, Line, Load, NodePair, VoltageResponse

_FIXED, _EXEMPT = 1, 2  # a load's Status
_IMPEDANCE = VoltageResponse(p_terms=((1.0, 2.0),), q_terms=((1.0, 2.0),))
# The exponents of P and Q by load model; 4 and 8 bring their own.
_EXPONENTS = {1: (0.0, 0.0), 3: (0.0, 2.0), 5: (1.0, 1.0), 6: (0.0, 0.0), 7: (0.0, 2.0)}


def load(record: Record, loadmult: float, as_impedance: bool) -> Load:
    bus, branches, live = _branches(record)
    kv, n = _branch_kv(record), record["phases"]
    factor = _factor(record, kv, loadmult)
    fixed_q = record["model"] in (6, 7) and not as_impedance
    return Load(
        name=record["name"],
        bus=bus,
        branches=branches,
        kw=(record["kw"] * factor / n,) * len(branches),
        kvar=(record["kvar"] * (1 if fixed_q else factor) / n,) * len(branches),
        kv=kv,
        response=_IMPEDANCE if as_impedance else _load_response(record),
        connected_kva=record["xfkva"] or None,
        kwh=record["kwh"] or None,
        customers=float(record["numcust"]),
        enabled=live,
    )


def neutral_ground(record: Record) -> Line | None:
    """The Rneut and Xneut of a wye load whose neutral is a node."""
    if record["rneut"] < 0 or record["conn"]:
        return None
    [(bus, nodes)] = terminals(record)
    if nodes[-1] == 0:
        return None
    ohms = complex(record["rneut"], record["xneut"]) or complex(1 / SOLID_SIEMENS)
    name, enabled = f"{record['name']}_rneut", bool(record["enabled"])
    return Line(name, bus, bus, ((ohms,),), nodes[-1:], (0,), enabled=enabled, kind="reactor")


def generator(record: Record, kind: Literal["generator", "pvsystem", "storage"]) -> Generator:
    bus, branches, live = _branches(record)
    n, model = record["phases"], record["model"]
    if live and model == (6 if kind == "generator" else 3):
        raise InputError(f"{kind}.{record['name']}: a user-written model is not modelled")
    if live and record.get("controlmode"):
        raise InputError(f"{kind}.{record['name']}: a grid-forming inverter is not modelled")
    holds = kind == "generator" and model == 3
    kw, kvar = record["output"]
    if kind == "generator" and model in (4, 5):  # GenMult leaves a fixed Q alone
        kvar = record["kvar"]
    balanced = record["balanced"] and n == 3 and model == (7 if kind == "generator" else 1)
    return Generator(
        name=record["name"],
        bus=bus,
        branches=branches,
        kw=(kw / n,) * len(branches),
        kvar=(kvar / n,) * len(branches),
        kv=_branch_kv(record),
        response=_generator_response(record, holds),
        rating_kva=record["kva"] or None,
        kvar_limits=(record["minkvar"], record["maxkvar"]) if holds else None,
        equal_currents=bool(balanced),
        hold_pu=record["vpu"] if holds else None,
        enabled=live,
        kind=kind,
    )


def _branches(record: Record) -> tuple[str, tuple[NodePair, ...], bool]:
    """The bus, the node pairs that carry current, and whether the element is in service."""
    [(bus, nodes)] = terminals(record)
    width = len(nodes)
    pairs = [(k, (k + 1) % width if record["conn"] else width - 1) for k in range(record["phases"])]
    pairs = [(a, b) for a, b in pairs if nodes[a] != nodes[b]] or pairs  # those draw nothing
    opened = {conductor - 1 for _, conductor in record["open"]}
    closed = [pair for pair in pairs if opened.isdisjoint(pair)]
    branches = tuple([(nodes[a], nodes[b]) for a, b in closed or pairs])
    return bus, branches, bool(record["enabled"] and closed)


def _branch_kv(record: Record) -> float:
    wye = record["phases"] in (2, 3) and not record["conn"]
    return float(record["kv"] / sqrt(3) if wye else record["kv"])


def _factor(record: Record, kv: float, loadmult: float) -> float:
    """What a snapshot multiplies the load by."""
    kva = abs(complex(record["kw"], record["kvar"]))
    if "yprim" in record and kva:  # a year is set, and only the admittance shows the growth
        siemens = -yprims([record])[0, 0, 1 if record["conn"] else -1]
        drawn = siemens.conjugate() * kv**2 * 1e3 * record["phases"]
        return round(float((drawn / complex(record["kw"], record["kvar"])).real), 12)
    return 1.0 if record["status"] in (_FIXED, _EXEMPT) else loadmult


def _load_response(record: Record) -> VoltageResponse:
    model = record["model"]
    if model == 8 and not any(record["zipv"]):
        raise InputError(f"load.{record['name']} has model 8 but no ZIPV")
    own = record["zipv"][:6] if model == 8 else (record["cvrwatts"], record["cvrvars"])
    return _response(model, tuple(own), record["vminpu"], record["vmaxpu"], record["vlowpu"])


@lru_cache(maxsize=1024)
def _response(
    model: int, own: tuple[float, ...], v_min: float, v_max: float, v_low: float
) -> VoltageResponse:
    if model == 8:
        p, q = (tuple(zip(shares, (2.0, 1.0, 0.0), strict=True)) for shares in (own[:3], own[3:]))
    elif model == 4 or model in _EXPONENTS:
        p, q = (((1.0, exponent),) for exponent in _EXPONENTS.get(model, own))
    else:
        return _IMPEDANCE
    if model in (6, 7):  # these turn into an impedance at once
        v_low = 0.0
    # Models 3 and 4 jump at the edges, to the impedance that draws nominal power there.
    return VoltageResponse(p, q, v_min, v_max, v_low, 0.0 if model in (3, 4) else None)


def _generator_response(record: Record, holds: bool) -> VoltageResponse:
    if record["model"] == 2:
        return _IMPEDANCE
    if holds:
        return VoltageResponse()
    v_min, v_max = record["vminpu"], record["vmaxpu"]
    q = ((1.0, 2.0 if record["model"] == 5 else 0.0),)
    # With v_low at zero, the interpolated current is that of the impedance at v_min.
    return VoltageResponse(q_terms=q, v_min=v_min, v_max=None if record["model"] == 7 else v_max)
