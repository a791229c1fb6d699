"""AutoTrans: a series coil from the high bus to the low, on one core with the common coil."""

from dataclasses import replace
from math import sqrt

from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.opendss.records import Notes, Record, terminals
from bcdse_opt.io.feeders.opendss.taps import tap_changers
from bcdse_opt.io.feeders.opendss.transformers import anti_floating
from bcdse_opt.network.elements import Transformer, Winding

_WYE, _DELTA, _SERIES = 0, 1, 2


def autotransformer(
    record: Record, controls: list[Record], frequency: float, notes: Notes
) -> Transformer:
    name, speed = f"autotrans.{record['name']}", frequency / record["basefreq"]
    if problem := _problem(record):
        raise InputError(f"{name}: an autotransformer {problem} is not modelled")
    notes.append(("meters and results know it by the class 'transformer'", name))
    changers, ratios = tap_changers(record, controls, notes)
    coil_kv, windings = _coil_kv(record), []
    r_pct, x_pct = _between_coils(record, coil_kv[1] / coil_kv[0])
    ends, n = terminals(record), record["phases"]
    for w, (bus, nodes) in enumerate(ends):
        conn = record["conns"][w]
        far = {_WYE: nodes[n:], _DELTA: (*nodes[1:n], nodes[0]), _SERIES: ends[1][1][:n]}[conn]
        winding = Winding(
            bus=bus,
            coils=tuple(zip(nodes[:n], far, strict=True)),
            kv=coil_kv[w],
            r_pct=r_pct[w] * (speed if record["xrconst"] else 1),
            ratio=ratios[w],
            return_bus=ends[1][0] if conn == _SERIES else None,
            rating_amps=record["kvas"][w] / record["kvs"][w] / (sqrt(3) if n == 3 else 1),
        )
        windings.append(winding)
    return Transformer(
        name=record["name"],
        windings=_grounded(record, windings),
        kva=record["kvas"][0],
        x_pct=tuple(x * speed for x in x_pct),
        no_load_loss_pct=record["%noloadloss"],
        magnetising_pct=record["%imag"] / speed,
        taps=changers,
        enabled=bool(record["enabled"]),
    )


def _problem(record: Record) -> str:
    conns, kvs, phases = record["conns"], record["kvs"], record["phases"]
    usual = [[_SERIES, _WYE], [_SERIES, _WYE, _WYE], *[[_SERIES, _WYE, _DELTA]] * (phases == 3)]
    problems = {
        "with two phases, or more than three,": phases not in (1, 3),
        "with other windings than series, common and a tertiary": conns not in usual,
        "whose first kV is not above its second": not kvs[0] > kvs[1] > 0,
        "with an open conductor": record["open"],
    }
    return next((problem for problem, holds in problems.items() if holds), "")


def _coil_kv(record: Record) -> list[float]:
    kvs = [record["kvs"][0] - record["kvs"][1], *record["kvs"][1:]]
    return [
        kv / sqrt(3) if record["phases"] == 3 and conn != _DELTA else kv
        for kv, conn in zip(kvs, record["conns"], strict=True)
    ]


def _between_coils(record: Record, common_per_series: float) -> tuple[list[float], list[float]]:
    """Percent R of each coil and X of each pair, from the values between terminals."""
    r, x, k = record["%rs"], record["xscarray"], common_per_series
    extra = ((1 + k) ** 2 - 1) * (r[0] + r[1]) / 2
    r_pct, x_pct = [r[0] + extra, r[1] + extra], [x[0] * (1 + k) ** 2]
    if len(r) == 3:
        r_pct.append(r[2] - extra)
        x_pct += [x[0] * (1 + k) * k + x[1] * (1 + k) - x[2] * k, x[2]]
    return r_pct, x_pct


def _grounded(record: Record, windings: list[Winding]) -> tuple[Winding, ...]:
    """Add the anti-floating shunts. The series coil's lower one stands on the common winding."""
    ground: list[dict[int, complex]] = [{} for _ in windings]
    for w, winding in enumerate(windings):
        half = anti_floating(record, winding.kv)
        for dotted, other in winding.coils:
            for owner, node in ((w, dotted), (1 if winding.return_bus else w, other)):
                ground[owner][node] = ground[owner].get(node, 0) + half
    return tuple(
        replace(winding, ground_siemens=tuple((n, y) for n, y in shunts.items() if n and y))
        for winding, shunts in zip(windings, ground, strict=True)
    )
