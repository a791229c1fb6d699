"""The Monte Carlo test, and the claims of Houari (2014) tried with it."""

from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.cli.app import app

DATA = Path(__file__).parents[2] / "data"


def files(name):
    return DATA / f"{name}.json", DATA / f"{name}_meters.csv"


def test_one_run_is_one_simulation_estimated_and_allocated():
    network = bo.demo_network()
    made, nodes = bo.simulate(network, seed=7), bo.validate(network, runs=1, seed=7).nodes
    true = 120 * made.truth.voltages.v_pu
    error = 120 * bo.estimate(network, made.meters, solver="hachtel").voltages.v_pu - true
    allocated = 120 * bo.allocate(network, made.meters).voltages.v_pu - true
    assert nodes["true"].tolist() == pytest.approx(true.tolist())
    assert nodes.z.tolist() == pytest.approx((3 * error).tolist(), abs=1e-4)
    assert nodes.allocation_max_error.tolist() == pytest.approx(allocated.abs().tolist(), abs=1e-4)


def test_the_intervals_cover_the_truth_and_a_wrong_assumption_shows():
    honest = bo.validate(*files("three_lines"), runs=40).summary
    assert 0.9 <= honest["coverage"] <= 0.99
    assert honest["alarms"] <= 3
    sure = {"source_sigma_pct": 0.01, "source_phase_sigma_pct": 0.01, "bad_data": "off"}
    overconfident = bo.validate(*files("three_lines"), runs=10, **sure).summary
    assert overconfident["coverage"] < 0.7


def test_the_z_test_passes_on_the_first_feeder():
    validated = bo.validate(*files("three_lines"), runs=5, vary=False)
    nodes = validated.nodes
    assert nodes.accepted.tolist() == [True] * 12
    assert nodes.z.tolist() == pytest.approx(np.sqrt(5) * 3 * (nodes["mean"] - nodes["true"]))


def test_on_the_second_feeder_every_voltage_is_within_a_volt():
    summary = bo.validate(*files("regulated_loop"), runs=5, vary=False).summary
    assert summary["runs_within_1_volt"] == 5


def test_on_the_third_feeder_only_the_estimate_is_within_a_volt_as_the_thesis_ran_it():
    thesis = {"noise": False, "vary": False, "weights": "kva", "load_error_pct": 80}
    summary = bo.validate(*files("overstated_branch"), runs=1, **thesis).summary
    assert summary["max_error"] < 1 < summary["allocation_max_error"]


def test_on_the_third_feeder_the_claim_survives_noise_and_tighter_guesses():
    runs = bo.validate(*files("overstated_branch"), runs=10, vary=False, weights="kva").runs
    assert runs["max_error"].median() < 1 < runs["allocation_max_error"].min()


def test_an_off_load_tap_is_scored_when_it_is_estimated():
    tap = d.TapChanger(step=0.025, low=-2, high=2, position=1)
    network = d.network(
        d.source("source", "a", kv=12.47),
        d.transformer("t", "a", "b", kv=(12.47, 0.48), kva=500, tap=tap),
        d.load("x", "b", kw=200),
    )
    summary = bo.validate(network, runs=2, estimate_taps="all").summary
    assert (summary["taps"], summary["taps_exact"]) == (2, 2)


def test_a_placement_that_gives_no_estimate_is_an_error():
    with pytest.raises(bo.EstimationError, match=r"no run gave an estimate.*unobservable"):
        bo.validate(*files("overstated_branch"), runs=2, pseudo_measurements=False)


@pytest.mark.parametrize(
    ("bad", "named"), [({"runs": 0}, "runs"), ({"solvr": 1}, "'solver'"), ({"jobs": 2}, "series")]
)
def test_bad_arguments(bad, named):
    with pytest.raises(bo.InputError, match=named):
        bo.validate(*files("three_lines"), **bad)


def test_the_command():
    command = ["validate", *map(str, files("three_lines")), "--runs", "5", "--no-vary"]
    run = CliRunner().invoke(app, [*command, "--no-uncertainty"])
    assert run.exit_code == 0
    assert "accepted at 12 of 12 nodes" in run.stdout
    assert "load allocation" in run.stdout
    assert "Coverage" not in run.stdout
