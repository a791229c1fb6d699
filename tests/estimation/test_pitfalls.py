"""The runner of the regression cases in pitfalls/, whose README gives their format."""

import copy
import gc
import re
import sys
import tomllib
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import oracle
import pandas as pd
import pytest
from random_feeders import current_error, phasors, voltage_error
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt.cli.app import app
from bcdse_opt.estimation.estimator import Estimator
from bcdse_opt.io.meters.any_format import load_table
from bcdse_opt.options import Options

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASES = Path(__file__).parent / "pitfalls"
BASES = ("set voltagebases=[12.47 0.48]", "calcvoltagebases")
EXIT_STATUS = {"EstimationError": 1, "InputError": 2}
SAME_PU, SAME_KW = 1e-6, 0.01


@dataclass(frozen=True, eq=False)
class Run:
    case: str
    name: str
    about: str
    feeder: str = "radial"
    edits: list[str] = field(default_factory=list)
    actual: list[str] = field(default_factory=list)
    meters: str = "meters.csv"
    options: dict = field(default_factory=dict)
    base_mva: float | None = None
    flows_of: str = ""
    snapshots: dict[str, int] = field(default_factory=dict)

    pu: float | None = None
    amps: float | None = None
    same_as: str = ""
    buses: dict[str, str] = field(default_factory=dict)
    rows: list[dict] = field(default_factory=list)
    warns: list[str] = field(default_factory=list)
    never_warns: list[str] = field(default_factory=list)
    error: str = ""
    says: list[str] = field(default_factory=list)
    never_says: list[str] = field(default_factory=list)
    failed: list | None = None

    def __str__(self):
        return f"{self.case}/{self.name}"

    @property
    def script(self):
        text = (CASES / "feeders" / f"{self.feeder}.dss").read_text()
        return "\n".join([text, *self.edits, *BASES])

    @property
    def network(self):
        return replace(read_script(self.script), base_mva=self.base_mva)

    @property
    def meter_file(self):
        return CASES / self.case / self.meters


def read_runs():
    for path in sorted(CASES.glob("*/case.toml")):
        shared = tomllib.loads(path.read_text(encoding="utf-8"))
        for name, own in shared.pop("run").items():
            yield Run(path.parent.name, name, **shared | own)


RUNS = {(run.case, run.name): run for run in read_runs()}
REFUSED = [run for run in RUNS.values() if run.error]
LONG = [run for run in RUNS.values() if run.snapshots]
SERIES = [run for run in RUNS.values() if run.failed is not None]
SINGLE = [run for run in RUNS.values() if run not in REFUSED + LONG + SERIES]


@cache
def read_script(script):
    with TemporaryDirectory() as folder:
        return bo.read_network(oracle.write(Path(folder), script))


@cache
def estimated(run, solver):
    network, meters = run.network, bo.read_measurements(run.meter_file)
    if run.flows_of:
        flows = flow_readings(estimated(RUNS[run.case, run.flows_of], solver))
        meters = pd.concat([meters, flows], ignore_index=True)
    network_before, meters_before = copy.deepcopy(network), meters.copy()
    result = bo.estimate(network, meters, solver=solver, **run.options)
    assert network == network_before
    pd.testing.assert_frame_equal(meters, meters_before)
    return result


def flow_readings(result):
    kinds = {"p_kw": "p", "q_kvar": "q", "i_amps": "i"}
    flows = result.branches.rename(columns=kinds).melt(
        ["element", "terminal", "phase"], list(kinds.values()), var_name="kind"
    )
    return flows.assign(id=[f"fed_{k}" for k in flows.index], sigma=0.5)


def assert_same_state(found, expected, buses=None):
    def voltages(table):
        return table.assign(pu=phasors(table, "v_pu")).set_index(["bus", "phase"])["pu"]

    apart = voltages(found.voltages.replace({"bus": buses or {}})) - voltages(expected.voltages)
    assert apart.abs().max(skipna=False) < SAME_PU
    loads = [r.loads.set_index(["element", "phase"])[["p_kw", "q_kvar"]] for r in (found, expected)]
    assert ((loads[0] - loads[1]).abs() < SAME_KW).all(axis=None)
    np.testing.assert_array_equal(found.taps["position"], expected.taps["position"])


def assert_finite(result):
    used = result.residuals.query("status != 'ignored'")
    for table in (
        result.voltages[["v_volts", "v_pu", "angle_deg", "sigma_volts"]],
        result.branches[["i_amps", "angle_deg", "p_kw", "q_kvar", "sigma_amps"]],
        result.loads[["p_kw", "q_kvar", "sigma_p_kw", "sigma_q_kvar"]],
        used[["value", "estimate"]],
    ):
        assert np.isfinite(table.to_numpy(float)).all(), table
    assert not np.isinf(used["normalised"]).any()
    assert np.isfinite([result.summary["objective"], result.summary["losses_kw"]]).all()


