"""IPOPT on the Pyomo model, Hachtel on the arrays, and Hachtel on the model find one optimum."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import oracle
import pytest
from cases import DATA, MASTERS, largest_gap, simulated

import bcdse_opt as bo


def all_three(network, meters, **options):
    ipopt = bo.estimate(network, meters, **options)
    direct = bo.estimate(network, meters, solver="hachtel", **options)
    return ipopt, direct, bo.solve(bo.build_model(network, meters, **options), solver="hachtel")


@pytest.mark.parametrize("objective", ["wls", "huber", "wlav"])
@pytest.mark.parametrize("name", ["demo", "meshed", "regulated_loop"])
def test_one_optimum(name, objective):
    ipopt, *others = all_three(*simulated(name)[:2], taps="continuous", objective=objective)
    for other in others:
        assert largest_gap(ipopt, other) < 1e-6
        assert other.summary["objective"] == pytest.approx(ipopt.summary["objective"], abs=1e-4)
        assert other.summary["degrees_of_freedom"] == ipopt.summary["degrees_of_freedom"]
        np.testing.assert_allclose(
            other.voltages.sigma_volts, ipopt.voltages.sigma_volts, rtol=1e-4
        )


def test_one_optimum_where_a_tap_limit_binds():
    network, meters, truth = simulated("demo")
    top = int(truth.taps.position.max()) - 2
    transformers = tuple(
        replace(t, taps=tuple(replace(c, high=top, position=0) for c in t.taps))
        for t in network.transformers
    )
    short = replace(network, transformers=transformers)
    ipopt, *others = all_three(short, meters, taps="continuous", bad_data="off")
    for result in (ipopt, *others):
        assert result.taps.position.max() == pytest.approx(top, abs=1e-6)
        assert largest_gap(ipopt, result) < 1e-6


def test_hachtel_loads_neither_pyomo_nor_ipopt():
    files = str(DATA / "demo.json"), str(DATA / "demo_meters.csv")
    code = (
        f"import sys, bcdse_opt as bo; bo.estimate(*{files!r}, solver='hachtel')\n"
        "print([name for name in ('pyomo', 'cyipopt', 'casadi') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("master", MASTERS)
def test_exact_readings_give_the_state_of_opendss(feeders, master):
    """The loads and the source are moved, so that the feeder's own values cannot be the answer."""
    truth = oracle.solve(feeders / master, "set loadmult=0.7", "vsource.source.pu=1.013")
    network, meters = bo.read_network(feeders / master), truth.meters(line_to_line=True)
    for solver in ("hachtel", "ipopt"):
        result = bo.estimate(network, meters, solver=solver, uncertainty=False)
        found = result.voltages[result.voltages.phase.isin(list("abc"))]
        nodes = zip(found.bus, found.phase.map("-abc".index), strict=True)
        true = np.abs([truth.voltages.get(node, 0) for node in nodes])
        base = found.bus.map(truth.base_volts).replace(0, np.inf)
        assert found.energised.sum() == sum(
            n <= 3 and abs(v) > 1 for (_, n), v in truth.voltages.items()
        )
        assert (120 * np.abs(found.v_volts - true) / base).max() < 0.002
        assert dict(zip(result.taps.element, result.taps.position, strict=True)) == truth.taps


def test_compare_sets_the_three_methods_side_by_side():
    network, meters, _ = simulated("demo")
    found = bo.compare(network, meters)
    gaps = found.table.loc["largest_voltage_difference_pu"]
    assert gaps["hachtel"] < 1e-8 < 1e-4 < gaps["allocation"] < 0.05
    assert found.taps["ipopt"].equals(found.taps["hachtel"])
    counts = found.convergence.method.value_counts()
    assert all(counts[name] == found.table.loc["iterations", name] for name in counts.index)
    exact = np.linalg.cond(found.pattern.toarray(), 1)
    assert exact / 10 < found.matrix["condition_estimate"] <= exact * 1.001
