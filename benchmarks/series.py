"""Time series: accuracy, smoothing, interruption, speed and memory.

    BCDSE_FEEDERS=/path/to/feeders python benchmarks/series.py [PART ...]

With no part named, all run; `memory` takes longest. Readings come from `bcdse_opt.simulate`, and
each ratio compares runs made one after the other. Needs the `dask` extra, and Linux.
"""

import argparse
import filecmp
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

# Before NumPy loads, so that one process means one core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import pandas as pd

import bcdse_opt as bo
from bcdse_opt.report.tables import TABLES

MASTERS = {"123": "123Bus/IEEE123Master.dss", "8500": "8500-Node/Master-unbal.dss"}
DAY, DAYS = 96, 3
NEAR = 2  # snapshots; a change that is found within so many of its time is not missed
PEAK_MEMORY = (
    "import atexit, bcdse_opt.cli;"
    "atexit.register(lambda: print(open('/proc/self/status').read()));"
    "bcdse_opt.cli.main()"
)


def agreement(work: Path) -> None:
    """A day of IEEE 123 against its truth, and in one process, two, and on Dask."""
    day = simulated("123", DAY)
    with cluster() as dask:
        ways = {"one": {}, "two": {"jobs": 2}, "dask": {"scheduler": dask.scheduler_address}}
        for solver in ("hachtel", "ipopt"):
            pu = {}
            for way, options in ways.items():
                bo.estimate_to_folder(
                    network("123"), day.meters, work / way, solver=solver, **options
                )
                pu[way] = bo.read_result(work / way).voltages["v_pu"]
            rms = 120 * np.sqrt(((pu["one"] - day.truth.voltages["v_pu"]) ** 2).mean())
            apart = max((pu["one"] - other).abs().max() for other in pu.values())
            show(f"{solver}: RMS error {rms:.3f} V on 120 V", "under 0.2", rms < 0.2)
            show(f"{solver}: the three ways differ by {apart:.1e} pu", "1e-5", apart <= 1e-5)


def smoothing(work: Path) -> None:
    """Days of IEEE 123: with four tap changes made by hand, and with its relays at work."""
    days = {
        "four changes": scripted_day,
        "relays, slow load": lambda seed: relay_day(seed, 10, 0),
        "relays, restless load and source": lambda seed: relay_day(seed, 55, 2.5),
    }
    for label, make_day in days.items():
        plain = smoothed = changes = 0
        missed = []
        for seed in range(1, DAYS + 1):
            meters, true, options = make_day(seed)
            each, found = (
                positions(
                    bo.estimate(network("123"), meters, solver="hachtel", smooth_taps=on, **options)
                )
                for on in (False, True)
            )
            plain += np.count_nonzero(each != true)
            smoothed += np.count_nonzero(found != true)
            changes += np.count_nonzero(np.diff(true, axis=0))
            missed += missed_changes(true, found)
        text = (
            f"{label}, {DAYS} days: wrong taps {plain} of {DAYS * true.size}, smoothed {smoothed}"
        )
        show(text, "half", 2 * smoothed <= plain)
        text = f"{label}: {len(missed)} of {changes} changes missed"
        show(
            text + (f", at positions held for {sorted(missed)}" if missed else ""), "0", not missed
        )


def relay_day(seed: int, load: float, source: float) -> tuple[pd.DataFrame, np.ndarray, dict]:
    spreads = {"load_spread_pct": load, "source_spread_pct": source}
    day = bo.simulate(network("123"), seed=seed, snapshots=DAY, **spreads)
    return day.meters, positions(day.truth), {}


def scripted_day(seed: int) -> tuple[pd.DataFrame, np.ndarray, dict]:
    """The regulators are in manual, and now and then one of them is moved by one step."""
    rng, feeder = np.random.default_rng(seed), network("123")
    taps = bo.power_flow(feeder, load_scale=0.7).taps.set_index("element")["position"]
    meters, true = [], []
    for first in range(0, DAY, 20):
        transformers = tuple(
            replace(t, taps=(replace(t.taps[0], position=taps.get(f"transformer.{t.name}", 0)),))
            for t in feeder.transformers
        )
        part = bo.simulate(
            replace(feeder, transformers=transformers),
            seed=seed * DAY + first,
            snapshots=min(20, DAY - first),
            start=pd.Timestamp("2026-01-05") + first * pd.Timedelta("15min"),
            taps="fixed",
            load_spread_pct=10,
            source_spread_pct=0,
        )
        meters.append(part.meters)
        true.append(positions(part.truth))
        taps[rng.choice(taps.index)] += rng.choice([-1, 1])
    return pd.concat(meters, ignore_index=True), np.vstack(true), {"set_points": False}


def interruption(work: Path) -> None:
    """A run that is killed and resumed, and a Dask worker that is killed, against no mishap."""
    day = simulated("123", DAY)
    feeder, meters = write_inputs(work, "123", day.meters)
    bo.estimate_to_folder(feeder, meters, work / "unbroken")

    with subprocess.Popen(command(feeder, meters, work / "resumed")) as run:
        await_parts(work, lambda: run.poll() is None)
        run.kill()
    kept = bo.estimate_to_folder(feeder, meters, work / "resumed")["resumed_count"]
    same = same_tables(work / "unbroken", work / "resumed")
    show(f"killed after {kept} of {DAY} snapshots and resumed", "equal files", kept and same)

    with cluster() as dask, dask.get_client() as client, ThreadPoolExecutor(1) as thread:
        victim = min(client.run(os.getpid).values())
        options = {"scheduler": dask.scheduler_address}
        job = thread.submit(bo.estimate_to_folder, feeder, meters, work / "dask", **options)
        await_parts(work, lambda: not job.done())
        os.kill(victim, 9)
        lost = job.result()["failed_count"]
    same = same_tables(work / "unbroken", work / "dask")
    show(f"a Dask worker killed: {lost} snapshots lost", "equal files", same)


