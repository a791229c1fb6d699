"""Load allocation meets the flow meters, and says which ones it could not use."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.cli.app import app
from bcdse_opt.results.opening import read_result

DATA = Path(__file__).parents[2] / "data"
KV = 12.47
LINE = {"z": 0.3 + 0.45j, "z0": 0.7 + 1.3j}
HEAD = ("vsource.source", "pq")


def feeder(*more, connection="wye"):
    """head -l1- b1 -l2- b2 -l3- b3, with two loads on each bus."""
    buses = ["head", "b1", "b2", "b3"]
    return d.network(
        d.source("source", "head", kv=KV),
        [d.line(f"l{k}", buses[k - 1], buses[k], km=2, **LINE) for k in (1, 2, 3)],
        [
            d.load(f"{name}{k}", buses[k], kw=kw, pf=0.9, connection=connection, **weights)
            for k in (1, 2, 3)
            for name, kw, weights in (
                ("big", 400, {"connected_kva": 900, "kwh": 1e4, "customers": 1}),
                ("small", 200, {"connected_kva": 300, "kwh": 4e4, "customers": 5}),
            )
        ],
        *more,
    )


def scaled(network, factors):
    """Each load times the factors of its bus, one for each branch."""
    loads = tuple(
        replace(x, **{p: tuple(np.multiply(getattr(x, p), factors[x.bus])) for p in ("kw", "kvar")})
        for x in network.loads
    )
    return replace(network, loads=loads)


def read(network, *places, phases="abc"):
    """The exact readings at these (element, kinds), and their truth."""
    rows = [(k, name, p) for name, kinds in places for k in kinds for p in phases or [""]]
    placement = pd.DataFrame(rows, columns=["kind", "element", "phase"])
    made = bo.simulate(network, placement, vary=False, noise=False)
    return made.meters, made.truth


def assert_met(result):
    flows = result.residuals.query("kind != 'v'")
    assert (flows.status == "ok").all()
    assert flows.estimate.tolist() == pytest.approx(flows.value.tolist(), rel=1e-5, abs=1e-5)


ZONES = {"b1": (0.5, 0.7, 0.6), "b2": (1.3, 1.1, 0.9), "b3": (0.8, 0.4, 1.2)}


@pytest.mark.parametrize("kinds", ["pq", "p", "i", "s", ("i", "pf"), ("s", "pf"), ("p", "pf")])
def test_nested_zones_recover_each_phase(kinds):
    meters, truth = read(scaled(feeder(), ZONES), *((f"line.l{k}", kinds) for k in (1, 2, 3)))
    result = bo.allocate(feeder(), meters)
    assert_met(result)
    assert result.summary["warnings"] == []
    for column in ("p_kw", "q_kvar"):
        assert result.loads[column].tolist() == pytest.approx(truth.loads[column], rel=1e-4)


@pytest.mark.parametrize("kinds", ["pq", "i"])
def test_delta_loads(kinds):
    network = feeder(connection="delta")
    meters, truth = read(scaled(network, ZONES), *((f"line.l{k}", kinds) for k in (1, 2, 3)))
    result = bo.allocate(network, meters)
    assert_met(result)
    assert result.voltages.v_pu.tolist() == pytest.approx(truth.voltages.v_pu, abs=1e-5)


@pytest.mark.parametrize(
    ("weights", "ratio"), [("kw", 2), ("kva", 3), ("kwh", 1 / 4), ("customers", 1 / 5)]
)
def test_each_weight(weights, ratio):
    meters, _ = read(scaled(feeder(), ZONES), HEAD, ("line.l3", "pq"))
    result = bo.allocate(feeder(), meters, weights=weights)
    assert_met(result)
    kw = result.loads.groupby("element").p_kw.sum()
    for k in (1, 2, 3):
        assert kw[f"load.big{k}"] == pytest.approx(ratio * kw[f"load.small{k}"])
    assert kw["load.big1"] == pytest.approx(kw["load.big2"])


def test_a_missing_weight_is_refused_by_name():
    network = feeder(d.load("bare", "b1", kw=10))
    with pytest.raises(bo.InputError, match=r"kwh of load\.bare"):
        bo.allocate(network, read(network, HEAD)[0], weights="kwh")


def test_a_total_is_shared_by_the_phases_and_a_metered_load_keeps_its_reading():
    truth = scaled(feeder(), dict.fromkeys(ZONES, 0.6) | {"b2": 1.5})
    meters, _ = read(truth, HEAD, ("load.big2", "pq"), ("load.small2", "pq"), phases="")
    result = bo.allocate(feeder(), meters)
    assert_met(result)
    kw = result.loads.groupby("element").p_kw.sum()
    assert kw[["load.big1", "load.big2", "load.small3"]].tolist() == pytest.approx([240, 600, 120])


def test_a_meter_at_the_far_end_of_a_line_and_a_zone_that_exports():
    network = feeder(d.generator("pv", "b3", kw=1500, kind="pvsystem"))
    truth = scaled(network, ZONES)
    placement = read(truth, HEAD, ("line.l3", "pq"), ("pvsystem.pv", "pq"))[0]
    placement.loc[placement.element == "line.l3", "terminal"] = 2
    made = bo.simulate(truth, placement, vary=False, noise=False)
    result = bo.allocate(network, made.meters)
    assert_met(result)
    last = result.loads.element == "load.big3"
    assert result.loads.p_kw[last].tolist() == pytest.approx(made.truth.loads.p_kw[last], rel=1e-4)


@pytest.mark.parametrize("kvar", [300, 900, 1500])
def test_an_ammeter_above_a_capacitor_does_not_let_its_zone_run_wild(kvar):
    network = feeder(d.capacitor("c", "b3", kv=KV, kvar=kvar))
    truth = scaled(network, {"b1": 0.2, "b2": 0.2, "b3": 0.8})
    result = bo.allocate(network, read(truth, HEAD, ("line.l2", "pq"), ("line.l3", "i"))[0])
    assert result.residuals.normalised.abs().max() < 3


def test_the_voltmeters_at_the_source_set_its_voltage_and_the_others_have_no_say():
    truth = scaled(feeder(), dict.fromkeys(ZONES, 0.7))
    truth = replace(truth, sources=(replace(truth.sources[0], pu=1.04),))
    meters, solved = read(truth, HEAD, ("bus.head", "v"), ("bus.b3", "v"))
    meters.loc[meters.element == "bus.b3", "value"] *= 0.9
    result = bo.allocate(feeder(), meters)
    assert result.voltages.v_pu.tolist() == pytest.approx(solved.voltages.v_pu, abs=1e-6)
    assert set(result.residuals.query("element == 'bus.b3'").status) == {"ignored"}


def test_relays_end_on_whole_positions_unless_a_tap_is_telemetered():
    network, meters = bo.demo_network(), bo.read_measurements(DATA / "demo_meters.csv")
    whole = bo.allocate(network, meters).taps
    assert whole.in_band.all()
    assert whole.position.tolist() == whole.continuous.round().tolist()
    continuous = bo.allocate(network, meters, taps="continuous").taps
    assert continuous.relay_volts.tolist() == pytest.approx(continuous.set_volts, abs=1e-4)

    told = pd.DataFrame({"kind": ["tap"], "element": "transformer.head.b", "value": -3})
    taps = bo.allocate(network, pd.concat([meters, told], ignore_index=True)).taps
    assert taps.set_index("element").position["transformer.head.b"] == -3
    assert taps.in_band.tolist() == [True, False, True, True, True, True]


def test_each_flow_meter_that_is_not_used_is_named_with_the_cause():
    network = feeder(
        d.line("tie", "b1", "b3", km=3, **LINE),
        replace(d.line("spare", "b1", "far", **LINE), enabled=False),
        d.capacitor("c", "b2", kv=KV, kvar=300),
    )
    places = [("line.l1", "pi"), ("line.tie", "p"), ("line.spare", "p"), ("capacitor.c", "q")]
    meters, _ = read(network, *places, phases="a")
    result = bo.allocate(network, meters)
    assert result.residuals.status.tolist() == ["ok"] + ["ignored"] * 4
    causes = ("takes precedence", "on a loop", "out of service", "no load lies below")
    for name, cause, warning in zip(meters.id[1:], causes, result.summary["warnings"], strict=True):
        assert name in warning
        assert cause in warning


def test_meters_that_contradict_each_other_are_named_and_no_load_is_negative():
    meters, _ = read(feeder(), ("line.l1", "p"), ("line.l2", "p"))
    meters.loc[meters.id == "line.l1:p:b", "value"] = 250  # less than the 400 kW below it
    result = bo.allocate(feeder(), meters)
    assert result.residuals.query("status == 'suspect'").id.tolist() == [
        "line.l1:p:b",
        "line.l2:p:b",
    ]
    assert "line.l1:p:b, line.l2:p:b" in result.summary["warnings"][0]
    assert "load.big1" in result.summary["warnings"][1]
    assert result.loads.p_kw.min() == pytest.approx(0, abs=1e-3)


def test_a_demand_that_the_feeder_cannot_carry_is_an_error():
    meters, _ = read(feeder(), ("line.l3", "p"))
    with pytest.raises(bo.EstimationError, match=r"line\.l3:p"):
        bo.allocate(feeder(), meters.assign(value=30_000))


def test_in_a_series_only_the_empty_snapshot_fails():
    made = bo.simulate(feeder(), read(feeder(), HEAD)[0], snapshots=3)
    times = made.meters.time.unique().tolist()
    meters = made.meters.assign(value=made.meters.value.where(made.meters.time != times[1]))
    result = bo.allocate(feeder(), meters)
    assert [entry["converged"] for entry in result.summary["snapshots"]] == [True, False, True]
    assert result.voltages.columns[0] == "time"
    assert result.voltages.time.unique().tolist() == [times[0], times[2]]
    assert_met(result)


@pytest.mark.parametrize(
    "master", ["13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "LVTestCase/Master.dss"]
)
def test_noisy_meters_on_a_public_feeder_are_met_within_their_accuracy(feeders, master):
    network = bo.read_network(feeders / master)
    result = bo.allocate(network, bo.simulate(network, seed=2).meters)
    assert set(result.residuals.query("kind in ('p', 'q', 'i')").status) == {"ok"}


def test_on_a_delta_feeder_the_powers_are_met_and_a_missed_ammeter_is_named(feeders):
    # Three line currents cannot all be met by a zone that has loads across only two phases.
    network = bo.read_network(feeders / "37Bus/ieee37.dss")
    result = bo.allocate(network, bo.simulate(network, seed=2).meters)
    assert set(result.residuals.query("kind in ('p', 'q')").status) == {"ok"}
    missed = result.residuals.query("kind == 'i' and abs(normalised) > 3").id
    assert all(name in result.summary["warnings"][0] for name in missed)


def test_the_command(tmp_path):
    files = [str(DATA / f"overstated_branch{end}") for end in (".json", "_meters.csv")]
    run = CliRunner().invoke(app, ["allocate", *files, "--out", str(tmp_path), "--weights", "kva"])
    assert run.exit_code == 0
    kw = read_result(tmp_path).loads.groupby("element").p_kw.sum()
    assert kw["load.branch1"] / kw["load.town1"] == pytest.approx(0.75, rel=0.01)
    run = CliRunner().invoke(app, ["allocate", *files, "--out", str(tmp_path), "--weights", "kwh"])
    assert run.exit_code == 2
    assert "kwh of load.town1" in run.stderr
