"""Tuned settings, run in OpenDSS on fresh samples."""

from functools import cache

import opendss_samples as dss
import pyomo.environ as pyo
import pytest
from cases import DATA
from scipy.stats import foldnorm

import bcdse_opt as bo
from bcdse_opt.studies.tune.model import expected_size

SUNNY = DATA / "sunny.dss"
COUNT = 1500
ALLOWED = 0.05 + 2 * (0.05 * 0.95 / COUNT) ** 0.5  # with the error of sampling


@cache
def sunny():
    return bo.read_network(SUNNY)


def in_opendss(tuning, master=SUNNY, count=COUNT):
    regulators = tuning.after.summary["regulators"]
    return dss.draw(master, *tuning.script.splitlines(), count=count, seed=7, regulators=regulators)


def keep_the_bank(model):
    model.closed.fix(1)


def test_laws_alone_meet_the_confidence_with_less_effort_than_a_fixed_factor():
    tuning = bo.tune(sunny(), regulators="fixed", edit=keep_the_bank)
    assert tuning.before.summary["overvoltage"] > 0.3
    assert tuning.summary["met"]
    samples = in_opendss(tuning)
    assert 0.03 < max(samples.worst()) < ALLOWED
    assert samples.effort == pytest.approx(tuning.after.summary["effort_kvar"], rel=0.05)
    _, rival = dss.least_fixed_factor(SUNNY, count=400, seed=7, regulators="fixed")
    assert samples.effort < 0.8 * rival.effort


def test_a_set_point_spares_the_generators_and_the_table_gives_the_same_risk(tmp_path):
    tuning = bo.tune(sunny())
    assert tuning.settings.set_volts.min() < 124.5
    assert tuning.after.summary["effort_kvar"] < 5
    assert max(in_opendss(tuning).worst()) < ALLOWED
    tuning.save(tmp_path)
    assert bo.risk(sunny(), settings=tmp_path / "settings.csv").voltages.equals(
        tuning.after.voltages
    )


@pytest.mark.parametrize("law", ["affine", "power-factor"])
def test_opendss_follows_each_law_on_each_kind_of_generator(tmp_path, law):
    master = tmp_path / "mixed.dss"
    master.write_text(
        f'Redirect "{SUNNY}"\nEdit PVSystem.field enabled=no\nEdit PVSystem.meadow conn=delta\n'
        "New Generator.field bus1=field kv=12.47 kw=1700 pf=1 kva=2400\n"
        "New PVSystem.farm bus1=farm.1 phases=1 kv=7.2 kva=300 pmpp=300 irradiance=0.7\n"
    )

    def absorb(model):
        model.least = pyo.Constraint(model.generators, rule=lambda m, g: m.mean[g + ".q"] <= -0.1)

    forecast = bo.Forecast(pv="generator.field")
    tuning = bo.tune(master, law=law, forecast=forecast, regulators="fixed", edit=absorb)
    kvar = in_opendss(tuning, master, 300).kvar.mean()
    kvar = kvar.groupby(lambda name: name.partition(".")[2].removesuffix("_var")).sum()
    for generator in tuning.after.generators.itertuples():
        assert generator.mean_kvar < 0
        assert kvar[generator.element.partition(".")[2]] == pytest.approx(generator.mean_kvar, 0.05)


def test_the_exchange_of_q_is_kept_in_its_band():
    tuning = bo.tune(sunny(), kvar_limits=(-100, 100))
    assert tuning.before.summary["exchange"] > 0.5
    assert tuning.summary["met"]
    assert (abs(in_opendss(tuning).supply.imag) > 100).mean() < ALLOWED


def test_where_no_setting_suffices_the_best_is_given_and_the_buses_named():
    tuning = bo.tune(sunny(), regulators="fixed", capability=(-0.02, 0.02))
    assert not tuning.summary["met"]
    assert tuning.summary["unmet"]["buses"][0] == "field"
    assert "buses: field" in tuning.summary["warnings"][0]
    assert tuning.settings.closed.min() == 0
    field = tuning.after.generators.iloc[1]  # absorbs all that it can when the voltage is high
    assert field.mean_kvar - 1.7 * field.sigma_kvar == pytest.approx(-0.02 * 2400, rel=0.1)
    assert tuning.after.summary["overvoltage"] < tuning.before.summary["overvoltage"]


@pytest.mark.parametrize("mean", [0, -0.5, 1, 4])
def test_the_effort_is_the_mean_of_a_folded_gaussian(mean):
    assert expected_size(mean, 2) == pytest.approx(foldnorm.mean(abs(mean) / 2, scale=2), rel=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(bo.InputError, match="confidence=95"):
        bo.tune(sunny(), confidence=95)
    with pytest.raises(bo.InputError, match="choose from volt-var"):
        bo.tune(sunny(), law="droop")
    with pytest.raises(bo.InputError, match="nothing to tune"):
        bo.tune(DATA / "three_lines.json")
    with pytest.raises(bo.EstimationError, match="did not solve the tuning model"):
        bo.tune(sunny(), edit=lambda model: model.q0.fix(5))
