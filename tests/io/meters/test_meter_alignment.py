"""Snapshots from skewed stamps, several files, a grid, and states logged on change."""

import numpy as np
import oracle
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt.wording import Z95

START = pd.Timestamp("2026-01-05")
FEEDER = """
new circuit.c basekv=12.47 bus1=s
new line.head bus1=s bus2=m length=2 units=km
new line.west bus1=m bus2=w length=9 units=km
new line.east bus1=m bus2=e length=9 units=km
new line.tie bus1=w bus2=e length=1 units=km enabled=no
new load.w bus1=w kv=12.47 kw=1500 pf=0.9 vminpu=0.7
new load.e bus1=e kv=12.47 kw=1500 pf=0.9 vminpu=0.7
"""


def log(*readings):
    """From (seconds, kind, element, value)."""
    frame = pd.DataFrame(readings, columns=["time", "kind", "element", "value"])
    return frame.assign(time=START + pd.to_timedelta(frame.time, "s"), sigma=1.0)


def seconds(meters):
    return (pd.to_datetime(meters.time, format="ISO8601") - START).dt.total_seconds().tolist()


@pytest.mark.parametrize(
    ("period", "low", "high"), [(60, 0, 3), (60, -5, 5), (60, 0, 40), (900, 0, 20), (10, 0, 2)]
)
@pytest.mark.parametrize("wide", [False, True])
def test_tags_stamped_seconds_apart_are_one_snapshot(period, low, high, wide):
    skew = np.random.default_rng(0).uniform(low, high, (20, 8)).round(3)
    table = log(*[(k * period + skew[k, m], "p", f"l{m}", k) for k, m in np.ndindex(skew.shape)])
    tags = table[:8].assign(tag=table.element[:8]).drop(columns=["time", "value"])
    export = table.pivot(index="time", columns="element", values="value")
    meters = bo.read_measurements(export, tags=tags) if wide else bo.read_measurements(table)
    assert seconds(meters) == (meters.value * period).tolist()
    assert (len(meters), set(meters.sigma)) == (160, {1.0})


def test_a_file_that_begins_in_the_middle_of_a_scan():
    table = log(*[(60 * k + 4 * m, "p", f"l{m}", k) for k in range(4) for m in range(4)][2:])
    meters = bo.read_measurements(table)
    assert meters.groupby("time").value.agg(set).tolist() == [{0}, {1}, {2}, {3}]


@pytest.mark.parametrize("numbered", [False, True])
def test_whole_scans_stay_apart_however_close(numbered):
    table = log(*[(t, "p", name, t) for t in (0, 0.02, 5, 900, 1800) for name in "ab"])
    meters = bo.read_measurements(table.assign(id=range(10)) if numbered else table)
    assert seconds(meters) == meters.value.tolist() == table.value.tolist()


def test_an_old_reading_counts_for_less_and_then_for_nothing():
    table = log(*[(60 * k, "v", "b", 230) for k in range(41)], (0, "p", "a", 500))
    meters = bo.read_measurements(table, every="5min")
    assert seconds(meters.query("kind == 'v'")) == list(range(0, 2401, 300))
    old = meters.query("kind == 'p'")
    assert seconds(old) == [0, 300, 600]
    assert 1 == old.sigma.iloc[0] < 20 < old.sigma.iloc[1] < old.sigma.iloc[2]


def test_a_grid_keeps_its_zone_across_a_change_of_the_clocks():
    times = pd.date_range("2026-10-25 00:00", periods=13, freq="20min", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times, "kind": "p", "element": "a", "value": range(13)})
    meters = bo.read_measurements(table, every="1h")
    assert meters.time.tolist() == [time.isoformat() for time in times[::3]]
    assert meters.value.tolist() == [0, 3, 6, 9, 12]


def test_states_and_taps_hold_until_they_change():
    scans = [(900 * k, "v", "b", 230) for k in range(5)]
    events = [(0, "status", "s", 1), (1000, "status", "s", 0), (2700, "status", "s", None)]
    meters = bo.read_measurements(log(*scans, *events, (-50, "tap", "t", 3), (2700, "tap", "t", 4)))
    values = meters.pivot(index="time", columns="kind", values="value")
    assert values.status.tolist() == [1, 1, 0, 0, 0]
    assert values.tap.tolist() == [3, 3, 3, 4, 4]


