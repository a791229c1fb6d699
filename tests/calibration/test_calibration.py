"""Two days of a field that OpenDSS solves, against a feeder file that is wrong in many ways."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from field import MOVES, SCRIPT, readings
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.cli.app import app

SAMPLE = Path(__file__).parents[1] / "samples" / "calibration_v1"
FIELD = [x for name in ("bank", "transfer", "phase", "tap", "conductor") for x in MOVES[name]]
FIELD += ["edit transformer.shop %imag=3"]
KW = {"fork": 500, "n1": 600, "n2": 700, "s1": 400, "shop": 250, "lane": 180, "track": 90}
GAIN, DEAD, NOISY = "bus.n1:v:a", "line.south1:p:b", "bus.s2:v:c"
HOURS = 48


def loads_at(hour, rng):
    """The shop is busy by day, load.s1 is half its nominal size, and load.lane has 200 kW of PV."""
    sun = max(np.sin(np.pi * (hour % 24 - 6) / 12), 0)
    shape = dict.fromkeys(KW, 0.7) | {"shop": 0.3 + 0.7 * sun, "s1": 0.35}
    kw = {name: size * shape[name] * rng.lognormal(0, 0.15) for name, size in KW.items()}
    net = kw | {"lane": kw["lane"] - 200 * sun}
    return [f"edit load.{name} kw={net[name]:.3f} kvar={0.35 * kw[name]:.3f}" for name in KW]


def history_of(field, hours, seed=0, faults=True):
    rng, frames, truths = np.random.default_rng(seed), [], []
    for hour in range(hours):
        source = f"edit vsource.source pu={rng.uniform(1.02, 1.04):.4f}"
        truths.append(oracle.solve(SCRIPT, *field, *loads_at(hour, rng), source))
        frame = readings(truths[-1]).assign(
            time=pd.Timestamp(2026, 7, 1) + pd.Timedelta(hours=hour)
        )
        frames.append(frame)
    table = pd.concat(frames, ignore_index=True)
    table["id"] = table.element + ":" + table.kind + ":" + table.phase
    noise = table.sigma * rng.normal(size=len(table))
    if faults:
        table["value"] *= table.id.map({GAIN: 1.02, DEAD: 0}).fillna(1)
        noise *= np.where(table.id == NOISY, 5, 1)
    return table.assign(value=table.value + noise), truths


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return oracle.write(tmp_path_factory.mktemp("feeder"), SCRIPT)


@pytest.fixture(scope="module")
def network(master):
    return bo.read_network(master)


@pytest.fixture(scope="module")
def history():
    return history_of(FIELD, HOURS + 2)[0]


@pytest.fixture(scope="module")
def learnt(network, history):
    return bo.calibrate(network, history)


@pytest.fixture(scope="module")
def folder(learnt, tmp_path_factory):
    learnt.save(path := tmp_path_factory.mktemp("learnt") / "out", report=True)
    return path


def finding(learnt, kind, element):
    (row,) = learnt.findings.query("kind == @kind and element == @element").itertuples()
    return row


def voltage_errors(result, truth):
    nodes = zip(result.voltages.bus, result.voltages.phase.map("-abc".index), strict=True)
    return result.voltages.v_volts - np.abs([truth.voltages[node] for node in nodes])


def test_the_discrete_records_are_found_and_no_others(learnt):
    rows = learnt.findings.query("kind in ['switch', 'capacitor', 'phase', 'tap']")
    assert set(zip(rows.element, rows.estimate, strict=True)) == {
        *(("line.tie", 1), ("line.section", 0), ("capacitor.bank", 0)),
        *(("line.lane", "c"), ("transformer.shop", 0.975)),
    }
    assert (rows.probability > 0.9).all()
    assert learnt.findings.query("applied").worth.is_monotonic_decreasing


@pytest.mark.parametrize(
    ("kind", "element", "true", "widest"),
    [
        ("impedance", "line.north1", 3, 0.4),
        ("magnetising", "transformer.shop", 3, 0.7),
        ("gain", GAIN, 1.02, 0.002),
        ("gain", DEAD, 0, 0.01),
        ("noise", NOISY, 5, 0.7),
        ("solar", "load.lane", 200, 40),
    ],
)
def test_each_number_is_found_within_its_sigma(learnt, kind, element, true, widest):
    row = finding(learnt, kind, element)
    assert abs(row.estimate - true) < 3 * row.sigma < 3 * widest


def test_habits(folder):
    loads = json.loads((folder / "calibration.json").read_text())["loads"]
    assert loads["load.s1"]["kw"] == pytest.approx(0.35 * 400, rel=0.1)
    assert loads["load.n1"]["ratio"] == pytest.approx(0.35, abs=0.02)
    assert loads["load.n1"]["spread"] == pytest.approx(0.15, abs=0.07)
    assert loads["load.shop"]["hourly"][12] > 1.5 * loads["load.shop"]["hourly"][0]


def test_held_out_readings_come_closer(learnt):
    assert learnt.summary["held_out_rms_after"] < learnt.summary["held_out_rms_before"]


def test_opendss_with_the_corrections_has_the_mended_circuit_and_nearly_the_field(learnt, folder):
    script = (folder / "corrections.dss").read_text()
    corrected, field = oracle.solve(SCRIPT + script), oracle.solve(SCRIPT, *FIELD)
    ours = bo.power_flow(learnt.mended)
    base = ours.voltages.v_volts / ours.voltages.v_pu
    assert (voltage_errors(ours, corrected) / base).abs().max() < 1e-5
    assert (voltage_errors(ours, field) / base).abs().max() < 2e-3
    commands = [line for line in script.splitlines() if line and not line.startswith("!")]
    assert all("  ! " in line for line in commands)


def test_an_estimate_uses_it_from_the_folder_or_the_object(network, learnt, folder, solver):
    meters, (truth,) = history_of(FIELD, 1, seed=5)
    saved, kept = (
        bo.estimate(network, meters, solver=solver, calibration=x) for x in (folder, learnt)
    )
    pd.testing.assert_frame_equal(saved.voltages, kept.voltages)
    assert (voltage_errors(saved, truth).abs() < 4 * saved.voltages.sigma_volts).all()
    assert saved.findings.element.tolist() == [DEAD]


def test_a_meter_that_was_repaired_since_is_taken_back(network, learnt):
    meters = history_of(FIELD, 1, seed=5)[0]
    sound = history_of(FIELD, 1, seed=5, faults=False)[0]
    meters = meters.mask(meters.id == DEAD, sound, axis=0)
    result = bo.estimate(network, meters, solver="hachtel", calibration=learnt)
    assert "rejected" not in set(result.residuals.status)


def test_habits_stand_in_for_absent_meters(network, learnt):
    meters, truths = history_of(FIELD, 13, seed=6)
    noon = meters[(meters.time.dt.hour == 12) & meters.element.isin(["bus.head", "line.trunk"])]
    true = pd.Series({f"load.{x}": truths[12].total_power(f"load.{x}").real for x in KW})
    errors = [
        (
            bo.estimate(feeder, noon, solver="hachtel", calibration=x)
            .loads.groupby("element")
            .p_kw.sum()
            - true
        )
        .abs()
        .mean()
        for feeder, x in ((network, learnt), (learnt.mended, None))
    ]
    assert errors[0] < errors[1] / 2


def test_records_that_were_mended_since_are_not_mended_twice(learnt):
    meters = history_of(FIELD, 1, seed=5)[0]
    once, twice = (
        bo.estimate(feeder, meters, solver="hachtel", calibration=learnt).voltages.v_pu
        for feeder in (learnt.network, learnt.mended)
    )
    np.testing.assert_allclose(twice, once, atol=1e-7)


def test_another_feeder_is_refused_and_a_new_element_keeps_its_prior(network, learnt):
    meters = history_of(FIELD, 1, seed=5)[0]
    with pytest.raises(bo.InputError, match=r"'valley'.*'hill'"):
        bo.estimate(replace(network, name="hill"), meters, calibration=learnt)
    spur = d.line("new", "s1", "new", km=1, z=0.3 + 0.4j)
    grown = replace(network, lines=(*network.lines, spur))
    sigmas = (
        bo.estimate(grown, meters, solver="hachtel", calibration=learnt)
        .residuals.set_index("id")
        .sigma
    )
    assert sigmas["prior:line.new:line_factor"] == 0.1 > sigmas["prior:line.trunk:line_factor"]


def test_true_records_and_little_history_give_no_finding_and_a_warning(network):
    short = bo.calibrate(network, history_of([], 4, faults=False)[0])
    assert short.findings.empty
    assert "little history" in " ".join(short.summary["warnings"])


@pytest.mark.parametrize("name", ["three_lines.json", "sunny.dss"])
def test_true_records_with_no_lateral_or_with_readings_of_zero_give_no_finding(name):
    records = bo.read_network(Path(__file__).parents[2] / "data" / name)
    case = {"snapshots": 24, "step_minutes": 60, "smart_meters": 1, "trouble": "loads,bias"}
    assert bo.calibrate(records, bo.simulate(records, **case).meters).findings.empty


def test_a_meter_in_the_wrong_place_is_named_with_the_right_one(network):
    meters = history_of([], 24, faults=False)[0]
    meters.loc[meters.id == "bus.s1:v:b", "value"] = meters.value[
        meters.id == "bus.lane:v:b"
    ].to_numpy()
    row = finding(bo.calibrate(network, meters), "place", "bus.s1:v:b")
    assert row.estimate in ("bus.lane b", "bus.n2 b")


def test_a_set_point_is_learnt_and_written(tmp_path):
    script = (Path(__file__).parents[2] / "data" / "village.dss").read_text()
    records = bo.read_network(oracle.write(tmp_path, script))
    (control,) = [c.control for t in records.transformers for c in t.taps if c.control]
    edit = f"\nedit regcontrol.{control.name} vreg={control.volts - 4}\n"
    field = bo.read_network(oracle.write(tmp_path, script + edit))
    found = bo.calibrate(records, bo.simulate(field, snapshots=24, step_minutes=60).meters)
    (row,) = found.findings.query("kind == 'regulator'").itertuples()
    assert row.estimate == pytest.approx(control.volts - 4, abs=control.band_volts / 2)
    found.save(tmp_path / "out")
    script += (tmp_path / "out" / "corrections.dss").read_text()
    again = bo.read_network(oracle.write(tmp_path, script))
    assert [c.control.volts for t in again.transformers for c in t.taps if c.control] == [
        row.estimate
    ]


def test_an_interrupted_run_resumes_and_workers_agree(network, history, tmp_path):
    day, seen = history[history.time < history.time.min() + pd.Timedelta(hours=10)], []

    def stop(stage, done, total):
        if stage == "pass 2" and done > 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bo.calibrate(network, day, folder=tmp_path / "a", progress=stop)
    resumed = bo.calibrate(network, day, folder=tmp_path / "a", progress=lambda *x: seen.append(x))
    assert next(x for x in seen if x[0] == "pass 1")[1:] == (10, 10)
    assert {x.name for x in tmp_path.iterdir()} == {"a"}
    pd.testing.assert_frame_equal(resumed.findings, bo.calibrate(network, day, jobs=2).findings)


def test_the_command(master, history, tmp_path):
    history[history.time < history.time.min() + pd.Timedelta(hours=12)].to_csv(
        tmp_path / "h.csv", index=False
    )
    inputs, out = [str(master), str(tmp_path / "h.csv")], str(tmp_path / "learnt")
    said = CliRunner().invoke(app, ["calibrate", *inputs, "--out", out])
    assert said.exit_code == 0 and "line.tie closed" in said.output and "Held out" in said.output
    words = ["--calibration", out, "--solver", "hachtel", "--out", str(tmp_path / "result")]
    assert CliRunner().invoke(app, ["estimate", *inputs, *words]).exit_code == 0
    assert "switch" not in set(bo.read_result(tmp_path / "result").findings.kind)


def test_the_page_has_the_map_and_the_held_out_readings(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert 'id="map"' in page and 'id="held-out"' in page and "line.tie closed" in page


def test_one_snapshot_is_no_history(network, history):
    with pytest.raises(bo.InputError, match="no time column"):
        bo.calibrate(network, history[history.time == history.time[0]].drop(columns="time"))


def test_a_calibration_of_format_1_opens(network):
    meters, (truth,) = history_of(FIELD, 1, seed=5)
    result = bo.estimate(network, meters, solver="hachtel", calibration=SAMPLE)
    assert (voltage_errors(result, truth).abs() < 4 * result.voltages.sigma_volts).all()
    assert result.findings.element.tolist() == [DEAD]


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('"format_version": 1', '"format_version": 2', "version 2"),
        ('"kind": "phase"', '"kind": "colour"', "'changes'.*colour"),
        ('"gain": ', '"gain": -', "'readings'.*not positive"),
        ('"loads": {', '"other": {', "'loads' is missing"),
        ("\n}", "", "not valid JSON"),
    ],
)
def test_a_damaged_file_is_refused_with_its_place(network, history, tmp_path, old, new, says):
    file = Path(shutil.copy(SAMPLE / "calibration.json", tmp_path))
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(bo.InputError, match=says):
        bo.estimate(network, history, calibration=tmp_path)
