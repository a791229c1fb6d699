"""The sigmas against a dense inverse and against Monte Carlo, and the choice of integer taps."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import simulated, table
from scipy import stats

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.inference.whole_taps import candidates

Z, KV = 1.0 + 2.5j, 11.0


def spur():
    """One phase, two lines and two loads."""
    return d.network(
        d.source("grid", "s", kv=KV, phases="a", fault_mva=np.inf),
        d.line("a", "s", "m", z=[[Z]], phases="a"),
        d.line("b", "m", "e", z=[[Z]], phases="a", rating_amps=50),
        d.load("m", "m", kw=200, kvar=60, phases="a"),
        d.load("e", "e", kw=300, kvar=90, phases="a"),
    )


def by_hand(x):
    """From the far voltage and the two loads: the readings, then the quantities to be doubted."""
    far, s_m, s_e = x[0], 1e3 * complex(*x[1:3]), 1e3 * complex(*x[3:5])
    i_b = np.conj(s_e / far)
    middle = far + Z * i_b
    i_a = i_b + np.conj(s_m / middle)
    source = middle + Z * i_a
    head = source * np.conj(i_a) / 1e3
    readings = [abs(source), far, head.real, head.imag, abs(i_b), *x[1:]]
    return np.array([*readings, abs(middle), abs(i_a)])


def test_sigmas_equal_those_of_a_dense_inverse(solver):
    x = np.array([6150.0, 180, 70, 290, 80])
    sigma = np.array([15, 20, 6, 6, 1, 30, 12, 40, 15.0])
    places = [("v", "bus.s"), ("v", "bus.e"), ("p", "line.a"), ("q", "line.a"), ("i", "line.b")]
    places += [(kind, f"load.{name}") for name in "me" for kind in "pq"]
    meters = table(*[(*at, "a", z, s) for at, z, s in zip(places, by_hand(x), sigma, strict=False)])
    vague = {"source_sigma_pct": 1e5, "source_phase_sigma_pct": 0, "records": "trust"}
    result = bo.estimate(spur(), meters, solver=solver, **vague)

    slopes = np.column_stack([(by_hand(x + e) - by_hand(x - e)) / 2e-3 for e in 1e-3 * np.eye(5)])
    weighted = slopes[:9] / sigma[:, None]
    expected = np.sqrt(np.diag(slopes @ np.linalg.inv(weighted.T @ weighted) @ slopes.T))
    volts = result.voltages.set_index("bus").sigma_volts
    amperes = result.branches.query("terminal == 1").set_index("element")
    loads = result.loads[["sigma_p_kw", "sigma_q_kvar"]].to_numpy().ravel()
    found = [
        volts["s"],
        volts["e"],
        amperes.sigma_amps["line.b"],
        *loads,
        volts["m"],
        amperes.sigma_amps["line.a"],
    ]
    np.testing.assert_allclose(found, expected[[0, 1, 4, 5, 6, 7, 8, 9, 10]], rtol=1e-6)
    assert result.summary["degrees_of_freedom"] == 9 + 1 - 5
    assert result.summary["chi2_threshold"] == pytest.approx(stats.chi2.ppf(0.99, 5))
    overload = stats.norm.sf(50, by_hand(x)[4], expected[4])
    assert amperes.probability_overload["line.b"] == pytest.approx(overload, rel=1e-4)

    limited = bo.estimate(spur(), meters, solver=solver, voltage_limits=(0.97, 1.05), **vague)
    low = stats.norm.cdf(0.97 * KV * 1e3 / 3**0.5, x[0], expected[1])
    assert limited.voltages.set_index("bus").probability_low["e"] == pytest.approx(low, rel=1e-4)


def test_sigmas_and_normalised_residuals_agree_with_monte_carlo():
    network, exact, _ = simulated("demo", placement="full", noise=False)
    exact, runs = exact[exact.kind != "status"], 300
    noise = np.random.default_rng(0).normal(size=(runs, len(exact))) * exact.sigma.to_numpy()
    noisy = pd.concat([exact.assign(time=k, value=exact.value + noise[k]) for k in range(runs)])
    # No prior may matter, since these runs do not redraw what it assumes.
    options = {"set_points": False, "source_sigma_pct": 100, "source_phase_sigma_pct": 100}
    result = bo.estimate(
        network, noisy, solver="hachtel", taps="continuous", bad_data="flag", **options
    )

    error = 4.5 / np.sqrt(2 * runs)  # of a sample's sigma, at 4.5 standard errors
    for frame, value, sigma in (
        (result.voltages, "v_volts", "sigma_volts"),
        (result.branches, "i_amps", "sigma_amps"),
        (result.loads, "p_kw", "sigma_p_kw"),
        (result.taps, "continuous", "sigma"),
    ):
        values, stated = (frame[name].to_numpy().reshape(runs, -1) for name in (value, sigma))
        stated = np.sqrt(np.mean(stated**2, axis=0))
        clear = (stated > 1e-6) & (np.abs(values.mean(axis=0)) > 5 * stated) | (
            value == "continuous"
        )
        np.testing.assert_allclose(values.std(axis=0)[clear], stated[clear], rtol=error)
    checked = result.residuals.query("origin == 'meter' and status != 'critical'")
    np.testing.assert_allclose(checked.groupby("id").normalised.std(), 1, rtol=error)


@pytest.mark.parametrize("seed", range(8))
def test_the_integer_search_equals_trying_every_vector(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 0.4, (4, 4))
    spread, centre = root @ root.T + 0.01 * np.eye(4), rng.uniform(-3.5, 3.5, 4)
    every = np.array(list(product(range(-3, 4), repeat=4)))
    cost = np.einsum("ki,ij,kj->k", every - centre, np.linalg.inv(spread), every - centre)
    choices, costs = candidates(centre, spread, np.full(4, -3.0), np.full(4, 3.0))
    np.testing.assert_array_equal(choices[0], every[cost.argmin()])
    np.testing.assert_allclose(costs[:2], np.sort(cost)[:2])


def cascade(volts_after, sigma):
    """Two regulators in series, a rough voltmeter between them and a fine one at each end."""
    network = d.network(
        d.source("grid", "s", kv=KV, phases="a"),
        d.regulator("one", "s", "m", kv=KV, phases="a", type="A"),
        d.regulator("two", "m", "e", kv=KV, phases="a", type="A"),
        d.load("e", "e", kw=10, kvar=3, phases="a"),
    )
    base = KV * 1e3 / 3**0.5
    ratios = np.cumprod([1, *(1 + 0.00625 * np.array(volts_after))])
    sigmas = np.array([0.02, sigma, 0.02]) * 0.00625 * base
    rows = zip("sme", base * ratios, sigmas, strict=True)
    return network, table(*[("v", f"bus.{bus}", "a", v, s) for bus, v, s in rows])


def test_taps_in_cascade_are_rounded_together(solver):
    case = cascade([3.45, 2.45], sigma=0.5)  # together they are nearly six steps
    joint = bo.estimate(*case, solver=solver, estimate_taps="all")
    alone = bo.estimate(*case, solver=solver, estimate_taps="all", rounding="nearest")
    assert alone.taps.position.tolist() == [3, 2]
    assert joint.taps.position.sum() == 6
    assert joint.summary["objective"] < alone.summary["objective"] / 10
    # By hand, from the exact misfits of the only two likely choices, (4, 2) and (3, 3).
    ratio = np.cumprod(1 + 0.00625 * np.array([[3.45, 2.45], [4, 2], [3, 3]]), axis=1)
    misfit = (ratio[1:] - ratio[0]) / 0.00625 / [0.5, 0.02 * np.hypot(1, ratio[0, 1])]
    likelihood = np.exp(-np.square(misfit).sum(axis=1) / 2)
    assert joint.taps.position.tolist() == [4, 2]
    np.testing.assert_allclose(joint.taps.probability, likelihood[0] / likelihood.sum(), atol=0.05)


def test_an_interval_includes_the_doubt_about_an_integer_tap(solver):
    step = 0.00625 * KV * 1e3 / 3**0.5
    toss_up, plain = (
        bo.estimate(*cascade(taps, sigma=0.15), solver=solver, estimate_taps="all")
        for taps in ([3.5, 2.5], [3, 3])
    )
    # Either of two positions, with equal chance: a mean square error of half a step squared.
    assert toss_up.voltages.sigma_volts[1] == pytest.approx(step / 2**0.5, rel=0.1)
    assert plain.voltages.sigma_volts[1] < 0.03 * step
    assert (plain.taps.probability > 0.999).all()


def test_an_off_load_tap_is_estimated_when_named(solver):
    def feeder(position):
        tap = d.TapChanger(winding=1, step=0.025, low=-2, high=2, position=position)
        return d.network(
            d.source("grid", "s", kv=KV),
            d.transformer("t", "s", "lv", kv=(KV, 0.4), kva=400, tap=tap),
            d.load("shop", "lv", kw=150, pf=0.95),
        )

    placement = table(
        *[("v", f"bus.{b}", p, 1, s) for b, s in (("s", 9), ("lv", 0.4)) for p in "abc"]
    )
    meters = bo.simulate(feeder(-1), placement, seed=2).meters
    result = bo.estimate(feeder(0), meters, solver=solver, estimate_taps="T")
    assert result.taps[["element", "position"]].to_numpy().tolist() == [["transformer.t", -1]]
    with pytest.raises(bo.InputError, match=r"did you mean 'transformer\.t'"):
        bo.estimate(feeder(0), meters, estimate_taps="transformer.tt")


def test_advice_predicts_what_a_new_meter_does():
    network, meters, truth = simulated("three_lines", noise=False)
    exact = {"priors": "thesis", "bad_data": "off"}  # the others learn from the readings' scatter
    advice = bo.check(network, meters, advice=3, **exact).advice
    assert advice.rms_sigma_volts.is_monotonic_decreasing

    def rms_sigma(meters):
        found = bo.estimate(network, meters, solver="hachtel", **exact).voltages
        return np.sqrt(np.mean((120 * found.sigma_volts * found.v_pu / found.v_volts) ** 2))

    def with_voltmeter(bus):
        rows = truth.voltages[truth.voltages.bus == bus]
        more = table(
            *[("v", f"bus.{bus}", x.phase, x.v_volts, x.v_volts / 300) for x in rows.itertuples()]
        )
        return pd.concat([meters, more.assign(id="new" + more.id)], ignore_index=True)

    tried = {f"bus.{bus}": rms_sigma(with_voltmeter(bus)) for bus in truth.voltages.bus.unique()}
    assert advice.rms_sigma_volts[0] == pytest.approx(rms_sigma(meters), rel=0.01)
    assert advice.rms_sigma_volts[1] == pytest.approx(min(tried.values()), rel=0.01)
    assert tried[advice.element[1]] == pytest.approx(min(tried.values()), rel=0.002)


def test_check_names_what_the_meters_leave_undetermined():
    meters = table(("v", "bus.s", "a", 6350, 10), *[(k, "load.e", "a", 90, 1) for k in "pq"])
    network = spur()
    assert bo.check(network, meters).assumed == ["load.m"]
    assert bo.check(network, meters).undetermined == []
    assert bo.check(network, meters, pseudo_measurements=False).undetermined == ["load.m"]
    assert bo.check(network, meters).critical == ["m0", "m1", "m2"]
