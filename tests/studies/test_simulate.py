"""Simulated readings: their truth, their noise, their placement and their series."""

import runpy
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.cli.app import app
from bcdse_opt.results.opening import read_result

DATA = Path(__file__).parents[2] / "data"
EVERY_KIND = pd.DataFrame(
    [
        ("v", "bus.farm", 1, "a", ""),
        ("v", "bus.mill_lv", 1, "ab", "kV"),
        ("v", "bus.square", 1, "ca", "pu"),
        ("v_angle", "bus.square", 1, "b", ""),
        ("i", "line.main", 2, "c", ""),
        ("i_angle", "line.main", 2, "c", ""),
        ("p", "vsource.source", 1, "", "MW"),
        ("q", "transformer.mill", 2, "a", ""),
        ("s", "load.square", 1, "", ""),
        ("pf", "line.mill", 1, "b", ""),
        ("tap", "transformer.reg", 1, "", ""),
        ("status", "capacitor.square", 1, "", ""),
        ("status", "line.farm", 1, "", ""),
    ],
    columns=["kind", "element", "terminal", "phase", "unit"],
)


@pytest.fixture(scope="module")
def village():
    return bo.read_network(DATA / "village.dss")


def test_every_kind_reads_what_opendss_does(village):
    truth = oracle.solve(DATA / "village.dss", controls=False)
    v, i, s = truth.voltages, truth.currents["line.main", 2, 3], truth.powers["line.mill", 1, 2]
    expected = [
        abs(v["farm", 1]),
        abs(v["mill_lv", 1] - v["mill_lv", 2]),
        abs(v["square", 3] - v["square", 1]) / 12470,
        np.angle(v["square", 2], deg=True),
        abs(i),
        np.angle(i, deg=True),
        -truth.total_power("vsource.source").real,
        truth.powers["transformer.mill", 2, 1].imag,
        abs(truth.total_power("load.square")),
        s.real / abs(s),
        truth.taps["transformer.reg"],
        1,
        1,
    ]
    made = bo.simulate(village, EVERY_KIND, vary=False, noise=False, taps="fixed")
    assert made.meters.value.tolist() == pytest.approx(expected, rel=1e-5)


def test_the_estimator_sees_no_misfit_in_exact_readings_of_every_kind(village):
    full = bo.simulate(village, "full").meters.drop(columns=["id", "sigma"])
    made = bo.simulate(
        village, pd.concat([full, EVERY_KIND], ignore_index=True), seed=3, noise=False
    )
    result = bo.estimate(
        village, made.meters.assign(sigma=made.meters.sigma / 100), solver="hachtel"
    )
    assert result.voltages.v_pu.tolist() == pytest.approx(made.truth.voltages.v_pu, abs=1e-5)
    assert result.taps.position.tolist() == made.truth.taps.position.tolist()


def test_the_noise_has_the_stated_sigma(village):
    noisy, exact = (
        bo.simulate(village, EVERY_KIND, snapshots=150, noise=noise) for noise in (True, False)
    )
    errors = ((noisy.meters.value - exact.meters.value) / noisy.meters.sigma).groupby(
        noisy.meters.id
    )
    analogue = ~errors.mean().index.str.contains("tap|status")
    # Both bounds are three and a half standard errors of 150 draws.
    assert errors.std()[analogue].between(0.8, 1.2).all()
    assert errors.mean()[analogue].abs().max() < 0.28
    assert noisy.meters.query("kind == 'pf'").value.abs().max() <= 1
    taps = noisy.meters.query("kind == 'tap'").value
    assert taps.tolist() == noisy.truth.taps.position.tolist()


def test_a_seed_fixes_the_truth_whatever_the_meters(village):
    one, same, other = (bo.simulate(village, seed=seed) for seed in (4, 4, 5))
    pd.testing.assert_frame_equal(one.meters, same.meters)
    assert not np.allclose(one.truth.loads.p_kw, other.truth.loads.p_kw, rtol=0.01)
    elsewhere = bo.simulate(village, EVERY_KIND, seed=4, noise=False)
    assert elsewhere.truth.voltages.v_pu.tolist() == pytest.approx(
        one.truth.voltages.v_pu, abs=1e-8
    )


def test_with_nothing_varied_the_truth_is_the_power_flow(village):
    truth = bo.simulate(village, vary=False, load_scale=0.5).truth
    flow = bo.power_flow(village, load_scale=0.5)
    assert truth.voltages.v_pu.tolist() == pytest.approx(flow.voltages.v_pu, abs=1e-8)


def test_a_placement_keeps_its_accuracies_and_loses_its_values(village, tmp_path):
    path = tmp_path / "placement.csv"
    path.write_text(
        "kind;element;phase;value;unit;sigma;error_pct;error_fs_pct;full_scale\n"
        "v;bus.farm;a;;kV;0,02;;;\n"
        "v;bus.lake;c;99;;;1,5;;\n"
        "p;line.main;a;broken;MW;;3;0,6;2\n"
        "i;line.main;a;;;;;;\n"
    )
    meters = bo.simulate(village, path, noise=False).meters
    value = meters.value
    expected = [20, 0.005 * value[1], 0.01 * value[2] + 4, 0.05 / 3 * value[3]]
    assert meters.sigma.tolist() == pytest.approx(expected)
    assert value[1] == pytest.approx(7200, rel=0.1)


