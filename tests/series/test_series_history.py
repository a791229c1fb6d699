"""What a series tells that no snapshot does: smoothed taps, and meters that stay wrong."""

import numpy as np
import pytest
from series_cases import NETWORK, meters, simulated

import bcdse_opt as bo
from bcdse_opt.series.smoothing import smooth

FAST = {"solver": "hachtel"}
DAY = 96


def positions(result):
    return result.taps.pivot(index="time", columns="element", values="position").to_numpy()


@pytest.fixture(scope="module")
def plain():
    return bo.estimate(NETWORK, meters(DAY), watch_meters=True, **FAST)


@pytest.fixture(scope="module")
def smoothed():
    return bo.estimate(NETWORK, meters(DAY), smooth_taps=True, **FAST)


def test_smoothing_halves_the_wrong_taps_and_misses_no_change(plain, smoothed):
    true, found = positions(simulated(DAY).truth), positions(smoothed)
    assert 0 <= 2 * (found != true).sum() < (positions(plain) != true).sum()
    moved, seen = np.sign(np.diff(true, axis=0)), np.sign(np.diff(found, axis=0))
    assert moved.any()
    assert all(moved[k, tap] in seen[max(k - 2, 0) : k + 3, tap] for k, tap in np.argwhere(moved))


def test_voltages_belong_to_the_smoothed_taps(plain, smoothed):
    k = np.argmax((positions(plain) != positions(smoothed)).any(axis=1))
    time, table = smoothed.summary["snapshots"][k]["time"], meters(DAY)
    model = bo.build_model(NETWORK, table[table["time"] == time].drop(columns="time"))
    for tap in smoothed.at(time).taps.itertuples():
        model.tap[tap.element].fix(tap.position)
    expected = bo.solve(model).voltages["v_pu"]
    np.testing.assert_allclose(smoothed.at(time).voltages["v_pu"], expected, atol=1e-6)
    assert (plain.at(time).voltages["v_pu"] - expected).abs().max() > 1e-4


def test_a_steady_tap_holds_and_a_sure_excursion_is_kept():
    true = np.r_[[2.0] * 40, [3.0] * 30, 9.0, [3.0] * 30]
    seen = true + 0.3 * np.random.default_rng(1).standard_normal(len(true))
    seen[[10, 20]], true[20] = (2.7, np.nan), np.nan
    position, probability, _ = smooth(seen, np.full(len(true), 0.3)).T
    np.testing.assert_array_equal(position, true)
    assert probability[10] > 0.95


def test_a_busy_tap_is_not_flattened():
    rng = np.random.default_rng(1)
    true = rng.integers(-1, 2, 500)
    seen = true + 0.25 * rng.standard_normal(500)
    wrong = (smooth(seen, np.full(500, 0.25))[:, 0] != true).sum()
    assert wrong <= 1.2 * (seen.round() != true).sum()


def test_sound_meters_are_not_named(plain):
    assert plain.summary["suspect_meters"] == []


def test_biased_and_frozen_meters_are_named(tmp_path):
    table = meters(DAY)
    times = table["time"].unique()
    biased, frozen = table["id"] == "bus.mill:v:a", table["id"] == "line.quarry:i:b"
    table.loc[biased, "value"] += 2.5 * table["sigma"]  # too little for one snapshot to reject
    frozen &= table["time"].between(times[30], times[59])
    table.loc[frozen, "value"] = table.loc[frozen, "value"].iloc[0]
    summary = bo.estimate_to_folder(NETWORK, table, tmp_path, watch_meters=True, **FAST)
    first, second = summary["suspect_meters"]
    assert (first["id"], first["finding"]) == ("line.quarry:i:b", "frozen")
    assert (first["from"], first["to"]) == (times[30], times[59])
    assert (second["id"], second["finding"]) == ("bus.mill:v:a", "biased")
    assert 15 < second["offset"] < 35
    assert "bus.mill:v:a is biased" in summary["warnings"][1]


def test_a_feeder_at_rest_has_no_frozen_meters():
    still = bo.simulate(NETWORK, snapshots=20, vary=False, noise=False).meters
    assert bo.estimate(NETWORK, still, watch_meters=True, **FAST).summary["suspect_meters"] == []
