"""Speed and memory on the public feeders, as ratios measured in one run.

BCDSE_FEEDERS=... python benchmarks/public_feeders.py

The readings are the simulator's sparse placement, so loads are unmetered and allocation runs.
"""

import os
import tempfile
from pathlib import Path

import opendssdirect as dss
from common import best_times, hardware, public_feeder, whole_process

import bcdse_opt as bo

IEEE_8500, IEEE_342 = "8500-Node/Master-unbal.dss", "LVTestCaseNorthAmerican/Master.dss"
PLAIN = {"solver": "hachtel", "bad_data": "off", "uncertainty": False}
WAYS = {"ipopt": {}, "ipopt, trusting": {"records": "trust"}, "hachtel": {"solver": "hachtel"}}
DAY, SEEDS = 96, (1, 2, 3)


def opendss(master: Path) -> None:
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Command("set maxiterations=100 maxcontroliter=100")
    dss.Solution.Solve()
    assert dss.Solution.Converged()


def against_opendss(master: Path, meters: Path, folder: Path) -> None:
    results = {}

    def estimate(way: str) -> None:
        results[way] = bo.estimate(master, meters, **WAYS[way])

    calls = {way: lambda way=way: estimate(way) for way in WAYS}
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
    for solver in ("ipopt", "hachtel"):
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


def further(master: Path, network: bo.Network) -> None:
    """A day, against OpenDSS re-solving with its controls as the load level jumps."""
    meters = bo.simulate(network, seed=1, snapshots=DAY).meters
    opendss(master)
    dss.Text.Command("set tolerance=1e-6")

    def resolve() -> None:
        for k in range(DAY):
            dss.Solution.LoadMult((0.6, 0.9)[k % 2])
            dss.Solution.Solve()
            assert dss.Solution.Converged()

    first = meters[meters["time"] == meters["time"].iloc[0]]
    calls = {"opendss": resolve, "first": lambda: bo.estimate(network, first, solver="hachtel")}
    calls["day"] = lambda: bo.estimate(network, meters, solver="hachtel")
    seconds = best_times(calls, 1)
    ours, theirs = (seconds["day"] - seconds["first"]) / (DAY - 1), seconds["opendss"] / DAY
    print(f"\nA further snapshot: {ours:.2f} s, {ours / theirs:.1f} times OpenDSS's {theirs:.3f} s")


def wrong_records(network: bo.Network) -> None:
    print("\nHalf the customers with smart meters, and the records wrong or true")
    for seed in SEEDS:
        calls = {}
        for trouble in ("loads,impedance,solar,bias,phase", "loads"):
            meters = bo.simulate(network, seed=seed, trouble=trouble, smart_meters=0.5).meters
            calls[trouble] = lambda meters=meters: bo.estimate(network, meters, solver="hachtel")
        wrong, true = best_times(calls, 2).values()
        print(f"  seed {seed}: {wrong:.1f} s against {true:.1f} s, {wrong / true:.1f} times")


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
        further(public_feeder(IEEE_8500), large)
        os.chdir(folder.parent)
    wrong_records(large)


if __name__ == "__main__":
    main()
