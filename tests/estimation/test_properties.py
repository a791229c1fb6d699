"""What must hold on any feeder, tried on seeded random ones."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import oracle
import pandas as pd
import pytest
import random_feeders as rf

import bcdse_opt as bo

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEEDS = range(4)  # the odd ones are meshed
RESTATED_SEEDS = range(2)
METERS = {"exact": rf.exact_meters, "sparse": rf.sparse_meters}
KINDS = {"v", "v_angle", "i", "i_angle", "p", "q", "s", "pf", "tap", "status"}


@cache
def drawn(seed):
    feeder = rf.random_feeder(seed, meshed=seed % 2 == 1)
    return feeder, feeder.solve()


@cache
def network_of(feeder):
    with TemporaryDirectory() as folder:
        return bo.read_network(oracle.write(Path(folder), feeder.script))


@cache
def estimated(seed, plan, solver):
    feeder, truth = drawn(seed)
    return bo.estimate(network_of(feeder), METERS[plan](truth, seed), solver=solver)


def keyed(result, restated=None):
    """The numbers of each table, by the names and terminals of the feeder as first stated."""
    old_names, turned = (restated.old_names, restated.turned) if restated else ({}, ())
    voltages, branches, loads, taps = (
        table.replace({"bus": old_names, "element": old_names})
        for table in (result.voltages, result.branches, result.loads, result.taps)
    )
    flipped = branches["element"].isin(turned)
    branches["terminal"] = branches["terminal"].mask(flipped, 3 - branches["terminal"])
    voltages["pu"] = rf.phasors(voltages, "v_pu")
    meters = result.residuals.query("origin == 'meter'")
    columns = {
        "pu": voltages.set_index(["bus", "phase"]),
        "sigma_volts": voltages.set_index(["bus", "phase"]),
        "i_amps": branches.set_index(["element", "terminal", "phase"]),
        "p_kw": loads.set_index(["element", "phase"]),
        "q_kvar": loads.set_index(["element", "phase"]),
        "position": taps.set_index("element"),
        "status": meters.set_index("id"),
    }
    return {name: table[name].sort_index() for name, table in columns.items()}


def assert_same(found, expected):
    tolerances = {"pu": 1e-6, "sigma_volts": 1e-2, "i_amps": 1e-2, "p_kw": 1e-2, "q_kvar": 1e-2}
    for name, column in expected.items():
        if name in tolerances:
            assert found[name].index.equals(column.index)
            assert np.abs(found[name] - column).max(skipna=False) < tolerances[name], name
        else:
            pd.testing.assert_series_equal(found[name], column)


def test_the_seeds_cover_every_kind_of_reading_and_device():
    kinds = {kind for seed in SEEDS for kind in rf.exact_meters(drawn(seed)[1], seed)["kind"]}
    parts = [part for seed in SEEDS for part in drawn(seed)[0].parts]
    assert kinds == KINDS
    assert {p.kind for p in parts} == {"line", "transformer", "load", "capacitor", "generator"}
    assert {len(p.ends[0].nodes) for p in parts if p.kind == "line"} == {1, 2, 3}
    assert {len(p.ends[0].nodes) for p in parts if p.kind == "load"} == {1, 2, 3}
    assert {len(p.ends[0].nodes) for p in parts if p.ends[-1].relay} == {1, 3}


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_readings_give_the_power_flow(seed, solver):
    result, truth = estimated(seed, "exact", solver), drawn(seed)[1]
    assert rf.voltage_error(result, truth) < 1e-5
    assert rf.current_error(result, truth) < 0.02
    assert dict(zip(result.taps["element"], result.taps["position"], strict=True)) == truth.taps
    assert set(result.residuals.query("origin == 'meter'")["status"]) <= {"ok", "critical"}


@pytest.mark.parametrize("objective", ["wlav", "huber"])
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_robust_objectives_give_the_power_flow(seed, objective, solver):
    feeder, truth = drawn(seed)
    meters = rf.exact_meters(truth, seed)
    result = bo.estimate(network_of(feeder), meters, solver=solver, objective=objective)
    assert rf.voltage_error(result, truth) < 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_the_solvers_agree_on_sparse_noisy_readings(seed):
    hachtel, ipopt = (estimated(seed, "sparse", solver) for solver in ("hachtel", "ipopt"))
    assert_same(keyed(hachtel), keyed(ipopt))
    assert hachtel.summary["objective"] == pytest.approx(ipopt.summary["objective"], rel=1e-5)
    assert rf.voltage_error(hachtel, drawn(seed)[1]) < 0.02


@pytest.mark.parametrize("plan", METERS)
@pytest.mark.parametrize("restate", [rf.renamed, rf.reordered, rf.reversed_ends])
@pytest.mark.parametrize("seed", RESTATED_SEEDS)
def test_restating_the_feeder_changes_nothing(seed, restate, plan, solver):
    feeder, truth = drawn(seed)
    restated = restate(feeder, METERS[plan](truth, seed), seed)
    result = bo.estimate(network_of(restated.feeder), restated.meters, solver=solver)
    assert_same(keyed(result, restated), keyed(estimated(seed, plan, solver)))


@pytest.mark.parametrize("seed", [17, 95])
def test_good_meters_on_a_loop_through_a_regulator_are_kept(seed, solver):
    """Their flows are largely circulating current, which says nothing of the load's level."""
    result = estimated(seed, "sparse", solver)
    assert "rejected" not in set(result.residuals["status"])
    assert result.summary["objective"] < result.summary["chi2_threshold"]


@pytest.mark.parametrize(
    ("seed", "plan", "wrong", "factor"), [(80, "sparse", "m8", 1000), (129, "exact", "m100", 3)]
)
def test_a_rejected_reading_leaves_no_trace(seed, plan, wrong, factor, solver):
    """These errors drive a tap to its limit before they are found."""
    feeder, truth = drawn(seed)
    meters = METERS[plan](truth, seed)
    is_wrong = meters["id"] == wrong
    spoilt = meters.assign(value=meters["value"].mask(is_wrong, factor * meters["value"]))
    found, expected = (
        bo.estimate(network_of(feeder), table, solver=solver)
        for table in (spoilt, meters[~is_wrong])
    )
    assert found.residuals.query("status == 'rejected'")["id"].tolist() == [wrong]
    assert np.abs(keyed(found)["pu"] - keyed(expected)["pu"]).max() < 1e-4
