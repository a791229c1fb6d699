"""The commands risk and tune, and estimate --export-dss."""

import json

import oracle
import pandas as pd
import pytest
from cases import DATA
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt.cli.app import app

SUNNY, VILLAGE, METERS = (DATA / x for x in ("sunny.dss", "village.dss", "village_meters.csv"))


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_risk_has_the_defaults_of_its_function(tmp_path):
    outcome = run("risk", SUNNY, "--out", tmp_path)
    assert outcome.exit_code == 0
    assert "field.b" in outcome.output
    written, risk = pd.read_csv(tmp_path / "voltages.csv"), bo.risk(SUNNY)
    assert written.sigma_pu.tolist() == pytest.approx(risk.voltages.sigma_pu.tolist())


def test_tune_about_an_estimate_with_an_edit_and_then_risk_in_the_same_folder(tmp_path):
    out, edit = tmp_path / "out", tmp_path / "edit.py"
    edit.write_text("def edit(model):\n    model.set_volts['transformer.reg'].fix(122)\n")
    outcome = run("tune", VILLAGE, METERS, "--solver", "hachtel", "--out", out, "--model", edit)
    assert outcome.exit_code == 0, outcome.output
    assert pd.read_csv(out / "settings.csv").set_volts.max() == 122
    assert "before_probability_high" in pd.read_csv(out / "voltages.csv")
    assert json.loads((out / "summary.json").read_text())["after"]["about"] == "estimate"

    assert run("risk", VILLAGE, "--out", out, "--load-pct", -1).exit_code == 2
    assert run("risk", VILLAGE, "--out", out).exit_code == 0
    assert not (out / "settings.dss").exists()


@pytest.mark.parametrize("time", [{}, {"time": "2026-06-01 12:00"}])
def test_export_dss(tmp_path, time):
    meters, out = pd.read_csv(METERS), tmp_path / "out"
    meters.assign(**time).to_csv(tmp_path / "meters.csv", index=False)
    flags = ["--solver", "hachtel", "--out", out, "--export-dss"]
    assert run("estimate", VILLAGE, tmp_path / "meters.csv", *flags).exit_code == 0
    truth = oracle.solve(VILLAGE, f'Redirect "{out / "state.dss"}"')
    farm = pd.read_csv(out / "voltages.csv").query("bus == 'farm'").v_volts.item()
    assert abs(truth.voltages["farm", 1]) == pytest.approx(farm, rel=1e-4)


def test_a_series_is_refused(tmp_path):
    meters, series = pd.read_csv(METERS), tmp_path / "series.csv"
    pd.concat([meters.assign(time=1), meters.assign(time=2)]).to_csv(series, index=False)
    for command, *flags in (["estimate", "--export-dss"], ["risk"]):
        outcome = run(command, VILLAGE, series, "--out", tmp_path / "out", *flags)
        assert outcome.exit_code == 2
        assert "holds 2 snapshots" in outcome.output