def further(work: Path) -> None:
    """What a snapshot of IEEE 8500 costs once the set-up is there, and so what a fleet needs."""
    for solver in ("ipopt", "hachtel"):
        bo.estimate(network("123"), simulated("123", 2).meters, solver=solver)  # loads the code
        entries = bo.estimate(network("8500"), simulated("8500", 5).meters, solver=solver).summary
        first, *rest = (sum(entry["seconds"].values()) for entry in entries["snapshots"])
        later = float(np.mean(rest))
        text = f"{solver}: first {first:.2f} s, further {later:.2f} s, ratio {later / first:.2f}"
        show(text, "0.5" if solver == "ipopt" else "", later <= first / 2)
        show(
            f"{solver}, extrapolated: 1,000 such feeders every 15 minutes need "
            f"{1000 * first / 900:.1f} cores from cold and {1000 * later / 900:.1f} in a series, "
            "without reading and writing"
        )


def throughput(work: Path) -> None:
    """The whole command with IPOPT on four days of IEEE 123, start-up and writing included."""
    count = 4 * DAY
    feeder, meters = write_inputs(work, "123", simulated("123", count).meters)
    rates = []
    for jobs in ("1", "2"):
        start = time.perf_counter()
        run = command(feeder, meters, work / jobs, "--jobs", jobs)
        subprocess.run(run, check=True, capture_output=True)
        rates.append(count / (time.perf_counter() - start))
    ratio = rates[1] / rates[0]
    text = f"{rates[0]:.1f} snapshots a second in one process, {rates[1]:.1f} in two: {ratio:.2f}"
    show(text, "1.6", ratio >= 1.6)


def memory(work: Path) -> None:
    """The command's peak memory with Hachtel on IEEE 123. One day's readings are repeated."""
    day, peaks = simulated("123", DAY).meters, []
    rows = len(day) // DAY
    bo.estimate(network("123"), day[:rows], solver="hachtel")  # or the first run would compile
    for count in (1_000, 10_000):
        times = pd.date_range("2026-01-05", periods=count, freq="15min")
        long = day.take(np.arange(count * rows) % len(day)).assign(time=times.repeat(rows))
        run = command(*write_inputs(work, "123", long), work / "out", "--solver", "hachtel")
        run[1:3] = ["-c", PEAK_MEMORY]
        said = subprocess.run(run, check=True, capture_output=True, text=True).stdout
        peaks.append(int(said.split("VmHWM:")[1].split()[0]) / 1024)
    ratio = peaks[1] / peaks[0]
    text = f"{peaks[0]:.0f} MB at 1,000 snapshots, {peaks[1]:.0f} MB at 10,000: {ratio:.2f}"
    show(text, "1.2", ratio <= 1.2)


@cache
def network(name: str) -> bo.Network:
    return bo.read_network(Path(os.environ["BCDSE_FEEDERS"], MASTERS[name]))


@cache
def simulated(name: str, snapshots: int):
    return bo.simulate(network(name), seed=1, snapshots=snapshots)


def cluster():
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def write_inputs(work: Path, name: str, meters: pd.DataFrame) -> tuple[Path, Path]:
    bo.write_network(network(name), work / "feeder.json")
    meters.to_csv(work / "meters.csv", index=False)
    return work / "feeder.json", work / "meters.csv"


def command(feeder: Path, meters: Path, out: Path, *flags: str) -> list:
    return [sys.executable, "-m", "bcdse_opt", "estimate", feeder, meters, "--out", out, *flags]


def await_parts(work: Path, running, count: int = 3) -> None:
    while len(list(work.glob(".*/*/*.zip"))) < count:
        if not running():
            raise SystemExit("the run ended before it could be interrupted")
        time.sleep(0.02)


def same_tables(a: Path, b: Path) -> bool:
    return all(filecmp.cmp(a / f"{name}.csv", b / f"{name}.csv", shallow=False) for name in TABLES)


def positions(result: bo.Result) -> np.ndarray:
    return result.taps.pivot(index="time", columns="element", values="position").to_numpy()


def missed_changes(true: np.ndarray, found: np.ndarray) -> list[int]:
    """For each, how many snapshots the briefer of the positions before and after it lasted."""
    moved, seen = (np.sign(np.diff(x, axis=0)) for x in (true, found))
    return [
        int(np.sort(np.abs(np.r_[-1, np.flatnonzero(moved[:, tap]), len(moved)] - k))[1])
        for k, tap in np.argwhere(moved)
        if moved[k, tap] not in seen[max(k - NEAR, 0) : k + NEAR + 1, tap]
    ]


def show(text: str, target: str = "", met: object = True) -> None:
    verdict = f"  [target {target}: {'met' if met else 'MISSED'}]" if target else ""
    print(f"  {text}{verdict}", flush=True)


def main() -> None:
    parts = {
        f.__name__: f for f in (agreement, smoothing, interruption, further, throughput, memory)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}")
    if "BCDSE_FEEDERS" not in os.environ:
        parser.error("BCDSE_FEEDERS must name the folder of public feeders")
    for name in chosen:
        print(f"{name}: {parts[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as work:
            parts[name](Path(work))


if __name__ == "__main__":
    main()
