"""Snapshots in one table: each is as good as its own estimate, whatever comes before it."""

import numpy as np
import pandas as pd
import pytest
from series_cases import NETWORK, meters

import bcdse_opt as bo
from bcdse_opt.report.tables import TABLES

FAST = {"solver": "hachtel"}


def numbered(snapshots):
    table = meters(snapshots)
    return table.assign(time=pd.factorize(table["time"])[0])


def status(time, element, closed, id_="state"):
    row = {"time": time, "id": id_, "kind": "status", "element": element, "value": closed}
    return pd.DataFrame([row])


def assert_each_equals_its_own(result, table, **options):
    for time in result.voltages["time"].unique():
        alone = bo.estimate(NETWORK, table[table["time"] == time].drop(columns="time"), **options)
        ours = result.at(time)
        np.testing.assert_allclose(ours.voltages["v_pu"], alone.voltages["v_pu"], atol=1e-6)
        np.testing.assert_array_equal(ours.taps["position"], alone.taps["position"])
        assert sorted(ours.residuals["id"]) == sorted(alone.residuals["id"])


def test_every_table_begins_with_the_time():
    result = bo.estimate(NETWORK, meters(3), **FAST)
    times = meters(3)["time"].unique().tolist()
    assert all(getattr(result, name).columns[0] == "time" for name in TABLES)
    assert result.taps["time"].tolist() == np.repeat(times, 6).tolist()
    assert [entry["time"] for entry in result.summary["snapshots"]] == times
    assert result.summary["converged"]


def test_meters_drop_in_and_out_with_no_new_set_up(solver):
    table = numbered(4).sample(frac=0.9, random_state=1)
    solar = numbered(4).query("element == 'pvsystem.solar'")
    table = pd.concat([table[table["element"] != "pvsystem.solar"], solar])
    result = bo.estimate(NETWORK, table, solver=solver)
    assert ["build" in x["seconds"] for x in result.summary["snapshots"]] == [True, *[False] * 3]
    assert_each_equals_its_own(result, table, **FAST)


def test_ids_may_mean_other_meters_at_other_times():
    table = numbered(3).sample(frac=0.9, random_state=1)
    table["id"] = table.groupby("time").cumcount().map("m{}".format)
    assert_each_equals_its_own(bo.estimate(NETWORK, table, **FAST), table, **FAST)


def test_switches_change_between_snapshots(solver):
    table = numbered(4)
    table = table[table["element"].isin(["bus.grid", "bus.head", "vsource.source"])]
    states = [status(k, "line.elm", closed) for k, closed in enumerate([1, 0, 1, 1])]
    table = pd.concat([table, *states, status(3, "line.tie", 1, "tie")], ignore_index=True)
    before = table.copy()
    result = bo.estimate(NETWORK, table, solver=solver)
    assert result.voltages.query("bus == 'elm'")["energised"].tolist() == [True, False, True, True]
    assert_each_equals_its_own(result, table, **FAST)
    pd.testing.assert_frame_equal(table, before)


def test_only_the_snapshots_at_fault_fail(solver):
    table = numbered(4)
    table.loc[table["time"] == 0, "value"] = np.nan
    table = pd.concat([table, status(2, "line.tie", 0, "a"), status(2, "line.tie", 1, "b")])
    result = bo.estimate(NETWORK, table, solver=solver)
    reasons = [entry.get("reason", "") for entry in result.summary["snapshots"]]
    assert reasons[0] == "no meter reported"
    assert "both open and closed" in reasons[2]
    assert (result.summary["converged"], result.summary["failed_count"]) == (False, 2)
    assert result.voltages["time"].unique().tolist() == [1, 3]


def test_a_series_with_no_estimate_is_an_error():
    with pytest.raises(bo.EstimationError, match="none of the 3 snapshots"):
        bo.estimate(NETWORK, meters(3), max_iterations=1, **FAST)


def test_an_unknown_name_late_in_the_table_is_refused_at_once():
    table, stages = meters(4), []
    table.loc[len(table) - 2, "element"] = "pvsystem.lunar"
    with pytest.raises(bo.InputError, match="lunar"):
        bo.estimate(NETWORK, table, progress=stages.append, **FAST)
    assert not stages