@pytest.mark.parametrize("logged", [0, -50])
def test_a_held_state_is_no_report(logged):
    scans = [(900 * k, "v", "b", value) for k, value in enumerate([230, None, 230])]
    meters = bo.read_measurements(log(*scans, (logged, "status", "s", 1)))
    assert meters.groupby("time").value.count().tolist() == [2, 0, 2]


def test_a_polled_tap_that_drops_out_is_not_held():
    scans = [(900 * k, "v", "b", 230) for k in range(5)]
    meters = bo.read_measurements(log(*scans, *[(900 * k, "tap", "t", 3) for k in range(4)]))
    assert (meters.kind == "tap").sum() == 4


def test_an_id_is_one_meter_in_consecutive_files_and_two_in_parallel_ones():
    first, second = (log(*[(3600 * k, "v", "b", k) for k in ks]) for ks in ((0, 1), (1, 2)))
    meters = bo.read_measurements([first, second])
    assert (meters.value.tolist(), set(meters.id)) == ([0, 1, 2], {"b:v"})
    assert bo.read_measurements([first, first]).id.tolist() == ["b:v", "b:v#2"] * 2


@pytest.mark.parametrize("meter", ["M7", "load.a"])
def test_one_tag_table_serves_the_files_that_need_it(read, meter):
    ami = f"Interval End,meter,value,unit\n2026-01-05 00:15,{meter},2,kWh\n"
    tags = "tag,element,unit\nVA,bus.b,kV\nM7,load.a,\n"
    meters = read("time,VA\n2026-01-05 00:15,2.4\n", ami, tags=tags, interval="15min")
    assert dict(zip(meters.element, meters.value, strict=True)) == {"bus.b": 2400, "load.a": 8}


def test_messages_name_the_right_one_of_several_files(read, tmp_path):
    good = "time,kind,element,phase,value\n2026-01-05 00:00,v,bus.s,a,7200\n"
    read(good, good + "2026-01-05 00:00,v,bus.lost,a,1\n")
    files = [tmp_path / "first.csv", tmp_path / "second.csv"]
    with pytest.raises(bo.InputError, match=r"^\S*second\.csv, row 3: .*bus\.lost"):
        bo.estimate(oracle.write(tmp_path, FEEDER), files, solver="hachtel")
    with pytest.raises(bo.InputError, match=r"first\.csv has times without a zone.*--timezone"):
        read(good, good.replace("00:00", "00:00Z"))
    with pytest.raises(bo.InputError, match="with its unit"):
        read(good, every="15")


def test_hourly_registers_improve_on_scada_alone(tmp_path):
    rng, scada, truth = np.random.default_rng(3), [], {}
    kw = np.outer(np.linspace(0.8, 1.1, 18), [2300, 600]) * rng.normal(1, 0.03, (18, 2))
    for k, (west, east) in enumerate(kw):
        edits = [f"load.w.kw={west}", f"load.e.kw={east}", *["enable line.tie"] * (k >= 14)]
        solved, time = oracle.solve(FEEDER, *edits), START + pd.Timedelta(minutes=10 * k)
        head = solved.meters(flows=[("line.head", 1)], accuracy=2e-3)
        head = head[head.element.isin(["bus.s", "line.head"])].drop(columns="id")
        skew = pd.to_timedelta(rng.integers(0, 5, len(head)), "s")
        scada.append(head.assign(time=time + skew, value=rng.normal(head.value, head.sigma)))
        truth |= {(time.isoformat(), b, "-abc"[n]): abs(v) for (b, n), v in solved.voltages.items()}
    scada.append(log((60 * 137, "status", "line.tie", 1)))
    counts = (99000 + np.r_[[[0, 0]], kw.cumsum(axis=0) / 6][::6]) % 1e5
    registers = log(
        *[(3600 * h, "kwh", f"load.{'we'[m]}", x) for (h, m), x in np.ndenumerate(counts)]
    )
    registers = registers.assign(mode="register")

    errors, feeder = [], bo.read_network(oracle.write(tmp_path, FEEDER))
    for tables in ([pd.concat(scada)], [pd.concat(scada), registers]):
        found = bo.estimate(feeder, tables, solver="hachtel").voltages
        miss = (
            found.v_volts - [truth[tuple(x)] for x in found[["time", "bus", "phase"]].values]
        ).abs()
        errors.append(miss.mean())
    assert found.time.nunique() == 18
    assert (miss <= Z95 * found.sigma_volts).mean() >= 0.9
    assert errors[1] < errors[0] / 2
