"""Devices built in Python: what they hold, what they refuse, and how they behave."""

import cmath
from dataclasses import replace
from math import inf, nan, radians, sqrt

import numpy as np
import oracle
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.network import validity as checks

GRID = d.source("grid", "hv", kv=20, fault_mva=inf)
WIRE = {"z": 0.3 + 0.4j, "z0": 0.7 + 1.2j}
GROUPS = [
    f"{high}{low}{clock}"
    for high in ("D", "Y", "YN")
    for low in ("d", "y", "yn")
    for clock in range(high[0].lower() != low[0], 12, 2)
]


def meters(*rows):
    return pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])


def phasors(result):
    return {
        (row.bus, row.phase): cmath.rect(row.v_volts, radians(row.angle_deg))
        for row in result.voltages.itertuples()
    }


def estimate(network, readings, solver="hachtel"):
    return bo.estimate(network, readings, solver=solver, bad_data="off", uncertainty=False)


def test_a_feeder_equals_the_same_in_opendss(solver):
    truth = oracle.solve("""
        new circuit.c bus1=hv basekv=20 pu=1.02 angle=10 mvasc3=200 mvasc1=180 x1r1=10 x0r0=10
        new line.main bus1=hv bus2=m length=4 units=km r1=.3 x1=.4 r0=.7 x0=1.2 b1=60 b0=30
        new line.spur bus1=m.3.1 bus2=s.3.1 phases=2 rmatrix=[1|.2 2] xmatrix=[1|.5 1]
        ~ cmatrix=[0|0 0]
        new capacitor.y bus1=m kv=20 kvar=300
        new capacitor.d bus1=m kv=20 kvar=200 conn=delta
        new capacitor.one bus1=s.3 phases=1 kv=11.547005 kvar=50
        new transformer.lv buses=[m lv] conns=[delta wye] kvs=[20 .4] kvas=[400 400] xhl=4 ppm=0
        ~ %rs=[.5 .5] leadlag=euro taps=[.95 1] %noloadloss=.2 %imag=.6
        new transformer.one phases=1 buses=[s.3.1 o.2] kvs=[20 .23] kvas=[25 25] xhl=2 %rs=[.5 .5]
        new transformer.ct phases=1 windings=3 buses=[s.1 h.1.0 h.0.2] kvs=[11.5 .12 .12]
        ~ kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2.16 xht=2.16 xlt=1.44
        new load.lv bus1=lv.2 phases=1 kv=.23 kw=90 pf=.9 vminpu=.5 vmaxpu=2
        new load.o bus1=o.2 phases=1 kv=.23 kw=15 pf=-.9 vminpu=.5 vmaxpu=2
        new load.h bus1=h.1.2 phases=1 kv=.24 kw=12 kvar=3 vminpu=.5 vmaxpu=2
        new load.leg bus1=h.1 phases=1 kv=.12 kw=5 kvar=1 vminpu=.5 vmaxpu=2
        new load.m bus1=m kv=20 kw=2000 pf=.95 conn=delta vminpu=.5 vmaxpu=2
    """)
    network = d.network(
        d.source("Source", "HV", kv=20, pu=1.02, angle_deg=10, fault_mva=200, ground_fault_mva=180),
        d.line("Main", "hv", "m", km=4, b=60, b0=30, **WIRE),
        d.line("spur", "m", "s", phases="ca", z=[[1 + 1j, 0.2 + 0.5j], [0.2 + 0.5j, 2 + 1j]]),
        d.capacitor("y", "m", kv=20, kvar=300),
        d.capacitor("d", "m", kv=20, kvar=200, connection="delta"),
        d.capacitor("one", "s", kv=20, kvar=50, phases="c"),
        d.transformer(
            *("lv", "m", "lv"),
            kv=(20, 0.4),
            kva=400,
            x_pct=4,
            no_load_loss_pct=0.2,
            magnetising_pct=0.6,
            tap=d.TapChanger(winding=1, step=0.025, low=-2, high=2, position=-2),
        ),
        d.single_phase_transformer(
            "one", "s", "o", coil_kv=(20, 0.23), kva=25, phases="ca", to_phases="b"
        ),
        d.centre_tap_transformer("ct", "s", "h", coil_kv=(11.5, 0.24), kva=25),
        d.load("lv", "lv", phases="b", kw=90, pf=0.9),
        d.load("o", "o", phases="b", kw=15, pf=-0.9),
        d.load("h", "h", phases="ab", connection="delta", kw=12, kvar=3),
        d.load("leg", "h", phases="a", kw=5, kvar=1),
        d.load("m", "m", kw=2000, pf=0.95, connection="delta"),
    )
    for load in network.loads:
        power = truth.total_power(f"load.{load.name}")
        assert complex(sum(load.kw), sum(load.kvar)) == pytest.approx(power)
    readings = truth.meters(flows=[("line.main", 1)])
    found = phasors(estimate(network, readings, solver))
    assert found == pytest.approx(
        {(bus, "abc"[node - 1]): v for (bus, node), v in truth.voltages.items()}, rel=2e-5
    )


