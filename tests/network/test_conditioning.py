"""Circuits whose equations need help, against OpenDSS."""

import oracle
import pytest

import bcdse_opt as bo

HEAD = """
new circuit.c basekv=12.47 bus1=s
new line.main bus1=s bus2=m length=2 units=km
new load.town bus1=m kv=12.47 kw=900 pf=0.95
"""
BASES = "set voltagebases=[12.47, 0.48]\ncalcvoltagebases\n"


def phase_volts(result):
    rows = result.voltages[result.voltages.phase.isin(list("abc"))]
    return {(x.bus, "-abc".index(x.phase)): x.v_volts for x in rows.itertuples()}


def test_a_metered_load_on_a_floating_star(tmp_path, solver):
    script = HEAD + "new load.star bus1=m.1.2.3.4 kv=12.47 kw=300 model=2\n" + BASES
    truth = oracle.solve(script)
    found = phase_volts(bo.estimate(oracle.write(tmp_path, script), truth.meters(), solver=solver))
    assert found == pytest.approx({node: abs(truth.voltages[node]) for node in found}, rel=1e-6)


def test_loads_fed_back_behind_an_open_phase_are_guessed_as_impedances(tmp_path, solver):
    script = f"""{HEAD}
        new line.spur bus1=m bus2=e length=1 units=km
        new transformer.t buses=[e lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]
        new load.shop bus1=lv kv=0.48 kw=150 model=2
        {BASES}
        open line.spur 1 2
    """
    truth = oracle.solve(script)
    voltmeters = truth.meters().query("kind == 'v'")
    result = bo.estimate(oracle.write(tmp_path, script), voltmeters, solver=solver)
    assert any("load.shop" in text and "open phase" in text for text in result.summary["warnings"])
    drawn = result.loads.query("element == 'load.shop'").p_kw.sum()
    assert drawn == pytest.approx(truth.total_power("load.shop").real, rel=0.05)
