"""The power flow against OpenDSS, and its load models and generators."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.cli.app import app
from bcdse_opt.network.building import build_circuit
from bcdse_opt.network.elements import VoltageResponse
from bcdse_opt.powerflow.load_models import LoadModels
from bcdse_opt.results.opening import read_result

DATA = Path(__file__).parents[2] / "data"
MASTERS = [
    *(f"4Bus-{kind}-Bal/4Bus-{kind}-Bal.DSS" for kind in ("DY", "GrdYD", "YD", "YY")),
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "LVTestCase/Master.dss",
    "LVTestCaseNorthAmerican/Master.dss",
    "ckt5/Master_ckt5.dss",
    "8500-Node/Master-unbal.dss",
]
NODES = {"a": 1, "b": 2, "c": 3, "n": 4}
LINE = {"z": 0.3 + 0.45j, "z0": 0.7 + 1.3j}

MODELS = "\n".join(
    [
        "New Circuit.models bus1=s basekv=12.47 MVAsc3=200 MVAsc1=180",
        "New Line.l bus1=s bus2=b r1=0.3 x1=0.5 r0=0.7 x0=1.3 length=1",
        *(f"New Load.m{m} bus1=b kv=12.47 kw=90 kvar=40 model={m}" for m in range(1, 6)),
        "New Load.cvr bus1=b.2 phases=1 kv=7.2 kw=200 kvar=70 model=4 cvrwatts=0.7 cvrvars=3",
        "New Load.zip bus1=b kv=12.47 kw=90 kvar=40 model=8 zipv=[.2 .3 .5 .6 .1 .3 0]",
        "New Load.delta bus1=b.1.3 phases=1 conn=delta kv=12.47 kw=150 kvar=60 model=5",
        "New Load.wide bus1=b kv=13.2 kw=90 kvar=40 vminpu=0.7 vmaxpu=1.2 vlowpu=0.6",
        *(f"New Generator.g{m} bus1=b kv=12.47 kw=60 kvar=20 model={m}" for m in (1, 2)),
        "Set voltagebases=[12.47]",
        "CalcVoltageBases",
    ]
)


def largest_error_pu(result, truth):
    v = result.voltages
    phasors = v.v_volts * np.exp(1j * np.radians(v.angle_deg))
    ours = {
        (bus, NODES.get(phase) or int(phase)): phasor
        for bus, phase, phasor in zip(v.bus, v.phase, phasors, strict=True)
    }
    return max(abs(ours[n] - volts) / truth.base_volts[n[0]] for n, volts in truth.voltages.items())


def powers(result):
    total = result.loads.groupby("element")[["p_kw", "q_kvar"]].sum()
    return total.p_kw + 1j * total.q_kvar


def feeder(*devices, km=5):
    return d.network(
        d.source("source", "head", kv=12.47), d.line("l", "head", "end", km=km, **LINE), *devices
    )


@pytest.mark.parametrize("master", MASTERS)
def test_public_feeder(feeders, master):
    network = bo.read_network(feeders / master)
    truth = oracle.solve(feeders / master, controls=False)
    assert largest_error_pu(bo.power_flow(network, "fixed"), truth) < 1e-6

    if any(changer.control for t in network.transformers for changer in t.taps):
        taps = bo.power_flow(network).taps
        assert (taps.in_band | taps.at_limit).all()
        assert (taps.position == taps.position.round()).all()
    if master.startswith("123"):
        result = bo.power_flow(network, "continuous")
        assert result.summary["iterations"] <= 7
        assert result.taps.relay_volts.tolist() == pytest.approx(result.taps.set_volts, abs=1e-6)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return bo.read_network(oracle.write(tmp_path_factory.mktemp("models"), MODELS))


@pytest.mark.parametrize("pu", [0.4, 0.66, 0.85, 0.93, 1.0, 1.08, 1.15])
def test_every_load_model_draws_what_it_does_in_opendss(models, pu):
    truth = oracle.solve(MODELS, f"Edit Vsource.source pu={pu}")
    result = bo.power_flow(replace(models, sources=(replace(models.sources[0], pu=pu),)))
    for name, kva in powers(result).items():
        sign = 1 if name.startswith("load") else -1
        assert kva == pytest.approx(sign * truth.total_power(name), rel=1e-6), name
    assert largest_error_pu(result, truth) < 1e-7


def test_the_fixed_q_models_agree_with_opendss_between_their_voltage_limits(tmp_path):
    loads = [f"New Load.m{m} bus1=b kv=12.47 kw=90 kvar=40 model={m}" for m in (6, 7)]
    machines = [f"New Generator.g{m} bus1=b kv=12.47 kw=60 kvar=20 model={m}" for m in (4, 5)]
    script = "\n".join([MODELS, *loads, *machines])
    result = bo.power_flow(oracle.write(tmp_path, script))
    assert largest_error_pu(result, oracle.solve(script)) < 1e-7


@pytest.mark.parametrize("pu", [0.4, 0.8, 1.0, 1.15])
def test_load_derivatives_agree_with_finite_differences(models, pu):
    circuit = build_circuit(models)
    loads, state, power = LoadModels(circuit), pu * circuit.nominal, circuit.injections.nominal
    nudge = 1e-6 * np.exp(1j * np.arange(len(state)))
    ahead, behind = loads.draw(state + nudge), loads.draw(state - nudge)
    change = ahead.admittance(power) * ahead.voltage - behind.admittance(power) * behind.voltage
    direct, conjugate = loads.draw(state).derivatives(power)
    moved = ahead.voltage - behind.voltage
    assert change == pytest.approx(direct * moved + conjugate * moved.conj(), rel=1e-6)


def test_a_load_whose_model_jumps_over_the_solution_does_not_stop_it():
    # Just above v_min it draws less than just below, so one of these sizes has no exact solution.
    response = VoltageResponse(((1.0, -3.0),), ((1.0, -3.0),), 0.95, 1.05, 0.5, edge_exponent=0.0)
    load = replace(d.load("x", "end", kw=3300, pf=0.9), response=response)
    lowest = [
        bo.power_flow(feeder(load), load_scale=scale).voltages.v_pu.min()
        for scale in (0.7, 0.8, 0.85, 0.9, 1.0)
    ]
    assert lowest[0] > 0.95 > lowest[-1] > 0.93


def test_a_generator_holds_its_voltage_until_its_q_runs_out():
    def solve(most_kvar):
        held = d.generator("g", "end", kw=300, hold_pu=1.0, kvar_limits=(-500, most_kvar))
        return bo.power_flow(feeder(d.load("x", "end", kw=(700, 500, 600), pf=0.9), held))

    free, limited = solve(5000), solve(600)
    assert free.voltages.query("bus == 'end'").v_pu.mean() == pytest.approx(1.0, abs=1e-9)
    assert powers(free)["generator.g"].real == pytest.approx(300)
    assert free.summary["warnings"] == []
    assert powers(limited)["generator.g"] == pytest.approx(300 + 600j)
    assert limited.voltages.query("bus == 'end'").v_pu.mean() < 0.99
    assert "limit of 600 kvar" in limited.summary["warnings"][0]


def test_two_generators_on_one_bus_share_their_q_until_one_runs_out():
    def solve(most_kvar):
        return powers(
            bo.power_flow(
                feeder(
                    d.load("x", "end", kw=1800, pf=0.9),
                    d.generator("one", "end", kw=100, hold_pu=1.0, kvar_limits=(0, most_kvar)),
                    d.generator("two", "end", kw=200, hold_pu=1.0),
                )
            )
        ).map(np.imag)

    even, uneven = solve(5000), solve(200)
    assert even["generator.one"] == pytest.approx(even["generator.two"])
    assert uneven["generator.one"] == pytest.approx(200)
    assert uneven.sum() == pytest.approx(even.sum())


def test_generators_that_hold_one_bus_at_two_voltages_are_named():
    rivals = [d.generator(f"g{k}", "end", kw=100, hold_pu=1 + k / 50) for k in (0, 1)]
    with pytest.raises(bo.EstimationError, match=r"hold_pu of generator\.g0, generator\.g1"):
        bo.power_flow(feeder(rivals), max_iterations=8)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_generator_with_equal_currents(connection):
    machine = d.generator(
        "g", "end", kw=(500, 200, 200), kvar=300, connection=connection, equal_currents=True
    )
    result = bo.power_flow(feeder(d.load("x", "end", kw=900, phases="a"), machine))
    v = result.voltages.query("bus == 'end'")
    phasors = (v.v_volts * np.exp(1j * np.radians(v.angle_deg))).to_numpy()
    across = np.abs(phasors - (np.roll(phasors, -1) if connection == "delta" else 0))
    made = result.loads.query("element == 'generator.g'")
    amperes = np.hypot(made.p_kw, made.q_kvar).to_numpy() * 1e3 / across
    assert np.ptp(across) > 0.01 * across.mean()
    assert amperes == pytest.approx(amperes[0], rel=1e-9)
    assert powers(result)["generator.g"] == pytest.approx(900 + 300j)


def test_a_balanced_inverter_agrees_with_opendss(tmp_path):
    script = MODELS + "\nNew PVSystem.pv bus1=b kv=12.47 kva=900 pmpp=800 pf=0.95 balanced=yes"
    result = bo.power_flow(oracle.write(tmp_path, script))
    assert largest_error_pu(result, oracle.solve(script)) < 1e-7


def test_a_dead_lateral_and_a_feeder_with_no_load():
    dead = d.line("open", "end", "beyond", closed=False, **LINE), d.load("x", "beyond", kw=100)
    result = bo.power_flow(feeder(*dead))
    assert result.voltages.groupby("bus").energised.all().to_dict() == {
        "beyond": False,
        "end": True,
        "head": True,
    }
    assert result.summary["source_kw"] == pytest.approx(0, abs=1e-9)
    assert bo.power_flow(feeder()).voltages.v_pu.tolist() == pytest.approx([1.0] * 6)


def test_too_much_load_is_refused_with_the_share_that_can_be_carried():
    # Over R + jX, a load at unity power factor can take at most V^2 / (2 (R + |Z|)).
    z = 5 * LINE["z"]
    most_kw = 12.47**2 * 1e3 / (2 * (z.real + abs(z)))
    line = d.line("l", "head", "end", z=z)
    network = d.network(
        d.source("s", "head", kv=12.47, fault_mva=np.inf), line, d.load("x", "end", kw=most_kw)
    )
    assert 0.5 < bo.power_flow(network, load_scale=0.995).voltages.v_pu.min() < 0.65
    with pytest.raises(bo.EstimationError, match=r"up to (39|40)% of the demand, where load\.x"):
        bo.power_flow(network, load_scale=2.5)


@pytest.mark.parametrize(
    "bad", [{"taps": "whole"}, {"load_scale": -1}, {"load_scale": np.nan}, {"max_iterations": 0}]
)
def test_bad_arguments(bad):
    with pytest.raises(bo.InputError, match=next(iter(bad))):
        bo.power_flow(feeder(), **bad)


def test_the_command_writes_a_result_and_removes_it_when_there_is_none(tmp_path):
    command = ["powerflow", str(DATA / "regulated_loop.json"), "--out", str(tmp_path)]
    assert CliRunner().invoke(app, [*command, "--taps", "continuous"]).exit_code == 0
    saved = read_result(tmp_path)
    assert saved.taps.relay_volts.tolist() == pytest.approx([121.0] * 6)
    assert saved.summary["solver"] == "newton"

    failed = CliRunner().invoke(app, [*command, "--max-iterations", "1"])
    assert failed.exit_code == 1
    assert "max_iterations=1" in failed.stderr
    assert not (tmp_path / "voltages.csv").exists()
