"""Small feeders on which a rule of thumb blames the wrong party. The truth is OpenDSS's."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import largest_gap

import bcdse_opt as bo

CASES = Path(__file__).parent / "evidence"


@cache
def feeder(case):
    return bo.read_network(CASES / case / "feeder.dss")


@cache
def estimated(case, solver, meters="meters.csv"):
    return bo.estimate(feeder(case), CASES / case / meters, solver=solver)


def errors(case, result):
    """In volts on a 120 V base, and in sigmas."""
    truth = pd.read_csv(CASES / case / "truth_voltages.csv", dtype={"bus": str})
    nodes = truth.merge(result.voltages, on=["bus", "phase"], suffixes=("_true", ""))
    miss = (nodes.v_volts - nodes.v_volts_true).abs()
    assert len(nodes) > 3
    return 120 * miss / nodes.base_volts, miss / nodes.sigma_volts


def rejected(result):
    rows = result.residuals.query("status == 'rejected' and origin == 'meter'")
    return set(zip(rows.element, rows.kind, strict=True))


@pytest.mark.parametrize(
    ("case", "meters", "volts", "element", "kinds"),
    [
        ("dropout", "meters.csv", 0.5, "load.pump", "pq"),
        ("dropout", "meters_head.csv", 1.0, "line.head", "pq"),
        ("ct_ratio", "meters.csv", 1.0, "line.tail", "pq"),
        ("dead_ammeter", "meters.csv", 0.5, "line.head", "i"),
        ("placeholder_kw", "meters.csv", 0.1, "", ""),
        ("pt_ratio", "meters.csv", 1.0, "", ""),
        ("zero_phasor", "meters.csv", 0.5, "", ""),
        ("huge_sigma", "meters.csv", 0.5, "", ""),
        ("delta_side", "meters.csv", 1.0, "", ""),
        ("condenser", "meters.csv", 0.01, "", ""),
    ],
)
def test_only_the_broken_meter_is_rejected(solver, case, meters, volts, element, kinds):
    result = estimated(case, solver, meters)
    assert rejected(result) == {(element, kind) for kind in kinds}
    assert errors(case, result)[0].max() < volts
    assert largest_gap(result, estimated(case, "hachtel", meters)) < 1e-5


def test_a_feeder_may_export(solver):
    result = estimated("export", solver)
    assert not rejected(result)
    assert result.summary["source_kw"] == pytest.approx(-958, rel=0.01)
    assert errors("export", result)[1].max() < 4


def test_a_relay_that_senses_the_supply_side_says_nothing_of_its_tap(solver):
    result = estimated("blind_tap", solver)
    assert errors("blind_tap", result)[1].max() < 4
    assert any("unobservable tap" in text for text in result.summary["warnings"])
    assert result.summary["trust"] == "doubtful"


def test_an_impossible_set_point_is_named_and_not_used(solver):
    result = estimated("pt_ratio", solver, "meters_head.csv")
    assert any("PT ratio" in text for text in result.summary["warnings"])
    assert errors("pt_ratio", result)[1].max() < 4


def test_placeholder_loads_are_warned_of():
    warnings = estimated("placeholder_kw", "hachtel").summary["warnings"]
    assert any("times their nominal power" in text for text in warnings)


def test_both_solvers_place_a_wye_inverter_on_a_delta_winding():
    assert largest_gap(*(estimated("wye_inverter", x) for x in ("ipopt", "hachtel"))) < 1e-5


def test_a_load_far_above_its_rated_voltage_is_expected_to_draw_what_it_does(solver):
    result, flow = estimated("off_rating", solver), bo.power_flow(feeder("off_rating"))
    drawn = [x.loads.groupby("element").p_kw.sum() for x in (result, flow)]
    np.testing.assert_allclose(*drawn, rtol=0.1)
    assert 120 * (result.voltages.v_pu - flow.voltages.v_pu).abs().max() < 0.5