def test_every_vector_group_gives_its_ratio_and_shift(solver):
    network = d.network(
        GRID,
        # Each has a bus to itself, because ungrounded star points on one bus are one node.
        [d.switch(k, "hv", f"{k}h") for k in range(len(GROUPS))],
        [d.transformer(k, f"{k}h", k, kv=(20, 0.4), kva=99, group=g) for k, g in enumerate(GROUPS)],
    )
    readings = meters(*[("v", "bus.hv", phase, 20_000 / sqrt(3), 1) for phase in "abc"])
    v = phasors(estimate(network, readings, solver))
    assert len(GROUPS) == 54
    for k, group in enumerate(GROUPS):
        turn = cmath.rect(0.02, radians(-30 * int(group.lstrip("DYNdyn"))))
        for x, y in ("ab", "bc"):
            expected = (v["hv", x] - v["hv", y]) * turn
            assert v[str(k), x] - v[str(k), y] == pytest.approx(expected, rel=1e-5), group


def test_three_windings_each_have_their_clock_number():
    bank = d.transformer(
        "t", "hv", "mv", "lv", kv=(20, 10, 1), kva=900, group="YNyn0d5", x_pct=(6, 8, 4)
    )
    readings = meters(("v", "bus.hv", "ab", 20_000, 1))
    v = phasors(estimate(d.network(GRID, bank), readings))
    assert v["mv", "a"] - v["mv", "b"] == pytest.approx(cmath.rect(10_000, radians(30)), rel=1e-5)
    assert v["lv", "a"] - v["lv", "b"] == pytest.approx(cmath.rect(1000, radians(-120)), rel=1e-5)


@pytest.mark.parametrize("grounding", ["bank", "neutral"])
def test_grounding_carries_a_phase_to_ground_load(solver, grounding):
    if grounding == "bank":
        script = """
            new transformer.t buses=[hv m] conns=[delta delta] kvs=[20 4.16] kvas=[900 900] xhl=6
            ~ %rs=[.5 .5] ppm=0
            new transformer.g buses=[m idle] conns=[wye delta] kvs=[4.16 1] kvas=[300 300] xhl=5
            ~ %rs=[.5 .5]"""
        devices = [
            d.transformer("t", "hv", "m", kv=(20, 4.16), kva=900, group="Dd0"),
            d.grounding_bank("g", "m", kv=4.16, kva=300),
        ]
    else:
        script = """
            new transformer.t buses=[hv m.1.2.3.4] conns=[delta wye] kvs=[20 4.16] kvas=[900 900]
            ~ xhl=6 %rs=[.5 .5] ppm=0 wdg=2 rneut=1 xneut=.5"""
        devices = [
            d.transformer(
                "t", "hv", "m", kv=(20, 4.16), kva=900, group="Dyn1", neutral_ohms=1 + 0.5j
            )
        ]
    truth = oracle.solve(f"""
        new circuit.c bus1=hv basekv=20 r1=0 x1=1e-6 r0=0 x0=1e-6 {script}
        new load.one bus1=m.1 phases=1 kv=2.4 kw=100 kvar=30 vminpu=.5
    """)
    network = d.network(GRID, devices, d.load("one", "m", phases="a", kw=80))
    v = phasors(estimate(network, truth.meters(), solver))
    expected = [truth.voltages["m", node] for node in (1, 2, 3)]
    assert abs(sum(expected)) / 3 > 30
    assert [v["m", phase] for phase in "abc"] == pytest.approx(expected, rel=2e-5)


def generator_currents_and_power(solver, **options):
    network = d.network(
        GRID,
        d.line("l", "hv", "m", **WIRE),
        d.generator("g", "m", kw=300, kvar=60, **options),
    )
    readings = meters(
        *[("v", "bus.hv", phase, 11_547, 10) for phase in "abc"],
        *[("p", "generator.g", x, kw, 5) for x, kw in zip("abc", (90, 100, 110), strict=True)],
        *[("q", "generator.g", phase, 20, 5) for phase in "abc"],
    )
    result = estimate(network, readings, solver)
    flows = result.branches.query("element == 'line.l' and terminal == 2")
    return flows.i_amps.to_numpy(), complex(flows.p_kw.sum(), flows.q_kvar.sum())


def test_a_generator_with_equal_currents(solver):
    free, _ = generator_currents_and_power(solver)
    equal, power = generator_currents_and_power(solver, equal_currents=True)
    assert np.ptp(free) > 1.5
    assert equal == pytest.approx([free.mean()] * 3, rel=0.01)
    assert np.ptp(equal) < 1e-5
    assert power.real == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"kw_limits": (0, 280), "kvar_limits": (70, 90)}, 280 + 70j),
        ({"kw_limits": (-inf, 280), "kvar_limits": (0, inf)}, 280 + 60j),
        ({"kw_limits": (0, 400), "kvar_limits": (50, 50)}, 300 + 50j),
    ],
)
def test_a_generator_stays_within_its_limits(solver, limits, expected):
    _, power = generator_currents_and_power(solver, **limits)
    assert power == pytest.approx(expected, abs=0.02)


