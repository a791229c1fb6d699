"""Utility exports: how fast each layout is read, and what hourly registers add to SCADA.

python benchmarks/exports.py speed     a million readings in each layout, against the plain one
python benchmarks/exports.py day       a day on IEEE 123, simulated by OpenDSS
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import opendssdirect as dss
import pandas as pd
from common import best_times, hardware, public_feeder

import bcdse_opt as bo
from bcdse_opt.wording import Z95

START = pd.Timestamp("2026-07-06")
MINUTES = 1440


def layouts(folder: Path, meters: int = 500, days: int = 21) -> dict[str, partial]:
    """The same number of values in each layout, with the call that reads it."""
    rng, steps = np.random.default_rng(0), 96 * days
    times = pd.date_range(START, periods=steps, freq="15min")
    kwh = rng.gamma(2, 0.2, (steps, meters)).round(3)
    names = np.array([f"load.l{k}" for k in range(meters)])
    plain = pd.DataFrame({"time": times.repeat(meters), "kind": "p"})
    plain = plain.assign(element=np.tile(names, steps), value=kwh.ravel())
    half = np.tile(names[: meters // 2].repeat(2), steps)

    def halves(one: str, other: str) -> np.ndarray:
        return np.tile([one, other], len(plain) // 2)

    clocks = [f"{k // 4:02}:{k % 4 * 15:02}" for k in range(1, 97)]
    by_day = pd.DataFrame(kwh.T.reshape(-1, 96), columns=clocks)
    by_day = by_day.assign(
        element=names.repeat(days), date=np.tile(times[::96], meters), unit="kWh"
    )
    by_channel = plain[::2].drop(columns=["kind", "value"]).assign(element=half[::2])
    registers = plain.assign(
        kind="kwh register", value=(kwh.cumsum(axis=0) % 1000).round(3).ravel()
    )
    late = pd.to_timedelta(rng.integers(0, 9, len(plain)), "s")
    tables = {
        "plain": [plain],
        "interval energy": [plain.assign(unit="kWh")],
        "delivered and received": [plain.assign(kind=halves("kwh del", "kwh rec"), element=half)],
        "registers": [registers],
        "a row for each day": [by_day],
        "a column for each channel": [
            by_channel.assign(kWh=kwh.ravel()[::2], kvarh=kwh.ravel()[1::2])
        ],
        "multipliers": [plain.assign(multiplier=40)],
        "phasors in parts": [plain.assign(kind=halves("i_re", "i_im"), element=half)],
        "skewed stamps": [plain.assign(time=plain.time + late)],
        "two files": [plain[::2], registers[1::2]],
    }
    calls = {}
    for k, (name, parts) in enumerate(tables.items()):
        paths = [folder / f"{k}-{j}.csv" for j in range(len(parts))]
        for part, path in zip(parts, paths, strict=True):
            part.to_csv(path, index=False)
        calls[name] = partial(bo.read_measurements, paths)
    return calls


def speed(folder: Path) -> None:
    best = best_times(layouts(folder), repeats=3)
    print(f"1,008,000 readings; the plain layout takes {best['plain']:.2f} s")
    for name, seconds in best.items():
        print(f"  {name:28}{seconds / best['plain']:5.2f} times")


def simulate_day(feeder: Path, folder: Path) -> pd.Series:
    """Write scada.csv and registers.csv, and return the true volts by time, bus and phase."""
    rng = np.random.default_rng(1)
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{feeder}"')
    dss.Text.Command("set mode=snapshot maxcontroliter=100 tolerance=1e-8")
    loads = dss.Loads.AllNames()
    nominal = np.array([(dss.Loads.kW(), dss.Loads.kvar()) for _ in dss.Loads])
    own, peak = rng.lognormal(0, 0.3, len(loads)), rng.normal(17, 2.5, len(loads))
    wander, count = rng.normal(size=len(loads)), rng.uniform(9e4, 1e5, (len(loads), 2))
    gain = 1 + rng.normal(0, 0.01 / 3, (len(loads), 1))
    scada, registers, truth, states = [], [], {}, {}
    for minute in range(MINUTES + 1):
        time = START + pd.Timedelta(minutes=minute)
        for k, name in enumerate(loads) if minute % 60 == 0 else ():
            for kind, reading in zip(("kwh", "kvarh"), count[k] % 1e5, strict=True):
                registers.append((time, f"{kind} register", f"load.{name}", round(reading, 2), 1))
        if minute == MINUTES:
            break
        wander = 0.97 * wander + np.sqrt(1 - 0.97**2) * rng.normal(size=len(loads))
        level = own * (0.6 + 0.3 * np.cos((minute / 60 - peak) * np.pi / 12)) * (1 + 0.1 * wander)
        for k, _ in enumerate(dss.Loads):
            dss.Loads.kW(nominal[k, 0] * level[k])
            dss.Loads.kvar(nominal[k, 1] * level[k])
        bank_is_on = 7 * 60 + 13 <= minute < 22 * 60 + 41
        dss.Text.Command(f"capacitor.c83.states=[{int(bank_is_on)}]")
        dss.Solution.Solve()
        count += gain * np.array([dss.CktElement.TotalPowers()[:2] for _ in dss.Loads]) / 60
        for node, volts in zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True):
            bus, _, number = node.partition(".")
            truth[time.isoformat(), bus, "abc"[int(number) - 1]] = volts

        dss.Circuit.SetActiveElement("line.l115")
        flows, volts = dss.CktElement.Powers(), dss.CktElement.VoltagesMagAng()
        for k, phase in enumerate("abc"):
            size = np.hypot(flows[2 * k], flows[2 * k + 1])
            for kind, value, sigma in (
                ("v", volts[2 * k], volts[2 * k] * 0.003 / 3),
                ("p", flows[2 * k], size * 0.02 / 3),
                ("q", flows[2 * k + 1], size * 0.02 / 3),
            ):
                stamp = time + pd.Timedelta(seconds=int(rng.integers(0, 9)))
                scada.append((stamp, kind, "line.l115", phase, rng.normal(value, sigma), sigma))
        now = {("status", "capacitor.c83"): int(bank_is_on)}
        for _ in dss.RegControls:
            now["tap", f"transformer.{dss.RegControls.Transformer()}"] = dss.RegControls.TapNumber()
        changed = {key: value for key, value in now.items() if states.get(key) != value}
        scada += [(time + pd.Timedelta(seconds=2), *key, "", x, None) for key, x in changed.items()]
        states = now
    for name, rows, columns in (
        ("scada", scada, "time kind element phase value sigma"),
        ("registers", registers, "time kind element value error_pct"),
    ):
        pd.DataFrame(rows, columns=columns.split()).to_csv(folder / f"{name}.csv", index=False)
    return pd.Series(truth)


def day(folder: Path) -> None:
    feeder = public_feeder("123Bus/IEEE123Master.dss")
    truth = simulate_day(feeder, folder)
    for files in (["scada.csv"], ["scada.csv", "registers.csv"]):
        result = bo.estimate(feeder, [folder / name for name in files], solver="hachtel")
        found = result.voltages.set_index(["time", "bus", "phase"])
        miss = (found.v_volts - truth.reindex(found.index).to_numpy()).abs()
        inside, error = miss <= Z95 * found.sigma_volts, 120 * miss * found.v_pu / found.v_volts
        print(
            f"{' + '.join(files):28}{result.summary['snapshot_count']:,} snapshots, "
            f"{result.summary['failed_count']} failed; {inside.mean():.1%} inside the 95 % "
            f"interval; rms error {np.sqrt((error**2).mean()):.3f} V on 120 V"
        )


if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("speed", "day"):
            {"speed": speed, "day": day}[part](Path(scratch))