def assert_rows(result, table, where, have=None, within=1e-9, count=None):
    rows = getattr(result, table)
    if table == "residuals":
        rows = rows.assign(residual=rows["value"] - rows["estimate"])
    rows = rows.query(where)
    assert len(rows) > 0 if count is None else len(rows) == count, f"{where}:\n{rows}"
    for column, value in (have or {}).items():
        expected = value if isinstance(value, list) else [value] * len(rows)
        assert rows[column].tolist() == pytest.approx(expected, abs=within, nan_ok=True), where


def assert_wording(text, wanted, unwanted):
    assert [pattern for pattern in wanted if not re.search(pattern, text)] == [], text
    assert [pattern for pattern in unwanted if re.search(pattern, text)] == [], text


@pytest.mark.parametrize("run", SINGLE, ids=str)
def test_estimate(run, solver):
    result = estimated(run, solver)
    assert_finite(result)
    if run.pu:
        assert voltage_error(result, oracle.solve(run.script, *run.actual, controls=False)) < run.pu
    if run.amps:
        truth = oracle.solve(run.script, *run.actual, controls=False)
        assert current_error(result, truth) < run.amps
    if run.same_as:
        assert_same_state(result, estimated(RUNS[run.case, run.same_as], solver), run.buses)
    for rows in run.rows:
        assert_rows(result, **rows)
    assert_wording("\n".join(result.summary["warnings"]), run.warns, run.never_warns)
    if solver != "hachtel":
        assert_same_state(result, estimated(run, "hachtel"))


@pytest.mark.parametrize("run", REFUSED, ids=str)
def test_refusal(run, solver, tmp_path):
    with pytest.raises(getattr(bo, run.error)) as caught:
        bo.estimate(run.network, run.meter_file, solver=solver, **run.options)
    assert_wording(str(caught.value), run.says, run.never_says)

    feeder, out = tmp_path / "feeder.json", tmp_path / "out"
    bo.write_network(run.network, feeder)
    estimated(SINGLE[0], "hachtel").save(out)
    words = ["estimate", feeder, run.meter_file, "--out", out, "--solver", solver]
    for name, value in run.options.items():
        flag = name.replace("_", "-")
        words += [f"--no-{flag}"] if value is False else [f"--{flag}", value]
    outcome = CliRunner().invoke(app, list(map(str, words)))
    assert outcome.exit_code == EXIT_STATUS[run.error], outcome.output
    assert str(caught.value).split()[-1] in outcome.output
    if run.error == "EstimationError":
        assert list(out.glob("*")) == []


@pytest.mark.parametrize("run", SERIES, ids=str)
def test_series(run, solver):
    """A short series is cut into cold solves, so one estimator also takes it from end to end."""
    result, meters = estimated(run, solver), bo.read_measurements(run.meter_file)
    assert [x["time"] for x in result.summary["snapshots"] if not x["converged"]] == run.failed
    assert not result.voltages["time"].isin(run.failed).any()
    for rows in run.rows:
        assert_rows(result, **rows)
    unbroken = Estimator(run.network, Options(solver=solver, **run.options))
    for time, rows in meters.groupby("time"):
        snapshot = rows.drop(columns="time")
        if time in run.failed:
            with pytest.raises(bo.EstimationError):
                unbroken.run(load_table(snapshot))
            continue
        cold = bo.estimate(run.network, snapshot, solver=solver, **run.options)
        assert_finite(cold)
        assert_same_state(result.at(time), cold)
        assert_same_state(unbroken.run(load_table(snapshot)), cold)


def repeated(meters, count):
    """A series in which the load swings by 30 % and every reading has fresh noise."""
    series = meters.loc[np.tile(meters.index, count)].reset_index(drop=True)
    series.insert(0, "time", np.arange(count).repeat(len(meters)))
    level = np.where(series["kind"] == "v", 1, 1 + 0.3 * np.sin(series["time"] / 15))
    noise = np.random.default_rng(0).normal(size=len(series)) * series["sigma"]
    return series.assign(value=level * series["value"] + noise)


@pytest.mark.parametrize("run", LONG, ids=str)
def test_long_series(run, solver, tmp_path):
    count, blocks = run.snapshots[solver], []
    meters = repeated(bo.read_measurements(run.meter_file), count)
    marks = {f"estimate {done} of {count}" for done in (count // 2, count)}

    def count_objects(stage):
        if stage in marks:
            gc.collect()
            blocks.append(sys.getallocatedblocks())

    out, options = tmp_path / "out", {"solver": solver, **run.options}
    summary = bo.estimate_to_folder(run.network, meters, out, progress=count_objects, **options)
    assert summary["failed_count"] == 0
    last = meters[meters["time"] == count - 1].drop(columns="time")
    assert_same_state(bo.read_result(out).at(count - 1), bo.estimate(run.network, last, **options))
    halfway, at_end = blocks
    assert at_end - halfway < 50 * count / 2  # one kept result is several hundred blocks