def test_loads_take_totals_or_branches():
    load = d.load(7, "B", kw=(30, 60), pf=(0.6, -0.6), phases="can", model=(0.2, 0.3, 0.5))
    assert (load.name, load.bus, load.branches) == ("7", "b", ((3, 4), (1, 4)))
    assert load.kvar == pytest.approx((40, -80))
    assert load.response.p_terms == ((0.2, 2), (0.3, 1), (0.5, 0))
    assert d.generator("pv", "b", kw=9, kind="PVSystem").kw == (3, 3, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: d.line("l", "a", "b", z=1, phases="ax"), "line.l: phases must be"),
        (lambda: d.line("l", "a", "b", z=np.eye(2)), r"need \(3, 3\)"),
        (lambda: d.line("l", "a", "b", z=np.eye(3), z0=1), "z0 cannot"),
        (lambda: d.line("l", "a", "b", z=1, km=-1), "km must be a positive"),
        (lambda: d.load("x", "a", kw=1, kvar=1, pf=1), "not both"),
        (lambda: d.load("x", "a", kw=1, pf=95), "pf must lie"),
        (lambda: d.load("x", "a", kw=(1, 2)), "2 values where 3"),
        (lambda: d.load("x", "a", kw=1, connection="delt"), "did you mean 'delta'"),
        (lambda: d.load("x", "a", kw=1, connection="delta", phases="a"), "two or three"),
        (lambda: d.load("x", "a", kw=1, model=(1, 1, 1)), "sum to 3"),
        (lambda: d.source("s", "a", kv=1, fault_mva=10, ground_fault_mva=20), "1.5 times"),
        (lambda: d.transformer("t", "a", "b", kv=(2, 1), kva=1, group="Dyn0"), "1, 3, 5"),
        (lambda: d.transformer("t", "a", "b", kv=(2, 1), kva=1, group="Yzn5"), "zigzag"),
        (lambda: d.transformer("t", "a", "b", kv=2, kva=1), "each winding"),
        (lambda: d.regulator("r", "a", "b", kv=1, leading=True), "only a closed delta"),
        (lambda: d.regulator("r", "a", "b", kv=1, relay=d.Relay(120, r_volts=1)), "ct_amps"),
        (lambda: d.regulator("r", "a", "b", kv=1, relay=120), "must be a Relay"),
        (lambda: d.network("name", GRID), "by keyword"),
    ],
)
def test_arguments_are_refused_with_the_cause(build, message):
    with pytest.raises(bo.InputError, match=message):
        build()


LINE = d.line("l", "hv", "b", **WIRE)
REGULATOR = d.regulator("r", "hv", "b", kv=20)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([LINE, LINE], "line.l: the name is used 2 times"),
        ([replace(LINE, to_bus="B")], "to_bus 'B' must be in lower case"),
        ([replace(LINE, to_nodes=(1, 2))], "3 from_nodes but 2 to_nodes"),
        ([replace(LINE, z_ohms=((1,),))], "z_ohms must be 3 by 3"),
        ([replace(LINE, z_ohms=None)], "line.l: a value has the wrong type"),
        ([replace(LINE, open_ends=((3, 1),))], "terminal is 3"),
        ([d.load("x", "hv", kw=nan)], "load.x: kw holds a number that is not finite"),
        ([d.generator("g", "hv", kw=1, kw_limits=(2, 1))], "kw_limits must be"),
        ([d.Bus("hv", kv=0)], "bus.hv: kv must be a positive"),
        ([d.regulator("r", "hv", "b", kv=20, position=17)], "(?s)3 faults.*tap a: position 17"),
        ([d.regulator("r", "hv", "b", kv=20, step=0.625)], "leaves no turns"),
        ([replace(REGULATOR, taps=(d.TapChanger(winding=3),))], "winding is 3"),
        ([replace(REGULATOR, taps=(d.TapChanger(), d.TapChanger(label="a")))], "the same coil"),
        ([d.regulator("r", "hv", "b", kv=20, relay=d.Relay(120, remote_bus="x"))], "bus 'x'"),
    ],
)
def test_networks_are_refused_by_element(devices, message):
    with pytest.raises(bo.InputError, match=message):
        d.network(GRID, devices)


def test_a_network_needs_a_source_and_has_a_limit(monkeypatch):
    with pytest.raises(bo.InputError, match="no source"):
        d.network(LINE)
    monkeypatch.setattr(checks, "MAX_NODES", 5)
    with pytest.raises(bo.InputError, match="6 nodes; the limit is 5"):
        d.network(GRID, LINE)
