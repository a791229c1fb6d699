"""Taps, controls and switch states as a script leaves them, and what is refused or noted."""

from dataclasses import replace
from math import pi

import oracle
import pytest
from test_opendss_elements import HEAD, PRIMARY_LOADS, REGULATOR, TO_B

from bcdse_opt import InputError
from bcdse_opt.io.feeders.opendss import read_opendss
from bcdse_opt.network.elements import TapChanger, TapControl

RELAY = "new regcontrol.r transformer=r winding=2 vreg=126 band=1 ptratio=60 "
REGULATED = HEAD + REGULATOR + PRIMARY_LOADS + RELAY


@pytest.fixture
def read(tmp_path):
    return lambda script: read_opendss(oracle.write(tmp_path, script))


def regulators(**settings):
    """A regulator for each name, whose RegControl has those settings."""
    return HEAD + "".join(
        f"new transformer.{name} buses=(a {name}) kvs=(12.47 12.47)\n"
        f"new regcontrol.{name} transformer={name} winding=2 {text}\n"
        for name, text in settings.items()
    )


def test_taps_move_only_if_the_script_solves(read):
    assert read(REGULATED).transformers[0].taps[0].position == 0
    solved = read(REGULATED + "\nsolve").transformers[0].taps[0]
    assert solved.position == oracle.solve(REGULATED).taps["transformer.r"] > 0


def test_off_load_taps(read):
    script = f"""{HEAD}
        new transformer.down buses=(a b) kvs=(12.47 .48)
        new transformer.same buses=(a c) kvs=(12.47 12.47)
        new transformer.low buses=(a d) kvs=(12.47 .48) wdg=2 tap=1.02
        new transformer.both buses=(a e) kvs=(12.47 .48) taps=(.975 1.01)
        ~ wdg=1 mintap=.95 maxtap=1.05 numtaps=4
        new transformer.typed buses=(a f) kvs=(12.47 .48) taps=(1.03126 1)
        new transformer.beyond buses=(a g) kvs=(12.47 .48) taps=(1.125 1)
        new transformer.none buses=(a h) kvs=(12.47 .48) taps=(1.03 1) wdg=1 mintap=1 maxtap=1
        """
    found = {t.name: t for t in read(script).transformers}
    assert found["down"].taps == (TapChanger(winding=1),)
    assert found["same"].taps == (TapChanger(winding=2),)
    assert found["low"].taps[0].position == pytest.approx(3.2)
    assert found["both"].taps == (TapChanger(1, 0.025, -2, 2, -1),)
    assert [w.ratio for w in found["both"].windings] == [1, 1.01]
    assert found["typed"].taps[0].position == 5
    assert found["typed"].windings[0].ratio * 1.03125 == pytest.approx(1.03126, abs=1e-13)
    assert found["beyond"].taps == (TapChanger(winding=1, high=20, position=20),)
    assert (found["none"].taps[0].high, found["none"].windings[0].ratio) == (0, 1.03)


def test_relay_settings(read):
    network = read(
        regulators(
            ldc="vreg=122 band=2 ptratio=20 ctprim=700 r=3 x=9 ptphase=3",
            highest="ptphase=max",
            lowest="ptphase=min tapwinding=1",
            remote="bus=s.2 ptratio=60 remoteptratio=58",
            locked="maxtapchange=0",
            disabled="enabled=no",
        )
    )
    taps = {t.name: t.taps[0] for t in network.transformers}
    assert taps["ldc"].control == TapControl(122, 2, 20, 2, (3,), "mean", 700, 3, 9)
    assert (taps["highest"].control.combine, taps["highest"].control.cores) == ("max", (1, 2, 3))
    assert (taps["lowest"].control.combine, taps["lowest"].winding) == ("min", 1)
    assert taps["remote"].control == TapControl(120, 3, 58, remote_bus="s", remote_nodes=((2, 0),))
    assert taps["locked"] == taps["disabled"] == TapChanger(winding=2)
    assert network.notes == ()


