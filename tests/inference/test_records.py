"""Wrong records: OpenDSS solves the field, and the estimator is given the feeder file."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import oracle
import pandas as pd
import pytest
from cases import largest_gap, own_feeder
from field import MOVES, SCRIPT, readings

import bcdse_opt as bo
from bcdse_opt.inference.trust import series_trust
from bcdse_opt.inference.uncertainty import covering


@cache
def network():
    with TemporaryDirectory() as folder:
        return bo.read_network(oracle.write(Path(folder), SCRIPT))


@cache
def estimated(trouble, solver="hachtel", **options):
    truth = oracle.solve(SCRIPT, *MOVES[trouble])
    return bo.estimate(network(), readings(truth), solver=solver, **options), truth


def worst_error(result, truth):
    nodes = zip(result.voltages.bus, result.voltages.phase.map("-abc".index), strict=True)
    true = np.abs([truth.voltages[node] for node in nodes])
    return (120 * (result.voltages.v_volts - true).abs() / true).max()


@pytest.mark.parametrize(
    ("trouble", "expected"),
    [
        ("bank", [("capacitor", "capacitor.bank", "", 1, 0)]),
        ("fuse", [("capacitor", "capacitor.bank", "b", 1, 0)]),
        ("transfer", [("switch", "line.section", "", 1, 0), ("switch", "line.tie", "", 0, 1)]),
        ("phase", [("phase", "line.lane", "", "b", "c")]),
        ("tap", [("tap", "transformer.shop", "", 1, 0.975)]),
        ("conductor", [("impedance", "line.north1", "", 1, pytest.approx(3, abs=0.3))]),
    ],
)
def test_a_wrong_record_is_found_and_costs_no_meter(solver, trouble, expected):
    result, truth = estimated(trouble, solver)
    made = result.findings[result.findings.applied]
    assert sorted(map(tuple, made.iloc[:, :5].to_numpy())) == expected
    assert (made.probability > 0.9).all()
    assert "rejected" not in set(result.residuals.status)
    assert worst_error(result, truth) < 0.15
    assert result.summary["trust"] == "doubtful"
    assert expected[0][1] in " ".join(result.summary["warnings"][:2])
    assert largest_gap(result, estimated(trouble)[0]) < 1e-6


def test_true_records_give_no_finding():
    result, truth = estimated("none")
    assert result.findings.empty and result.summary["trust"] == "good"
    assert worst_error(result, truth) < 0.01


def test_trusted_records_leave_the_meters_to_blame_and_that_is_no_pass():
    result, _ = estimated("transfer", records="trust")
    assert set(result.findings.kind) <= {"gain", "unmetered", "solar"}
    assert result.summary["trust"] == "bad"


def test_a_reported_state_is_taken_as_given():
    status = pd.DataFrame([{"kind": "status", "element": "capacitor.bank", "value": 1}])
    meters = pd.concat([readings(oracle.solve(SCRIPT, *MOVES["bank"])), status])
    assert "capacitor" not in set(bo.estimate(network(), meters, solver="hachtel").findings.kind)


def test_tables_keep_the_recorded_labels_beyond_a_moved_tap():
    moved, plain = estimated("phase")[0], estimated("none")[0]
    for table, labels in (("voltages", ["bus", "phase"]), ("branches", ["element", "phase"])):
        pd.testing.assert_frame_equal(getattr(moved, table)[labels], getattr(plain, table)[labels])


def test_a_model_is_built_on_the_mended_circuit(solver):
    result, truth = estimated("transfer")
    solved = bo.solve(bo.build_model(network(), readings(truth)), solver=solver)
    assert largest_gap(solved, result) < 1e-6
    assert solved.findings.element.tolist() == result.findings.element.tolist()


@pytest.mark.parametrize("parquet", [False, True])
def test_findings_of_letters_and_numbers_read_back(tmp_path, parquet):
    meters = readings(oracle.solve(SCRIPT, *MOVES["phase"], *MOVES["tap"]))
    series = pd.concat([meters.assign(time=1), readings(oracle.solve(SCRIPT)).assign(time=2)])
    bo.estimate_to_folder(network(), series, tmp_path / "out", solver="hachtel", parquet=parquet)
    again = bo.read_result(tmp_path / "out")
    assert again.at(1).findings.estimate.tolist() == ["c", 0.975]
    assert again.at(2).findings.empty


def test_the_report_leads_with_trust_and_the_finding(tmp_path):
    page = estimated("bank")[0].report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Trust") < page.index("capacitor.bank off") < page.index("chi-square")


def test_doubted_impedances_widen_the_interval_by_a_tenth_of_the_drop_and_more():
    """A line and its type are each doubted by 10 %, which is 14 % together."""
    meters = readings(oracle.solve(SCRIPT))
    meters = meters[meters.element.str.match("load|bus.head")]
    bank = pd.DataFrame({"kind": ["status"], "element": "capacitor.bank", "value": 1.0})
    meters = pd.concat([meters, bank])  # or the chance that it is off would widen it too
    wide, narrow = (
        bo.estimate(network(), meters, solver="hachtel", records=x).voltages.set_index(
            ["bus", "phase"]
        )
        for x in ("doubt", "trust")
    )
    drop = wide.v_volts["head", "a"] - wide.v_volts["fork", "a"]
    added = np.sqrt(wide.sigma_volts["fork", "a"] ** 2 - narrow.sigma_volts["fork", "a"] ** 2)
    assert added == pytest.approx(0.1 * 2**0.5 * abs(drop), rel=0.1)


@pytest.mark.parametrize(("chance", "shift"), [(0.02, 30.0), (0.3, 10.0), (0.4, 1.0)])
def test_an_interval_holds_95_percent_of_a_mixture(chance, shift):
    (sigma,) = covering(np.ones(1), [(chance, np.full(1, shift))])
    rng = np.random.default_rng(0)
    drawn = rng.normal(size=200_000) + shift * (rng.random(200_000) < chance)
    assert np.mean(np.abs(drawn) < 1.96 * sigma) == pytest.approx(0.95, abs=0.003)


def test_a_series_is_doubted_only_beyond_chance():
    assert series_trust({"good": 94, "doubtful": 2})[0] == "good"
    assert series_trust({"good": 70, "doubtful": 26})[0] == "doubtful"
    assert series_trust({"good": 70, "bad": 26})[0] == "bad"


def test_a_clean_day_is_not_headlined_as_suspect():
    meters = bo.simulate(own_feeder("demo"), snapshots=24, step_minutes=60, seed=5).meters
    result = bo.estimate(own_feeder("demo"), meters, solver="hachtel")
    assert "suspect" in set(result.residuals.status)  # by chance
    assert result.summary["trust"] == "good"
    assert "No meter stands out" in repr(result)


def test_validate_plants_troubles_and_counts_those_found():
    summary = bo.validate(
        network(), trouble="loads,capacitor,switch", smart_meters=1, runs=3
    ).summary
    assert (summary["planted"], summary["found"], summary["false_findings"]) == (9, 9, 0)
    with pytest.raises(bo.InputError, match=r"'swich'.*switch"):
        bo.simulate(network(), trouble="swich")


def test_planted_troubles_give_the_power_flow_of_opendss():
    truth = bo.simulate(network(), trouble="capacitor,switch,phase,offload", vary=False).truth
    planted = truth.findings.set_index("kind")
    lateral, tap = planted.loc["phase"], planted.loc["tap"]
    bus = {"line.lane": "n2", "line.track": "s1"}[lateral.element]
    moves = [f"edit {lateral.element} bus1={bus}.{'-abc'.index(lateral.estimate)}"]
    moves += [f"edit {tap.element} wdg=1 tap={tap.estimate}", *MOVES["bank"], *MOVES["transfer"]]
    assert worst_error(truth, oracle.solve(SCRIPT, *moves)) < 1e-3


def test_a_lateral_that_an_open_tie_also_reaches_is_found_on_its_phase(tmp_path):
    tie = "new line.short bus1=head.2 bus2=lane.2 phases=1 switch=yes\nopen line.short 1\n"
    script = SCRIPT.replace("open line.tie", tie + "open line.tie")
    meters = readings(oracle.solve(SCRIPT, *MOVES["phase"]))
    result = bo.estimate(oracle.write(tmp_path, script), meters, solver="hachtel")
    assert result.findings.note.tolist() == ["line.lane on phase c"]


def test_a_bank_under_a_control_may_be_off_on_a_clean_day(tmp_path):
    control = "new capcontrol.bank capacitor=bank element=line.north1 type=kvar on=900 off=800\n"
    script = SCRIPT.replace("open line.tie", control + "open line.tie")
    records = bo.read_network(oracle.write(tmp_path, script))
    assert [bank.controlled for bank in (*records.shunts, *network().shunts)] == [True, False]
    meters = readings(oracle.solve(SCRIPT, *MOVES["bank"]))
    result = bo.estimate(records, meters, solver="hachtel")
    assert result.findings.note.tolist() == ["capacitor.bank off, perhaps by its control"]
    assert result.summary["trust"] == "good"


def test_two_ties_that_no_meter_tells_apart_share_the_odds(tmp_path):
    twin = "new line.twin bus1=s2 bus2=n2 switch=yes\nopen line.twin 2\n"
    script = SCRIPT.replace("open line.tie", twin + "open line.tie")
    meters = readings(oracle.solve(script, *MOVES["transfer"], *MOVES["phase"]))
    found = bo.estimate(oracle.write(tmp_path, script), meters, solver="hachtel").findings
    odds = found.set_index("element")["probability"]
    assert list(odds[["line.tie", "line.twin"]]) == pytest.approx([0.5, 0.5], abs=0.01)
