"""Speed and memory on the public feeders, as ratios measured in one run.

BCDSE_FEEDERS=... python benchmarks/public_feeders.py

The readings are the simulator's sparse placement, so loads are unmetered and allocation runs.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import opendssdirect as dss
from common import best_times, hardware, public_feeder

import bcdse_opt as bo

IEEE_8500, IEEE_342 = "8500-Node/Master-unbal.dss", "LVTestCaseNorthAmerican/Master.dss"
PLAIN = {"solver": "hachtel", "bad_data": "off", "uncertainty": False}


def opendss(master: Path) -> None:
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Command("set maxiterations=100 maxcontroliter=100")
    dss.Solution.Solve()
    assert dss.Solution.Converged()


def whole_process(script: str, *arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new Python process, on Linux."""
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))\n"
    start = perf_counter()
    said = subprocess.check_output([sys.executable, "-c", report + script, *map(str, arguments)])
    return perf_counter() - start, int(said.split(b"VmHWM:")[1].split()[0]) / 1e3


def against_opendss(master: Path, meters: Path, folder: Path) -> None:
    results = {}

    def estimate(solver: str) -> None:
        results[solver] = bo.estimate(master, meters, solver=solver)

    calls = {solver: lambda solver=solver: estimate(solver) for solver in ("ipopt", "hachtel")}
    seconds = best_times({"opendss": lambda: opendss(master), **calls}, 4)
    print(
        f"\nIEEE 8500, file to integer taps. OpenDSS reads and solves in {seconds['opendss']:.2f} s"
    )
    for solver, result in results.items():
        stages = ", ".join(f"{k} {v:.2f}" for k, v in result.summary["seconds"].items())
        ratio = seconds[solver] / seconds["opendss"]
        print(f"  {solver}: {seconds[solver]:.2f} s, {ratio:.1f} times OpenDSS ({stages})")

    commands = [f'redirect "{master}"', "set maxiterations=100 maxcontroliter=100", "solve"]
    script = f"import opendssdirect as dss; dss.Text.Commands({commands!r})"
    theirs = min(whole_process(script) for _ in range(3))[0]
    print(f"As new processes, imports and writing included. OpenDSS takes {theirs:.2f} s")
    for solver in results:
        command = (
            "from bcdse_opt.cli import main; main()",
            "estimate",
            master,
            meters,
            "--out",
            folder / "result",
        )
        time, memory = min(whole_process(*command, "--solver", solver) for _ in range(3))
        print(f"  {solver}: {time:.2f} s, {time / theirs:.1f} times OpenDSS, {memory:.0f} MB")


def main() -> None:
    print(hardware())
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    large, meshed = (bo.read_network(public_feeder(name)) for name in (IEEE_8500, IEEE_342))
    meters, meshed_meters = (bo.simulate(network, seed=1).meters for network in (large, meshed))
    calls = {
        "plain": lambda: bo.estimate(large, meters, **PLAIN),
        "analysed": lambda: bo.estimate(large, meters, solver="hachtel"),
        "meshed": lambda: bo.estimate(meshed, meshed_meters, **PLAIN),
    }
    seconds = best_times(calls, 6)
    plain, extra = seconds["plain"], seconds["analysed"] - seconds["plain"]
    print(f"\nHachtel on IEEE 8500: {plain:.3f} s")
    print(f"  uncertainty and bad data add {extra:.3f} s, {extra / plain:.2f} times that")
    print(f"  IEEE 342 takes {seconds['meshed']:.3f} s, {seconds['meshed'] / plain:.2f} times that")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dss.Basic.DataPath(name)
        meters.to_csv(folder / "meters.csv", index=False)
        against_opendss(public_feeder(IEEE_8500), folder / "meters.csv", folder)
        os.chdir(folder.parent)


if __name__ == "__main__":
    main()
