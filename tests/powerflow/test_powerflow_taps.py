"""Relays in a power flow: what they sense, their limits, and several acting together."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.powerflow.control_steps import bounded_step

DATA = Path(__file__).parents[2] / "data"
KV = 12.47
LINE = {"z": 0.3 + 0.45j, "z0": 0.7 + 1.3j}
LOAD = d.load("x", "end", kw=(700, 500, 600), pf=0.9)


def feeder(*devices):
    """The regulators go between buses `in` and `out`."""
    return d.network(
        d.source("source", "head", kv=KV),
        d.line("supply", "head", "in", km=4, **LINE),
        d.line("onward", "out", "end", km=3, **LINE),
        *devices,
    )


def regulator(relay, name="reg", **more):
    return d.regulator(name, "in", "out", kv=KV, relay=relay, **more)


def volts(result, bus):
    return 120 * result.voltages.query("bus == @bus").v_pu.to_numpy()


@pytest.mark.parametrize("type", ["A", "B"])
@pytest.mark.parametrize("connection", ["wye", "open_delta", "closed_delta"])
def test_every_regulator_kind_meets_its_set_point(type, connection):
    load = d.load("x", "end", kw=(700, 500, 600), pf=0.9, connection="delta")
    network = feeder(regulator(d.Relay(123), type=type, connection=connection, x_pct=0.01), load)
    result = bo.power_flow(network, "continuous")
    v = result.voltages.set_index(["bus", "phase"])
    phasors = v.v_pu * np.exp(1j * np.radians(v.angle_deg))
    # A unit senses its own output: in a closed delta of type A, that returns to the supply side.
    back = "in" if (type, connection) == ("A", "closed_delta") else "out"
    for label in result.taps.element.str.split(".").str[-1]:
        coil = phasors["out", label[0]]
        if len(label) == 2:
            coil = (coil - phasors[back, label[1]]) / 3**0.5
        assert 120 * abs(coil) == pytest.approx(123, abs=1e-6)
    assert result.summary["iterations"] <= 5

    whole = bo.power_flow(network).taps
    assert whole.in_band.all()
    assert whole.position.tolist() == whole.continuous.round().tolist()


def test_a_remote_bus_and_a_compensator_that_copies_the_line_agree():
    balanced, ohms = d.load("x", "end", kw=1800, pf=0.9), 3 * LINE["z"]
    drop = ohms * 300 / (1000 * KV / 3**0.5 / 120)  # volts = ohms * CT / PT
    relays = (
        d.Relay(120, remote_bus="end"),
        d.Relay(120, ct_amps=300, r_volts=drop.real, x_volts=drop.imag),
    )
    for relay in relays:
        result = bo.power_flow(feeder(regulator(relay), balanced), "continuous")
        assert volts(result, "end") == pytest.approx(120, abs=1e-6)
        assert (volts(result, "out") > 121).all()


@pytest.mark.parametrize("combine", ["mean", "min", "max", "b"])
def test_a_ganged_changer_senses_one_phase_or_all(combine):
    bank = regulator(d.Relay(122, phase="b" if combine == "b" else None), ganged=True)
    if combine != "b":
        (changer,) = bank.taps
        bank = replace(
            bank, taps=(replace(changer, control=replace(changer.control, combine=combine)),)
        )
    out = volts(bo.power_flow(feeder(bank, LOAD), "continuous"), "out")
    assert np.ptp(out) > 1
    assert (out[1] if combine == "b" else getattr(out, combine)()) == pytest.approx(122, abs=1e-6)


@pytest.mark.parametrize("taps", ["continuous", "integer"])
def test_a_tap_stops_at_its_limit_and_the_next_one_makes_up_for_it(taps):
    second = d.regulator("second", "end", "last", kv=KV, relay=d.Relay(122))
    network = feeder(regulator(d.Relay(126), steps=4), second, replace(LOAD, bus="last"))
    result = bo.power_flow(network, taps)
    assert result.taps.position[:3].tolist() == [4, 4, 4]
    assert result.taps.at_limit.tolist() == [True] * 3 + [False] * 3
    assert result.taps.in_band.tolist() == [False] * 3 + [True] * 3
    assert ["limit of 4" in warning for warning in result.summary["warnings"]] == [True] * 3


def test_fixed_taps_keep_the_feeders_positions():
    result = bo.power_flow(feeder(regulator(d.Relay(126), position=(-2, 0, 3)), LOAD), "fixed")
    assert result.taps.position.tolist() == [-2, 0, 3]
    assert result.taps.relay_volts.tolist() == pytest.approx(volts(result, "out"))
    assert not result.taps.in_band.any()
    assert result.summary["warnings"] == []


def test_a_long_cascade_ends_in_band_where_rounding_each_tap_would_not():
    relay = d.Relay(121, band_volts=0.9)
    stages = [
        (
            d.line(f"l{k}", f"b{k}", f"in{k}", km=2.3, **LINE),
            d.regulator(f"r{k}", f"in{k}", f"b{k + 1}", kv=KV, relay=relay),
        )
        for k in range(6)
    ]
    taps = bo.power_flow(
        d.network(d.source("s", "b0", kv=KV), stages, replace(LOAD, bus="b6"))
    ).taps
    assert taps.in_band.all()
    assert (taps.position != taps.continuous.round()).any()


def test_a_band_narrower_than_a_step_ends_on_the_nearest_position():
    result = bo.power_flow(feeder(regulator(d.Relay(122, band_volts=0.01)), LOAD))
    assert result.taps.position.tolist() == result.taps.continuous.round().tolist()
    assert "no whole position" in result.summary["warnings"][0]


@pytest.mark.parametrize("second_volts", [122, 122.6])
@pytest.mark.parametrize("taps", ["continuous", "integer"])
def test_regulators_in_parallel_move_together(second_volts, taps):
    pair = [regulator(d.Relay(v), f"r{k}", x_pct=1 + k) for k, v in enumerate((122, second_volts))]
    result = bo.power_flow(feeder(pair, LOAD), taps)
    assert result.taps.in_band.all()
    assert result.taps.position[:3].tolist() == pytest.approx(result.taps.position[3:], abs=0.1)


def test_parallel_regulators_whose_bands_do_not_overlap_run_apart():
    pair = [regulator(d.Relay(v), f"r{k}", x_pct=8) for k, v in enumerate((120, 124))]
    taps = bo.power_flow(feeder(pair, LOAD)).taps
    assert (taps.in_band | taps.at_limit).all()
    assert taps.position[3:].tolist() == [16] * 3
    assert (taps.position[:3] < 0).all()


def test_ideal_regulators_in_parallel_are_refused():
    pair = [regulator(d.Relay(122), name) for name in ("one", "two")]
    with pytest.raises(bo.EstimationError, match=r"undetermined.*transformer\.one"):
        bo.power_flow(feeder(pair, LOAD))


def test_regulators_inside_a_loop():
    result = bo.power_flow(DATA / "regulated_loop.json", "continuous")
    assert [*volts(result, "bus4"), *volts(result, "bus5")] == pytest.approx([121] * 6, abs=1e-6)
    assert bo.power_flow(DATA / "regulated_loop.json").taps.in_band.all()


@pytest.mark.parametrize("model", ["power", "impedance"])
@pytest.mark.parametrize("bus", ["in", "sibling"])
def test_a_target_upstream_cannot_be_met(model, bus):
    network = feeder(
        regulator(d.Relay(124, remote_bus=bus), position=2, ganged=True),
        d.line("branch", "in", "sibling", **LINE),
        d.load("x", "end", kw=1800, pf=0.9, model=model),
    )
    result = bo.power_flow(network)
    assert result.taps.position.tolist() == [2]
    assert "upstream of the regulator and cannot be met" in result.summary["warnings"][0]


def test_a_tap_with_no_relay_stays_and_is_named():
    result = bo.power_flow(feeder(regulator(None, position=5, ganged=True), LOAD))
    assert result.taps.position.tolist() == [5]
    assert result.taps.in_band.isna().all()
    assert "no set point, transformer.reg" in result.summary["warnings"][0]


def test_a_relay_and_a_generator_settle_together():
    held = d.generator("g", "end", kw=400, hold_pu=1.01, kvar_limits=(-3000, 3000))
    result = bo.power_flow(feeder(regulator(d.Relay(123)), LOAD, held))
    assert result.taps.in_band.all()
    assert volts(result, "end").mean() == pytest.approx(1.01 * 120)


def test_opendss_finds_nothing_to_move_at_our_positions():
    village = DATA / "village.dss"
    (position,) = bo.power_flow(village).taps.position
    moved = f"Edit Transformer.reg wdg=2 tap={1 + 0.00625 * position}"
    assert oracle.solve(village, moved).taps == {"transformer.reg": position}


@pytest.mark.parametrize("seed", range(5))
def test_a_control_rests_at_a_limit_only_while_its_error_pushes_it_there(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(8, 8))
    gain, error = root @ root.T + np.eye(8), 8 * rng.normal(size=8)
    step = bounded_step(gain, error, np.zeros(8), -np.ones(8), np.ones(8))
    left = error + gain @ step
    assert 0 < (np.abs(step) == 1).sum() < 8
    assert step == pytest.approx((step - left).clip(-1, 1), abs=1e-9)