@pytest.mark.parametrize(
    "device",
    [
        "transformer.r conns=(wye delta) kvs=(12.47 12.47)",
        "autotrans.r kvs=(12.47 7.2) wdg=2 mintap=.7 maxtap=1.3 numtaps=96",
    ],
)
def test_opendss_holds_the_voltage_that_the_control_describes(read, device):
    script = f"""{HEAD}
        new {device} buses=(a b) kvas=(5000 5000)
        new load.b bus1=b conn=delta kv=9 kw=2500 pf=.9 vminpu=.5 vmaxpu=2
        new regcontrol.r transformer=r winding=2 vreg=120 band=1 ctprim=200 r=4 x=6 ptphase=2
        ~ ptratio={104 if "delta" in device else 34}
        """
    regulator, truth = read(script).transformers[0], oracle.solve(script)
    control = regulator.taps[0].control
    dotted, other = regulator.windings[1].coils[control.cores[0] - 1]
    volts = truth.voltages["b", dotted] - truth.voltages.get(("b", other), 0)
    outgoing = -truth.currents["transformer.r", 2, dotted]
    drop = complex(control.r_volts, control.x_volts) * outgoing / control.ct_amps
    assert abs(volts / control.pt_ratio - drop) == pytest.approx(120, abs=0.5)


def test_a_doubtful_set_point_is_named_and_its_tap_still_estimated(read):
    doubtful = {"rev": "reversible=yes", "co": "cogen=yes", "z": "ldc_z=3", "lim": "vlimit=125 r=3"}
    network = read(regulators(**doubtful))
    assert all(t.taps[0].automatic and t.taps[0].control is None for t in network.transformers)
    assert len(network.notes) == 3
    assert all(f"regcontrol.{name}" in " ".join(network.notes) for name in doubtful)


def test_control_mode_off_keeps_the_typed_tap(read):
    network = read(REGULATED + "\ntransformer.r.taps=(1 .95)\nset controlmode=off\nsolve")
    assert network.transformers[0].taps == (TapChanger(position=-8, automatic=True),)
    assert "ControlMode=Off" in network.notes[0]


def test_a_failed_solve_is_noted_not_refused(read):
    network = read(REGULATED + "\nsolve maxcontroliter=1")
    assert "line 12: Solve failed" in network.notes[0]
    assert "Max Control Iterations" in network.notes[0]


def test_a_bank_switched_off_by_its_control_keeps_its_admittance(read):
    script = f"""{HEAD}{TO_B}
        new capacitor.c bus1=b kv=12.47 kvar=600
        new capcontrol.c capacitor=c element=line.ab type=voltage ptratio=60 on=110 off=115
        """
    before, after = read(script), read(script + "solve")
    assert (before.shunts[0].closed, after.shunts[0].closed) == (True, False)
    assert after.shunts[0].y_siemens == before.shunts[0].y_siemens
    assert after.notes[0].startswith("capcontrol.c: ")


def test_a_switch_control_acts_though_the_script_does_not_solve(read):
    script = f"""{REGULATED}
        new line.tie bus1=s bus2=b switch=yes
        new swtcontrol.tie switchedobj=line.tie switchedterm=2 action=open
        """
    network = read(script)
    assert network.lines[1].open_ends == ((2, 1), (2, 2), (2, 3))
    assert network.transformers[0].taps[0].automatic
    assert network.transformers[0].taps[0].position == 0


def test_disabled_elements_keep_their_data(read):
    elements = """
        new line.x bus1=a bus2=far linecode=c3 length=.5 normamps=210 {0}
        new transformer.x buses=(far low) kvs=(12.47 .48) {0}
        new capacitor.x bus1=far kvar=300 {0}
        new load.x bus1=low kv=.48 kw=30 {0}
        new generator.x bus1=far kw=90 pf=.9 {0}
        new pvsystem.x bus1=far pmpp=60 {0}
        new vsource.x bus1=far basekv=12.47 {0}
        """
    on, off = (read(HEAD + elements.format(state)) for state in ("", "enabled=no"))
    pairs = [
        pair for pair in zip(on.elements(), off.elements(), strict=True) if pair[0].name == "x"
    ]
    assert len(pairs) == 7
    for live, spare in pairs:
        assert replace(live, enabled=False) == spare
    assert (off.lines[1].length_km, off.lines[1].rating_amps) == (0.5, 210)