def test_a_series_as_a_placement_gives_each_meter_once(village):
    series = bo.simulate(village, snapshots=3).meters
    again = bo.simulate(village, series).meters
    assert again.id.tolist() == series.id.unique().tolist()
    assert "time" not in again


def test_meters_where_nothing_flows():
    network = d.network(
        d.source("s", "a", kv=12.47),
        d.line("idle", "a", "b", z=1j),
        d.line("open", "b", "c", z=1j, closed=False),
        d.capacitor("c", "b", kv=12.47, kvar=300, closed=False),
    )
    rows = [
        ("pf", "idle", "a"),
        ("v", "bus.c", "a"),
        ("i", "capacitor.c", "a"),
        ("status", "open", ""),
    ]
    placement = pd.DataFrame(rows, columns=["kind", "element", "phase"])
    exact = bo.simulate(network, placement, noise=False).meters
    assert exact.value.tolist() == pytest.approx([np.nan, 0, 0, 0], nan_ok=True)
    assert (bo.simulate(network, placement, snapshots=5).meters.value.dropna() >= 0).all()


def test_a_day_has_an_evening_peak_sun_at_noon_and_taps_that_rest_in_band(village):
    truth = bo.simulate(village, snapshots=48, step_minutes=30, start="2026-06-01").truth
    kw = truth.loads.groupby([truth.loads.element.str.split(".").str[0], "time"]).p_kw.sum()
    assert kw["load"]["2026-06-01T19:00:00"] > 1.5 * kw["load"]["2026-06-01T03:00:00"]
    assert kw["pvsystem"]["2026-06-01T03:00:00"] == 0
    assert 100 < kw["pvsystem"]["2026-06-01T12:00:00"] <= 250
    assert truth.taps.in_band.all()
    assert 2 <= (truth.taps.position.diff().abs() > 0).sum() <= 24
    assert len(truth.summary["snapshots"]) == 48


@pytest.mark.parametrize("name", ["demo", "meshed", "regulated_loop", "three_lines"])
def test_the_automatic_placement_gives_an_estimate_within_a_volt(name):
    made = bo.simulate(DATA / f"{name}.json", snapshots=2)
    result = bo.estimate(made.truth.network, made.meters, solver="hachtel")
    assert result.voltages.time.tolist() == made.truth.voltages.time.tolist()
    assert 120 * (result.voltages.v_pu - made.truth.voltages.v_pu).abs().max() < 1


def test_an_ungrounded_feeder_is_metered_between_phases(feeders):
    meters = bo.simulate(feeders / "37Bus/ieee37.dss").meters
    assert meters.query("element == 'bus.799r'").phase.tolist() == ["ab", "bc", "ca"]


@pytest.mark.parametrize(
    "bad",
    [{"seed": -1}, {"snapshots": 0}, {"start": "soon"}, {"step_minutes": 0}, {"taps": "some"}],
)
def test_bad_arguments(village, bad):
    with pytest.raises(bo.InputError, match=next(iter(bad))):
        bo.simulate(village, **bad)


def test_a_meter_with_no_place_is_refused_by_row(village):
    with pytest.raises(bo.InputError, match=r"row 0.*did you mean 'bus\.farm'"):
        bo.simulate(village, EVERY_KIND.replace("bus.farm", "bus.farn"))


def test_the_command_replaces_only_its_own_meter_table(tmp_path):
    feeder, out = str(DATA / "three_lines.json"), ["--out", str(tmp_path)]
    assert CliRunner().invoke(app, ["simulate", feeder, *out]).exit_code == 0
    placement = str(DATA / "three_lines_meters.csv")
    assert (
        CliRunner().invoke(app, ["simulate", feeder, placement, *out, "--snapshots", "2"]).exit_code
        == 0
    )
    assert len(bo.read_measurements(tmp_path / "meters.csv")) == 2 * 12
    assert len(read_result(tmp_path).voltages) == 2 * 12

    assert CliRunner().invoke(app, ["powerflow", feeder, *out]).exit_code == 0
    (tmp_path / "meters.csv").write_text("mine")
    assert CliRunner().invoke(app, ["simulate", feeder, *out]).exit_code == 2
    assert (tmp_path / "meters.csv").read_text() == "mine"


def test_the_meter_tables_in_data_are_what_their_script_writes():
    for name, table in runpy.run_path(str(DATA / "make_meters.py"))["tables"]().items():
        saved = pd.read_csv(DATA / name)
        assert saved.element.tolist() == table.element.tolist()
        assert saved.value.tolist() == pytest.approx(table.value.tolist(), rel=1e-4), name
