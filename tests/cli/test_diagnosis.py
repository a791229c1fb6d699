"""The commands check and compare."""

import json

from cases import DATA
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt.cli.app import app

FEEDER, METERS = str(DATA / "demo.json"), str(DATA / "demo_meters.csv")


def run(*arguments):
    return CliRunner().invoke(app, list(arguments))


def test_check_reads_a_feeder_alone():
    outcome = run("check", str(DATA / "meshed.json"))
    assert outcome.exit_code == 0
    assert "loops: 3" in outcome.output
    assert "load.north" in outcome.output


def test_check_fails_where_an_estimate_would(tmp_path):
    outcome = run("check", FEEDER, METERS, "--no-pseudo-measurements")
    assert outcome.exit_code == 1
    assert "unobservable: load." in outcome.output
    series = tmp_path / "series.csv"
    series.write_text("time,kind,element,phase,value\n1,v,bus.north,a,11500\n2,v,bus.nrth,a,1\n")
    outcome = run("check", str(DATA / "meshed.json"), str(series))
    assert outcome.exit_code == 2
    assert "row 3" in outcome.output
    assert "bus.north" in outcome.output


def test_compare_saves_each_method_and_can_run_again(tmp_path):
    for _ in range(2):
        outcome = run("compare", FEEDER, METERS, "--out", str(tmp_path / "out"))
        assert outcome.exit_code == 0, outcome.output
    assert "condition estimate" in outcome.output
    index = json.loads((tmp_path / "out" / "comparison.json").read_text())
    for method, figures in index["methods"].items():
        saved = bo.read_result(tmp_path / "out" / method)
        assert saved.summary["losses_kw"] == figures["losses_kw"]
    assert list(index["methods"]) == ["ipopt", "hachtel", "allocation"]
