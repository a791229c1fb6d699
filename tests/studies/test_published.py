"""Figures from the papers that the methods come from."""

import numpy as np
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.studies.validate.scores import z_score

# The IEEE 4-node test feeder's four-wire line, in ohms per mile.
FOUR_WIRE = [
    [0.4576 + 1.0780j, 0.1559 + 0.5017j, 0.1535 + 0.3849j],
    [0.1559 + 0.5017j, 0.4666 + 1.0482j, 0.1580 + 0.4236j],
    [0.1535 + 0.3849j, 0.1580 + 0.4236j, 0.4615 + 1.0651j],
]
# R, X and B/2 per unit on 100 MVA, and the flow read at the first bus (Zerkane and Hafdallah).
FIVE_BUS_LINES = {
    "12": (0.02, 0.06, 0.06, 0.89),
    "13": (0.08, 0.24, 0.05, 0.42),
    "23": (0.06, 0.18, 0.04, 0.24),
    "24": (0.06, 0.18, 0.04, 0.27),
    "25": (0.04, 0.12, 0.03, 0.54),
    "34": (0.01, 0.03, 0.02, 0.19),
    "45": (0.08, 0.24, 0.05, -0.06),
}
FIVE_BUS_LOADS = {"2": (20, 10), "3": (45, 25), "4": (40, 65), "5": (60, 10)}


def four_node(group):
    relay = d.Relay(2281.7, pt_ratio=1, band_volts=15, remote_bus="4", phase="b")
    return d.network(
        d.source("source", "1", kv=12.47, fault_mva=np.inf),
        d.line("12", "1", "2", z=np.multiply(FOUR_WIRE, 2000 / 5280)),
        d.transformer(
            "t", "2", "3", kv=(12.47, 4.16), kva=6000, group=group, r_pct=1, x_pct=6, relay=relay
        ),
        d.line("34", "3", "4", z=np.multiply(FOUR_WIRE, 2500 / 5280)),
        d.load("load", "4", kw=(1275, 1800, 2375), pf=(0.85, 0.90, 0.95), connection="delta"),
    )


def five_bus():
    """On 100 kV, one per unit of impedance is 100 ohms."""
    return d.network(
        d.source("slack", "1", kv=100, pu=1.06, fault_mva=np.inf),
        [
            d.line(name, *name, z=100 * complex(r, x), b=2 * half_b * 1e4)
            for name, (r, x, half_b, _) in FIVE_BUS_LINES.items()
        ],
        [d.load(bus, bus, kw=1e3 * p, kvar=1e3 * q) for bus, (p, q) in FIVE_BUS_LOADS.items()],
        d.generator("g2", "2", kw=40e3, hold_pu=1.0),
        d.generator("g3", "3", kw=0, hold_pu=1.0),
    )


@pytest.mark.parametrize(
    ("group", "tap", "a", "c"),
    [("YNyn0", 11.198, 2064.0, 2207.9), ("Dyn1", 11.449, 2069.3, 2213.7)],
)
def test_gueye_four_node_tap_control(group, tap, a, c):
    result = bo.power_flow(four_node(group), "continuous")
    assert result.taps.position.item() == pytest.approx(tap, abs=0.02)
    node_4 = result.voltages.query("bus == '4'").v_volts.tolist()
    assert node_4 == pytest.approx([a, 2281.7, c], abs=0.5)
    assert result.summary["iterations"] <= 8


def test_five_bus_solution():
    result = bo.power_flow(five_bus())
    phase_a = result.voltages.query("phase == 'a'").set_index("bus").sort_index()
    assert phase_a.v_pu.tolist() == pytest.approx([1.06, 1, 1, 0.981, 0.974], abs=5e-4)
    assert phase_a.angle_deg.tolist() == pytest.approx(
        [0, -2.058, -4.859, -4.882, -5.793], abs=1e-3
    )
    assert result.summary["losses_kw"] == pytest.approx(6330, abs=5)


THESIS = {"priors": "thesis", "records": "trust"}


def five_bus_flows():
    rows = [("p", f"line.{name}", "", 1e5 * line[3], 1e3) for name, line in FIVE_BUS_LINES.items()]
    return pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])


def test_the_five_bus_sign_error_is_found_with_the_help_of_the_nominal_loads(solver):
    result = bo.estimate(five_bus(), five_bus_flows(), solver=solver, **THESIS)
    (rejected,) = result.residuals.query("status == 'rejected'").itertuples()
    assert rejected.element == "line.45"
    assert "reversed sign" in rejected.note
    assert rejected.estimate == pytest.approx(6616, abs=1e3)
    assert result.summary["objective"] < result.summary["chi2_threshold"]


def test_the_five_bus_flows_alone_detect_the_sign_error_but_cannot_place_it():
    # Voltmeters settle the magnitudes, and the loads are so doubted that they say nothing.
    volts = bo.power_flow(five_bus()).voltages
    voltmeters = pd.DataFrame(
        {"kind": "v", "element": "bus." + volts.bus, "phase": volts.phase, "value": volts.v_volts}
    )
    flows = five_bus_flows().eval("value = value / 3").assign(sigma=1e3 / 3**0.5)
    by_phase = [flows.assign(phase=phase) for phase in "abc"]
    meters = pd.concat([*by_phase, voltmeters.assign(sigma=1.0)], ignore_index=True)
    doubts = {f"{what}_error_pct": 1e5 for what in ("load", "ratio", "generator")} | THESIS
    result = bo.estimate(five_bus(), meters, solver="hachtel", bad_data="flag", **doubts)
    assert result.summary["objective"] > result.summary["chi2_threshold"]
    size = (
        result.residuals.query("origin == 'meter' and phase == 'a'")
        .set_index("id")
        .normalised.abs()
        .nlargest(2)
    )
    assert set(size.index) == {"line.25:p:a", "line.45:p:a"}
    assert size.iloc[0] == pytest.approx(size.iloc[1], rel=0.01)
    cleaned = bo.estimate(five_bus(), meters, solver="hachtel", **doubts)
    assert "cannot be told apart" in cleaned.summary["warnings"][0]


def test_houari_z_example():
    assert z_score(114.83, 115.24, runs=5) == pytest.approx(-2.8, abs=0.06)
