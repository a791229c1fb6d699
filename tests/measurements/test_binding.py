"""Net meters, split-phase legs and accented names, against OpenDSS."""

from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt import devices as d

FEEDER = """
new circuit.c basekv=12.47 bus1=s
new line.l bus1=s bus2=b length=8 units=km
new load.shop bus1=b kv=12.47 kw=500 pf=0.9
new pvsystem.roof bus1=b kv=12.47 kva=900 pmpp=700
new transformer.can phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
new load.home phases=2 bus1=x.1.2 kv=0.208 kw=10 pf=0.95
"""


def table(*rows):
    return pd.DataFrame(rows, columns=["kind", "element", "phase", "value"]).assign(sigma=0.01)


@pytest.mark.parametrize("phases", [[""], list("abc")])
def test_a_net_meter_reads_the_loads_less_the_generators(tmp_path, solver, phases):
    truth = oracle.solve(FEEDER, "load.shop.kw=450", "pvsystem.roof.pmpp=800")
    net = (truth.total_power("load.shop") + truth.total_power("pvsystem.roof")) / len(phases)
    rows = [(k, "bus.b", x, y) for x in phases for k, y in (("p", net.real), ("q", net.imag))]
    result = bo.estimate(oracle.write(tmp_path, FEEDER), table(*rows), solver=solver)
    arriving = result.branches.query("element == 'line.l' and terminal == 2")
    assert -arriving.p_kw.sum() == pytest.approx(-350, abs=0.1)
    assert -arriving.q_kvar.sum() == pytest.approx(net.imag * len(phases), abs=0.1)


def test_the_legs_of_a_split_phase_service(tmp_path):
    truth = oracle.solve(FEEDER, "load.home.kw=14")
    one, other = truth.voltages["x", 1], truth.voltages["x", 2]
    meters = table(
        ("p", "load.home", "L1-L2", 14),
        ("p", "bus.x", "", 14),
        ("p", "load.home", "X2", 7),
        ("v", "load.home", "L1-N", abs(one)),
        ("v", "load.home", "", abs(one - other)),
    )
    result = bo.estimate(oracle.write(tmp_path, FEEDER), meters, solver="hachtel")
    np.testing.assert_allclose(result.residuals.estimate[:5], meters.value, atol=0.01)


def test_a_net_meter_needs_something_to_meter(tmp_path):
    feeder = oracle.write(tmp_path, FEEDER + "new line.m bus1=b bus2=end")
    with pytest.raises(bo.InputError, match=r"bus\.end has no load or generator"):
        bo.estimate(feeder, table(("p", "bus.end", "", 5)), solver="hachtel")


def test_a_status_finds_a_name_whose_accent_is_decomposed(tmp_path):
    switch = replace(d.switch("x", "s", "b"), name="e\u0301cole")
    network = d.network(d.source("g", "s", kv=11), switch, d.load("l", "b", kw=5, pf=0.9))
    bo.write_network(network, tmp_path / "f.json")
    meters = table(("v", "bus.s", "a", 6350), ("status", "line.\u00e9cole", "", 0))
    result = bo.estimate(tmp_path / "f.json", meters, solver="hachtel")
    assert not result.voltages.query("bus == 'b'").energised.any()
