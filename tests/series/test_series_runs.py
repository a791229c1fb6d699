"""Series written to disk: streamed, interrupted, resumed, and spread over processes."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from series_cases import NETWORK, bcdse, meters, table_bytes, wait_until, write_case

import bcdse_opt as bo
from bcdse_opt.report.tables import TABLES
from bcdse_opt.series.pools import Processes

FAST = {"solver": "hachtel"}


def interrupt(folder, table, at="estimate 9 ", **options):
    def stop(stage):
        if stage.startswith(at):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bo.estimate_to_folder(NETWORK, table, folder, progress=stop, **options)


@pytest.mark.parametrize("parquet", [False, True])
def test_the_folder_holds_what_memory_would(tmp_path, parquet):
    table = meters(6)
    table.loc[table["time"] == table["time"][0], "value"] = np.nan
    flags = ("--solver", "hachtel", *["--parquet"] * parquet)
    run = bcdse("estimate", *write_case(tmp_path, table), "--out", tmp_path / "out", *flags)
    assert run.exit_code == 1
    assert "Solved 5 of 6" in run.stdout
    assert "no meter reported" in run.stdout
    written, held = bo.read_result(tmp_path / "out"), bo.estimate(NETWORK, table, **FAST)
    for name in ("voltages", "taps", "loads"):
        pd.testing.assert_frame_equal(
            getattr(written, name), getattr(held, name), check_dtype=False, atol=1e-3
        )
    assert [entry["converged"] for entry in written.summary["snapshots"]] == [False, *[True] * 5]
    assert {path.name for path in tmp_path.iterdir()} == {"feeder.json", "meters.csv", "out"}


def test_a_series_with_no_estimate_leaves_nothing(tmp_path):
    bo.estimate_to_folder(NETWORK, meters(3), tmp_path, report=True, **FAST)
    assert "Taps over time" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(bo.EstimationError):
        bo.estimate_to_folder(NETWORK, meters(3), tmp_path, max_iterations=1, **FAST)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"solver": "ipopt"}, {"smooth_taps": True, **FAST}])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, options):
    bo.estimate_to_folder(NETWORK, meters(16), tmp_path / "unbroken", **options)
    interrupt(tmp_path / "out", meters(16), **options)
    assert not (tmp_path / "out").exists()
    damaged = next(tmp_path.glob(".*/*/estimate-2-4.zip"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    summary = bo.estimate_to_folder(NETWORK, meters(16), tmp_path / "out", **options)
    assert summary["resumed_count"] == 6
    assert table_bytes(tmp_path / "out") == table_bytes(tmp_path / "unbroken")


@pytest.mark.parametrize("change", ["reading", "option"])
def test_other_inputs_start_afresh(tmp_path, change):
    table = meters(16)
    interrupt(tmp_path, table, **FAST)
    table.loc[0, "value"] += change == "reading"
    options = {"bad_data": "flag"} if change == "option" else {}
    assert bo.estimate_to_folder(NETWORK, table, tmp_path, **FAST, **options)["resumed_count"] == 0
    assert len(list(tmp_path.iterdir())) == len(TABLES) + 2  # the summary and the extremes


def test_a_killed_run_resumes_and_a_live_one_keeps_its_folder(tmp_path):
    """The first run waits inside its model file, so that the kill falls at a known place."""
    table = meters(4)
    table = table.drop(table.index[-2])  # the last snapshot needs a model of its own
    waiting, edit = tmp_path / "waiting", tmp_path / "edit.py"
    edit.write_text(
        "import os, time\nbuilds = []\ndef edit(model):\n    builds.append(1)\n"
        "    if len(builds) == 2 and 'WAIT' in os.environ:\n"
        "        open(os.environ['WAIT'], 'w').close()\n        time.sleep(600)\n"
    )
    inputs = ("estimate", *write_case(tmp_path, table), "--model", edit, "--out")
    command = [sys.executable, "-m", "bcdse_opt", *inputs, tmp_path / "out"]
    with subprocess.Popen(command, env=os.environ | {"WAIT": str(waiting)}) as first:
        try:
            wait_until(lambda: waiting.exists() or first.poll() is not None)
            assert "another run is writing" in bcdse(*inputs, tmp_path / "out").stderr
        finally:
            first.kill()
    assert "3 of them were kept" in bcdse(*inputs, tmp_path / "out").stdout
    bcdse(*inputs, tmp_path / "unbroken")
    assert table_bytes(tmp_path / "out") == table_bytes(tmp_path / "unbroken")


def test_two_processes_give_the_same_files(tmp_path):
    def edit(model):  # it reads a number from its snapshot, so every worker must see the same one
        model.sigma["bus.grid:v:a"] = model.value["vsource.source:p:a"].value / 10

    for jobs in (1, 2):
        bo.estimate_to_folder(NETWORK, meters(6), tmp_path / str(jobs), jobs=jobs, edit=edit)
    assert table_bytes(tmp_path / "1") == table_bytes(tmp_path / "2")


def test_a_task_that_kills_its_worker_spares_the_others():
    calls = [(abs, -1), (os._exit, 1), (os.getenv, "OPENBLAS_NUM_THREADS"), (abs, -4), (abs, -5)]
    pool = Processes(2)
    try:
        assert dict(pool.map(enumerate(calls))) == {0: 1, 1: None, 2: "1", 3: 4, 4: 5}
    finally:
        pool.close()
