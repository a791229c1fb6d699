"""A long series keeps chosen rows, and the extremes of all."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt.cli.app import app

NETWORK = bo.demo_network()
METERS = bo.simulate(NETWORK, snapshots=16, step_minutes=30, seed=2).meters
OPTIONS = {"solver": "hachtel", "records": "trust", "voltage_limits": (1.0, 1.02)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "out"
    bo.estimate_to_folder(NETWORK, METERS, folder, **OPTIONS)
    return bo.read_result(folder), pd.read_csv(folder / "extremes.csv")


def test_the_extremes_are_those_of_the_whole_tables(whole):
    result, extremes = whole
    live = result.voltages.query("energised")
    found = extremes.query("quantity == 'v_pu'").set_index(["element", "phase"])
    assert len(found) == len(live) / 16
    assert found.below.any() and found.above.any()
    for (bus, phase), rows in live.groupby(["bus", "phase"]):
        row = found.loc[f"bus.{bus}", phase]
        assert (row.lowest, row.highest) == pytest.approx((rows.v_pu.min(), rows.v_pu.max()))
        assert rows.v_pu[rows.time == row.highest_at].item() == pytest.approx(row.highest)
        assert row.hours_below == (rows.v_pu < 1.0).sum() / 2
        assert row.hours_above == (rows.v_pu > 1.02).sum() / 2
    keys = ["element", "terminal", "phase"]
    currents = extremes.query("quantity == 'i_amps'").set_index(keys).highest.sort_index()
    assert list(currents) == pytest.approx(list(result.branches.groupby(keys).i_amps.max()))


def test_only_the_chosen_rows_are_kept_and_the_extremes_stay_whole(whole, tmp_path):
    keep = {"keep_tables": "voltages, taps", "keep_elements": ["BUS.Mill*", "transformer.head"]}
    summary = bo.estimate_to_folder(NETWORK, METERS, tmp_path, **keep, **OPTIONS)
    kept, (result, extremes) = bo.read_result(tmp_path), whole
    for name, wanted in (
        ("voltages", result.voltages.bus.str.startswith("mill")),
        ("taps", result.taps.element.str.startswith("transformer.head")),
    ):
        assert 0 < wanted.sum() < len(wanted)
        rows = getattr(result, name)[wanted].reset_index(drop=True)
        pd.testing.assert_frame_equal(getattr(kept, name), rows, check_dtype=False)
    assert kept.branches.empty and kept.residuals.empty
    assert "only what was kept" in summary["warnings"][-1]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "extremes.csv"), extremes)


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["--keep-tables", "volts"], "no table is called volts"),
        (["--keep-elements", "bus.nowhere"], "'bus.nowhere' matches nothing"),
        (["--keep-tables", "taps", "--report"], "a report needs every row"),
    ],
)
def test_a_bad_choice_is_refused_before_the_run(tmp_path, flags, says):
    bo.write_network(NETWORK, tmp_path / "feeder.json")
    METERS.to_csv(tmp_path / "meters.csv", index=False)
    files = [tmp_path / "feeder.json", tmp_path / "meters.csv", "--out", tmp_path / "out"]
    run = CliRunner().invoke(app, ["estimate", *map(str, files), *flags])
    assert (run.exit_code, says in run.output) == (2, True)
    assert not (tmp_path / "out").exists()
