"""The stochastic power flow, against OpenDSS samples and the figures of Buire's thesis."""

from dataclasses import replace
from functools import cache

import numpy as np
import opendss_samples as dss
import oracle
import pandas as pd
import pytest
from cases import DATA
from scipy.stats import norm

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.studies.risk.forecast import clipped_moments

SUNNY = DATA / "sunny.dss"
EXACT = bo.Forecast(load_pct=0, total_pct=0, pv_pct=0, wind_pct=0, supply_pct=0)


@cache
def sunny():
    return bo.read_network(SUNNY)


def assert_agrees(risk, samples):
    gaps = dss.gaps(risk, samples)
    assert gaps["mean"] < 0.002
    assert gaps["sigma"] < 0.1
    assert gaps["probability"] < 0.03


def two_buses(*devices, pu=1.0, z=1e-6):
    source = d.source("grid", "a", kv=20, pu=pu, fault_mva=np.inf)
    return d.network(source, d.line("line", "a", "b", z=z), *devices)


@pytest.mark.parametrize("regulators", ["band", "present", "fixed"])
def test_voltages_currents_and_exchange_agree_with_opendss(regulators):
    risk = bo.risk(sunny(), regulators=regulators, kw_limits=(-1500, np.inf))
    samples = dss.draw(SUNNY, count=2000, seed=1, regulators=regulators, currents=True)
    assert_agrees(risk, samples)

    ours = risk.branches.query("element.str.startswith('line')").set_index(dss.PORT)
    amperes = samples.amperes[ours.index]
    assert ours.mean_amps.tolist() == pytest.approx(amperes.mean().tolist(), rel=0.03)
    assert ours.sigma_amps.tolist() == pytest.approx(amperes.std().tolist(), rel=0.1)
    kw, kvar = risk.exchange.itertuples()
    assert kw.mean == pytest.approx(samples.supply.real.mean(), rel=0.02)
    assert kvar.mean == pytest.approx(samples.supply.imag.mean(), abs=3)
    assert kw.sigma == pytest.approx(samples.supply.real.std(), rel=0.1)
    assert kw.probability_low == pytest.approx((samples.supply.real < -1500).mean(), abs=0.03)


def test_ieee_123_with_independent_pv_agrees_with_opendss(feeders, tmp_path):
    master = dss.with_pv(feeders / "123Bus/IEEE123Master.dss", tmp_path / "pv.dss", 8, 5000, 1)
    risk = bo.risk(master, forecast=bo.Forecast(correlation=0.3))
    assert_agrees(risk, dss.draw(master, count=1000, seed=1, correlation=0.3))


def test_a_load_that_jumps_at_the_limit_agrees_with_opendss(tmp_path):
    master = tmp_path / "jump.dss"
    master.write_text(
        "New Circuit.jump basekv=12.47 bus1=a pu=1.05\n"
        "New Line.l bus1=a bus2=b r1=2 x1=6 r0=2 x0=6 c1=0 c0=0\n"
        "New Load.b bus1=b kv=12.47 kw=2300 pf=0.85 model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.956\n"
        "Set VoltageBases=[12.47]\nCalcVoltageBases\n"
    )
    risk = bo.risk(master, forecast=bo.Forecast(load_pct=20, total_pct=None))
    samples = dss.draw(master, count=4000, seed=1, load_pct=20, total_pct=None)
    assert 0.1 < samples.worst()[0] < 0.5
    assert_agrees(risk, samples)


def test_a_piecewise_law_agrees_with_opendss():
    settings = pd.DataFrame({"element": ["field"], "curve": ["1.04:0 1.06:-0.3"]})
    risk = bo.risk(sunny(), settings=settings, regulators="fixed")
    control = (
        "New XYCurve.law npts=4 xarray=[0.5 1.04 1.06 1.5] yarray=[0 0 -0.3 -0.3]",
        "New InvControl.law DERList=[pvsystem.field] vvc_curve1=law RefReactivePower=varmax "
        "mode=voltvar deltaQ_factor=0.4 VarChangeTolerance=0.001 EventLog=no",
    )
    samples = dss.draw(SUNNY, *control, count=2000, seed=2, regulators="fixed")
    assert_agrees(risk, samples)
    assert risk.summary["effort_kvar"] == pytest.approx(samples.effort, rel=0.1)


def test_the_full_power_flow_confirms_it():
    risk = bo.risk(sunny(), samples=300, seed=3)
    table, error = risk.voltages, 4 / 300**0.5
    assert (abs(table.sampled_mean_pu - table.mean_pu) < error * table.sigma_pu).all()
    assert table.sampled_sigma_pu.tolist() == pytest.approx(table.sigma_pu.tolist(), rel=error)
    assert 0 < risk.summary["sampled"]["probability_gap"] < error / 2


def test_about_an_estimate_and_with_no_forecast_error_it_is_that_estimate(solver):
    files = DATA / "village.dss", DATA / "village_meters.csv"
    options = {"solver": solver, "taps": "continuous", "bad_data": "off", "records": "trust"}
    estimate = bo.estimate(*files, **options).voltages
    risk = bo.risk(*files, estimation=options, forecast=EXACT, regulators="fixed", samples=200)
    sigma = (estimate.sigma_volts * estimate.v_pu / estimate.v_volts).tolist()
    assert risk.voltages.mean_pu.tolist() == pytest.approx(estimate.v_pu.tolist(), abs=1e-6)
    assert risk.voltages.sigma_pu.tolist() == pytest.approx(sigma, rel=0.01)
    assert risk.voltages.sampled_sigma_pu.tolist() == pytest.approx(sigma, rel=0.2)


