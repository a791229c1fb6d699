"""Phasors against a clock of their own, checked against OpenDSS."""

import numpy as np
import oracle
import pandas as pd
import pytest

import bcdse_opt as bo

FEEDER = """
new circuit.c basekv=12.47 bus1=s
new line.a bus1=s bus2=m length=9 units=km
new line.b bus1=m bus2=e length=9 units=km
new load.m bus1=m kv=12.47 kw=900 pf=0.9 vminpu=0.7
new load.e bus1=e kv=12.47 kw=1200 pf=0.9 vminpu=0.7
"""
UNITS = {"s": ("line.a", 1), "e": ("line.b", 2)}


def phasors(truth, offsets, form):
    rows = []
    for time, (bus, node) in ((t, (b, n)) for t in offsets for b in UNITS for n in (1, 2, 3)):
        line, end = UNITS[bus]
        own = form == "two clocks" and bus == "e"
        turn = np.exp(1j * np.radians(offsets[time] + 77 * own))
        for kind, z in (("v", truth.voltages[bus, node]), ("i", truth.currents[line, end, node])):
            z, sigma = z * turn, 1e-4 * abs(z)
            parts = {"": (abs(z), sigma), "_angle": (np.angle(z, deg=True), 0.006)}
            if form == "parts":
                parts = {"_re": (z.real, sigma), "_im": (z.imag, sigma)}
            clock = bus if form == "two clocks" else ""
            rows += [(time, kind + x, line, end, node, *y, clock) for x, y in parts.items()]
    columns = ["time", "kind", "element", "terminal", "phase", "value", "sigma", "clock"]
    return pd.DataFrame(rows, columns=columns)


@pytest.mark.parametrize("form", ["parts", "two clocks", "unnamed"])
def test_the_offset_of_a_clock_is_estimated_in_each_snapshot(tmp_path, solver, form):
    truth = oracle.solve(FEEDER, "load.m.kw=1000", "load.e.kw=1050")
    offsets = {1: 37.0, 2: -179.0, 3: 0.0 if form == "unnamed" else 2.0}
    meters = bo.read_measurements(phasors(truth, offsets, form))
    result = bo.estimate(oracle.write(tmp_path, FEEDER), meters, solver=solver)
    rows = result.voltages
    true = np.array([truth.voltages[x.bus, "-abc".index(x.phase)] for x in rows.itertuples()])
    assert rows.time.nunique() == 3
    np.testing.assert_allclose(rows.v_volts, np.abs(true), rtol=1e-4)
    np.testing.assert_allclose(rows.angle_deg, np.angle(true, deg=True), atol=0.01)
    assert not result.residuals.status.isin(["rejected", "suspect"]).any()
