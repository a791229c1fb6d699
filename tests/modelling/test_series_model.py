"""Models that span snapshots."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DATA

import bcdse_opt as bo
from bcdse_opt import modelling as bm

VILLAGE = bo.read_network(DATA / "village.dss")
TWO = bo.simulate(VILLAGE, DATA / "village_meters.csv", snapshots=2, seed=2).meters
TIMES, TAP, FARM = list(TWO.time.unique()), "transformer.reg", "bus.farm:v:a"


def with_bad_voltmeter():
    return TWO.assign(value=TWO.value * (1 + 0.05 * ((TWO.id == FARM) & (TWO.time == TIMES[1]))))


def set_aside(result):
    rows = result.residuals.query("status in ('rejected', 'clipped')")
    return list(zip(rows.time, rows.id, strict=True))


@pytest.mark.parametrize(("solver", "bad_data"), [("ipopt", "reject"), ("hachtel", "clip")])
def test_uncoupled_snapshots_give_their_separate_results(solver, bad_data, tmp_path):
    meters, options = with_bad_voltmeter(), {"bad_data": bad_data}
    together = bo.solve(bo.build_series_model(VILLAGE, meters, **options), solver=solver)
    models = (bo.build_model(VILLAGE, meters[meters.time == x], **options) for x in TIMES)
    apart = [bo.solve(model, solver=solver) for model in models]
    assert set_aside(together) == [(TIMES[1], FARM)]
    for time, alone in zip(TIMES, apart, strict=True):
        part = together.at(time)
        for name in ("voltages", "loads", "taps", "residuals"):
            found, expected = (
                getattr(x, name).drop(columns="note", errors="ignore") for x in (part, alone)
            )
            pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-4)
        for name in ("objective", "degrees_of_freedom"):
            assert part.summary[name] == pytest.approx(alone.summary[name], rel=1e-5)
    for name in ("objective", "degrees_of_freedom"):
        assert together.summary[name] == pytest.approx(sum(x.summary[name] for x in apart), 1e-5)
    together.save(tmp_path / "out")
    assert bo.read_result(tmp_path / "out").at(TIMES[1]).summary["trust"] == part.summary["trust"]


def test_models_joined_by_hand():
    a, b = (bo.build_model(VILLAGE, TWO[TWO.time == x].drop(columns="time")) for x in TIMES)
    freedom = {
        taps: sum(bo.solve(x, taps=taps).summary["degrees_of_freedom"] for x in (a, b))
        for taps in ("continuous", "integer")
    }
    top = pyo.ConcreteModel()
    top.a, top.b = a.clone(), b.clone()
    assert bo.solve(top).summary["degrees_of_freedom"] == freedom["integer"]

    a.other = b
    b.objective.deactivate()
    a.objective.expr += b.objective.expr
    a.same = pyo.Constraint(expr=a.tap[TAP] == b.tap[TAP])
    # The tie is one more equation, until both taps are whole numbers and it has no unknown left.
    for taps, more in (("continuous", 1), ("integer", 0)):
        result = bo.solve(a, taps=taps)
        assert result.summary["degrees_of_freedom"] == freedom[taps] + more
        assert result.summary["objective"] < result.summary["chi2_threshold"]
        assert np.ptp(result.taps.position) < 1e-6
    b.value[FARM] = 1.05 * b.value[FARM].value
    assert set_aside(bo.solve(a, solver="hachtel")) == [(1, FARM)]


def test_a_day_of_ieee_13_gives_a_shared_impedance_factor(feeders):
    recorded = bo.read_network(feeders / "13Bus" / "IEEE13Nodeckt.dss")
    lines = [replace(x, z_ohms=tuple(map(tuple, 1.2 * np.array(x.z_ohms)))) for x in recorded.lines]
    day = bo.simulate(replace(recorded, lines=tuple(lines)), snapshots=12, step_minutes=120).meters
    series = bo.build_series_model(recorded, day)
    series.factor, series.shared = pyo.Var(initialize=1), pyo.ConstraintList()
    for block in series.snapshot.values():
        for factor in block.line_factor.values():
            series.shared.add(factor == series.factor)
        for name in bm.readings(block).query("kind.str.startswith('line_')").index:
            block.measurement[name].deactivate()
        block.line_type_factor.fix()
    found = []
    for solver in ("hachtel", "ipopt"):
        result = bo.solve(series, solver=solver)
        found.append((series.factor.value, bm.standard_deviation(series, series.factor)))
        assert abs(found[-1][0] - 1.2) < 2 * found[-1][1] < 0.04
        assert result.summary["objective"] < result.summary["chi2_threshold"]
        assert result.voltages.time.nunique() == 12
    assert found[0] == pytest.approx(found[1], rel=1e-4)


def test_a_limit_on_tap_moves_holds_for_whole_taps_and_rejects_no_meter(solver):
    sources = [(replace(VILLAGE.sources[0], pu=pu),) for pu in (1.0, 0.98, 1.01)]
    runs = [
        bo.simulate(replace(VILLAGE, sources=x), DATA / "village_meters.csv", vary=False)
        for x in sources
    ]
    meters = pd.concat(run.meters.assign(time=k) for k, run in enumerate(runs))
    series, tap = bo.build_series_model(VILLAGE, meters), TAP
    most = np.abs(np.diff([run.truth.taps.position[0] for run in runs])).sum() - 1
    assert most > 2
    steps = list(series.times)[1:]
    series.move, series.moved = pyo.Var(steps, initialize=1), pyo.ConstraintList()
    for time in steps:
        change = series.snapshot[time].tap[tap] - series.snapshot[series.times.prev(time)].tap[tap]
        series.moved.add(series.move[time] >= change)
        series.moved.add(series.move[time] >= -change)
    series.wear = pyo.Constraint(expr=sum(series.move.values()) <= most)
    result = bo.solve(series, solver=solver)
    assert (result.taps.position % 1 == 0).all()
    assert most - np.abs(np.diff(result.taps.position)).sum() in (0, 1)  # a lower peak saves two
    assert set_aside(result) == []
    assert "wear" in bm.binding(series).index


def test_an_edit_reaches_each_block_and_a_failure_names_its_place():
    def edit(block):
        bm.add_reading(block, "bill", block.p_kw["load.mill"], 300, 0.01, origin="prior")

    series = pickle.loads(pickle.dumps(bo.build_series_model(VILLAGE, TWO, edit=edit)))
    bills = bo.solve(series, bad_data="off").residuals.query("id == 'bill'")
    assert list(bills.estimate) == pytest.approx([300, 300], abs=0.01)
    series.snapshot[TIMES[1]].tap[TAP].fix(40)
    with pytest.raises(bo.EstimationError, match=rf"snapshot\['{TIMES[1]}'\].tap_range"):
        bo.solve(series)
    with pytest.raises(bo.InputError, match=r"one snapshot of the model, such as snapshot\["):
        bm.voltage(series, "farm", "a")
    with pytest.raises(bo.InputError, match="no time column"):
        bo.build_series_model(VILLAGE, DATA / "village_meters.csv")


def test_a_series_with_an_objective_of_its_own_is_not_tested():
    series = bo.build_series_model(VILLAGE, with_bad_voltmeter())
    series.objective.expr += sum(x.p_kw["load.mill"] for x in series.snapshot.values())
    result = bo.solve(series)
    assert result.summary["objective"] == pytest.approx(series.objective())
    assert (result.summary["chi2_threshold"], result.summary["trust"]) == (None, "doubtful")
    assert set_aside(result) == []
    assert result.voltages.sigma_volts.isna().all()
    assert (result.taps.position % 1 == 0).all()
