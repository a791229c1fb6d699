"""Every kind of regulator, against the same bank wired from single-phase units in OpenDSS."""

import cmath
from math import radians, sqrt

import oracle
import pytest

import bcdse_opt as bo
from bcdse_opt import devices as d

KV, KVA = 12.47, 6000
WIRE = {"z": 0.3 + 0.4j, "z0": 0.7 + 1.2j}
DSS_WIRE = "r1=.3 x1=.4 r0=.7 x0=1.2 c1=0 c0=0"

# The options of each connection, and the phases that its units join.
CONNECTIONS = {
    "wye": ({}, ["a", "b", "c"]),
    "open": ({"connection": "open_delta"}, ["ab", "cb"]),
    "open_on_a": ({"connection": "open_delta", "common": "a"}, ["ba", "ca"]),
    "lagging": ({"connection": "closed_delta"}, ["ab", "bc", "ca"]),
    "leading": ({"connection": "closed_delta", "leading": True}, ["ac", "ba", "cb"]),
}


def opendss_bank(kind, units, positions, x_pct):
    """The bank on one bus, with its source side on nodes 1 to 3 and its load side on 5 to 7."""
    source = {"a": 1, "b": 2, "c": 3, "": 0}
    load = source | {unit[0]: source[unit[0]] + 4 for unit in units}
    kv, kva = KV if len(units[0]) == 2 else KV / sqrt(3), KVA / len(units)
    lines = [f"new line.out bus1=in.{load['a']}.{load['b']}.{load['c']} bus2=far {DSS_WIRE}"]
    for unit, position in zip(units, positions, strict=True):
        common = (source if kind == "A" else load)[unit[1:]]
        taps = [1, 1 + position / 160] if kind == "A" else [1 - position / 160, 1]
        lines.append(
            f"new transformer.{unit} phases=1 kvs=[{kv} {kv}] kvas=[{kva} {kva}] taps={taps} "
            f"buses=[in.{source[unit[0]]}.{common} in.{load[unit[0]]}.{common}] "
            f"xhl={x_pct} %rs=[{x_pct / 8} {x_pct / 8}] ppm=0"
        )
    return "\n".join(lines)


def case(kind, connection, ganged, loop, x_pct):
    options, units = CONNECTIONS[connection]
    options = options | {"r_pct": x_pct / 4, "x_pct": x_pct}
    positions = [6] * len(units) if ganged else [7, -3, 4][: len(units)]
    truth = oracle.solve(f"""
        new circuit.c bus1=grid basekv={KV} mvasc3=300 mvasc1=300 x1r1=10 x0r0=10
        new line.in bus1=grid bus2=in {DSS_WIRE}
        {opendss_bank(kind, units, positions, x_pct or 0.001)}
        new line.round bus1=grid bus2=far length=8 {DSS_WIRE} enabled={loop}
        new load.ab bus1=far.1.2 phases=1 kv={KV} kw=900 kvar=300 vminpu=.5 vmaxpu=2
        new load.c bus1=far.3 phases=1 kv=7.2 kw=400 kvar=100 vminpu=.5 vmaxpu=2
    """)
    network = d.network(
        d.source("source", "grid", kv=KV, fault_mva=300),
        d.line("in", "grid", "in", **WIRE),
        d.regulator("r", "in", "out", kv=KV, kva=KVA, type=kind, ganged=ganged, **options),
        d.line("out", "out", "far", **WIRE),
        [d.line("round", "grid", "far", km=8, **WIRE)] if loop else [],
        d.load("ab", "far", phases="ab", connection="delta", kw=700),
        d.load("c", "far", phases="c", kw=500),
    )
    labels = [""] if ganged else [f".{unit}" for unit in units]
    taps = {f"transformer.r{label}": at for label, at in zip(labels, positions, strict=False)}
    return network, truth, taps


def absorbed(result):
    flows = result.branches[result.branches.element == "transformer.r"]
    return complex(flows.p_kw.sum(), flows.q_kvar.sum())


@pytest.mark.parametrize("loop", [False, True], ids=["radial", "loop"])
@pytest.mark.parametrize("ganged", [False, True], ids=["per_phase", "ganged"])
@pytest.mark.parametrize("connection", CONNECTIONS)
@pytest.mark.parametrize("kind", "AB")
def test_taps_voltages_and_losses_are_those_of_opendss(kind, connection, ganged, loop, solver):
    network, truth, taps = case(kind, connection, ganged, loop, x_pct=0.4)
    result = bo.estimate(network, truth.meters(buses=["far"]), solver=solver, uncertainty=False)

    assert dict(zip(result.taps.element, result.taps.position, strict=True)) == taps
    for row in result.voltages[result.voltages.bus != "out"].itertuples():
        expected = truth.voltages[row.bus, "abc".index(row.phase) + 1]
        assert cmath.rect(row.v_volts, radians(row.angle_deg)) == pytest.approx(expected, rel=1e-5)
    losses = sum(s for key, s in truth.powers.items() if key[0].startswith("transformer"))
    assert absorbed(result) == pytest.approx(losses, abs=0.01)


@pytest.mark.parametrize("connection", CONNECTIONS)
@pytest.mark.parametrize("kind", "AB")
def test_an_ideal_bank_conserves_power(kind, connection):
    network, truth, taps = case(kind, connection, ganged=False, loop=True, x_pct=0)
    readings = truth.meters(buses=["far"], accuracy=1e-3)
    result = bo.estimate(network, readings, solver="hachtel", uncertainty=False)
    assert result.taps.position.tolist() == list(taps.values())
    assert result.branches.query("element == 'transformer.r'").p_kw.abs().max() > 300
    assert abs(absorbed(result)) < 1e-4


def test_relays_sense_the_coils_that_they_should():
    def controls(**options):
        return [tap.control for tap in d.regulator("r", "a", "b", kv=KV, **options).taps]

    (mean,) = controls(ganged=True, relay=d.Relay(122))
    assert (mean.cores, mean.pt_ratio) == ((1, 2, 3), pytest.approx(60, abs=0.01))
    (one,) = controls(ganged=True, connection="open_delta", relay=d.Relay(122, phase="CB"))
    assert (one.cores, one.pt_ratio) == ((2,), pytest.approx(103.92, abs=0.01))
    first, second = controls(phases="ca", relay=[d.Relay(121), d.Relay(123, remote_bus="Far")])
    assert (first.volts, first.cores, first.remote_bus) == (121, (1,), None)
    assert (second.cores, second.remote_bus, second.remote_nodes) == ((2,), "far", ((1, 0),))