def test_about_an_estimate_it_keeps_the_corrections():
    village = DATA / "village.dss"
    field = oracle.solve(village, "Edit Line.main length=5", "Open Capacitor.square 1")
    meters = field.meters(["square", "lake"], [("line.main", 1)]).query("kind != 'status'")
    risk = bo.risk(village, meters, estimation={"solver": "hachtel"}, forecast=EXACT)
    lake = risk.voltages.query("bus == 'lake'").mean_pu.item()
    assert lake * field.base_volts["lake"] == pytest.approx(abs(field.voltages["lake", 3]), 1e-3)


def test_buire_clipped_gaussian():
    mean, variance, inside = clipped_moments(0.9, 0.12, 0, 1)
    assert [1 - inside, mean, variance**0.5] == pytest.approx([0.202, 0.8864, 0.0997], abs=5e-4)
    turbine = d.generator("wind", "b", kw=900, rating_kva=1000)
    risk = bo.risk(two_buses(turbine), forecast=replace(EXACT, wind_pct=12, wind="wind"))
    assert risk.generators.loc[0, ["mean_kw", "sigma_kw"]].tolist() == pytest.approx(
        [886.4, 99.7], abs=0.2
    )


def test_buire_two_buses():
    """His arithmetic is scalar, so one per unit of his current is root three of a phase's."""
    risk = bo.risk(two_buses(d.load("b", "b", kw=6000, kvar=0), z=5.6), forecast=EXACT)
    assert 20 * risk.voltages.mean_pu.min() == pytest.approx(18.149, abs=1e-3)
    assert 3**0.5 * risk.branches.mean_amps.max() == pytest.approx(330.6, abs=0.1)


@pytest.mark.parametrize(
    ("alpha", "beta", "q0", "effort"),
    [(-0.0596, -0.1689, -0.1071, 0.219), (0.059, -0.032, 0.117, 0.098)],
)
def test_buire_efforts_of_tuned_laws(alpha, beta, q0, effort):
    network = two_buses(d.generator("g", "b", kw=650, rating_kva=1000), pu=1.036)
    law = pd.DataFrame([{"element": "g", "alpha": alpha, "beta": beta, "q0": q0}])
    risk = bo.risk(network, forecast=EXACT, settings=law)
    assert risk.summary["effort_kvar"] == pytest.approx(1000 * effort, abs=1)


def test_buire_confidence_from_a_mean_and_a_sigma():
    network = two_buses(d.load("b", "b", kw=1, kvar=0), pu=1.0378)
    risk = bo.risk(network, forecast=replace(EXACT, supply_pct=0.621))
    assert 1 - risk.summary["overvoltage"] == pytest.approx(0.975, abs=5e-4)


def test_loads_are_poorly_known_singly_and_well_known_in_total():
    loads = [d.load(k, "b", kw=10 + k % 3, kvar=0) for k in range(60)]
    forecast = bo.Forecast(load_pct=30, supply_pct=0)
    kw = bo.risk(two_buses(loads), forecast=forecast).exchange.iloc[0]
    assert kw.sigma / kw["mean"] == pytest.approx(0.0298, rel=0.02)


def test_a_generator_that_holds_its_voltage_gives_way_at_its_limit():
    machine = d.generator("g", "b", kw=0, hold_pu=1.0, kvar_limits=(-100, 100))
    risk = bo.risk(two_buses(machine, z=20j), forecast=replace(EXACT, supply_pct=0.5))
    # 100 kvar through 20 ohms at 20 kV is 0.005 pu, which is one sigma.
    assert risk.summary["saturation"] == pytest.approx(2 * norm.sf(1), abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("element,beta\nfeild,1", "row 2: no regulator .* 'feild'"),
        ("element,beta\nreg,1", "row 2: transformer.reg takes set_volts"),
        ("element,set_volts\nreg,1.02", "far from the feeder's 124.5"),
        ("element,beta\nfield,x", "beta is 'x'"),
        ("element,beta\nfield,1\nFIELD,2", "row 3: pvsystem.field is set twice"),
        ("element,curve\nfield,1.05:0 1.02:-1", "voltages must rise"),
        ("element,closed\nsquare,2", "give 1 or 0"),
        ("element,bet\nfield,1", "unknown column 'bet'; did you mean 'beta'"),
        ("name,beta\nfield,1", "no column 'element'"),
    ],
)
def test_bad_settings_are_refused(tmp_path, text, message):
    (tmp_path / "settings.csv").write_text(text)
    with pytest.raises(bo.InputError, match=message):
        bo.risk(sunny(), settings=tmp_path / "settings.csv")


def test_settings_may_come_from_a_european_spreadsheet(tmp_path):
    (tmp_path / "settings.csv").write_text("Noon\n\nElement;Beta\nField;-0,25\n", "utf-16")
    field = bo.risk(sunny(), settings=tmp_path / "settings.csv").generators.iloc[1]
    assert field.mean_kvar == pytest.approx(-0.25 * field.mean_kw, rel=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"regulators": "free"}, "choose from band"),
        ({"voltage_limits": (1.05, 0.95)}, "low and then high"),
        ({"capability": (0.1, 0.4)}, "shares of the rating"),
        ({"forecast": bo.Forecast(wind="windy")}, "no generator is named 'windy'"),
        ({"estimation": {"solver": "hachtel"}}, "no meters are given"),
        ({"samples": -1}, "whole number"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(bo.InputError, match=message):
        bo.risk(sunny(), **keywords)