def test_a_switch_keeps_its_tiny_impedance_and_charging(read):
    script = "new line.sw bus1=a bus2=b phases=1 r1=1e-4 r0=1e-4 x1=0 x0=0 c1=2 c0=2 length=.001"
    switch = read(HEAD + script).lines[1]
    assert switch.z_ohms[0][0] == pytest.approx(1e-7, rel=1e-13, abs=0)
    assert switch.y_siemens[0][0] == pytest.approx(2e-12j * 120 * pi, rel=1e-13, abs=0)


def test_open_loads_neutral_resistors_and_voltage_holding_generators(read):
    script = f"""{HEAD}
        new load.off bus1=a kw=30
        new load.fused bus1=a kw=30
        new load.earthed bus1=a.1.2.3.4 kw=30 rneut=5 xneut=2
        new generator.g bus1=a kw=300 model=3 vpu=1.01 minkvar=-90 maxkvar=150 kva=400
        new pvsystem.p bus1=a balanced=yes
        open load.off 1
        open load.fused 1 2
        """
    network = read(script)
    off, fused, _ = network.loads
    assert not off.enabled
    assert (fused.branches, fused.kw) == (((1, 0), (3, 0)), (10, 10))
    earth = network.lines[1]
    assert (earth.from_nodes, earth.to_nodes, earth.z_ohms) == ((4,), (0,), ((5 + 2j,),))
    assert network.notes[0].startswith("load.earthed: Rneut")
    machine, panels = network.generators
    assert (machine.hold_pu, machine.kvar_limits, machine.rating_kva) == (1.01, (-90, 150), 400)
    assert (panels.equal_currents, panels.kvar_limits, panels.hold_pu) == (True, None, None)


def test_bases_are_given_only_where_they_fit(read):
    script = f"""{HEAD}
        new transformer.t buses=(a low) kvs=(12.47 .48)
        new line.dead bus1=a bus2=dead
        open line.dead 1
        """
    assert {bus.kv for bus in read(script).buses} == {None}
    buses = read(script + "set voltagebases=(115 12.47)\ncalcv\nsetbusxy a 3 4").buses
    assert {bus.name: bus.kv for bus in buses} == dict(s=12.47, a=12.47, low=None, dead=None)
    assert [(bus.x, bus.y) for bus in buses[:2]] == [(None, None), (3, 4)]


def test_unmodelled_elements_are_refused_together_unless_disabled(read):
    script = f"""{HEAD}
        new isource.i bus1=a amps=10
        new fault.f bus1=a.1
        new indmach012.m bus1=a
        new vsconverter.v bus1=a
        new gicline.g bus1=a bus2=b
        new fault.cleared bus1=a.2 enabled=no
        """
    with pytest.raises(InputError, match=r"feeder\.dss: elements that carry power") as caught:
        read(script)
    for name in ("isource.i", "fault.f", "indmach012.m", "vsconverter.v", "gicline.g"):
        assert name in str(caught.value)
    assert "cleared" not in str(caught.value)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("edit vsource.source bus2=n.4.4.4", "vsource.source: a source whose bus2"),
        ("new generator.g bus1=a model=6", "generator.g: a user-written model"),
        ("new storage.s bus1=a controlmode=gfm", "storage.s: a grid-forming"),
        ("new autotrans.t phases=2 buses=(a b)", "autotrans.t: an autotransformer with two"),
        ("new load.l bus1=a kw=nan", "load.l"),
        ("new transformer.t buses=(a b) maxtap=nan", "transformer.t: a tap or its limit"),
        ("new load.l bus1=a model=8", "load.l has model 8 but no ZIPV"),
        ("new line.l bus1=a bus2=b r1=0 x1=0 r0=0 x0=0", '(?i)line[. "]+l'),
        ("new line.l bus1=a bus2=b.x", "line.l: in bus 'b.x'"),
    ],
)
def test_refusals_name_the_element(read, command, message):
    with pytest.raises(InputError, match=message):
        read(HEAD + command)
