"""The estimator's accuracy on the public feeders, from the simulator's sparse meters.

BCDSE_FEEDERS=... python benchmarks/accuracy.py [ipopt|hachtel]

Each run draws new loads, source voltage and noise. It is then estimated again with three gross
errors: two voltmeters at 1.06 and 0.92 of their value, and the largest branch P reversed.
"""

import sys

import numpy as np
import pandas as pd
from common import public_feeder

import bcdse_opt as bo

FEEDERS = {
    "IEEE 13": ("13Bus/IEEE13Nodeckt.dss", 20),
    "IEEE 34": ("34Bus/ieee34Mod1.dss", 20),
    "IEEE 37": ("37Bus/ieee37.dss", 20),
    "IEEE 123": ("123Bus/IEEE123Master.dss", 20),
    "IEEE 8500": ("8500-Node/Master-unbal.dss", 5),
}


def spoil(meters: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, set[str]]:
    bad = meters.copy()
    rows = list(rng.choice(meters.index[meters.kind == "v"], 2, replace=False))
    bad.loc[rows, "value"] *= [1.06, 0.92]
    flows = meters.value[(meters.kind == "p") & meters.element.str.match("line|transformer")]
    if len(flows):
        rows.append(flows.abs().idxmax())
        bad.loc[rows[-1], "value"] *= -1
    return bad, set(meters.id[rows])


def one_run(network: bo.Network, seed: int, solver: str) -> dict[str, float]:
    simulation = bo.simulate(network, seed=seed, load_scale=0.75)
    meters, truth = simulation.meters, simulation.truth
    result = bo.estimate(network, meters, solver=solver)
    nearest = bo.estimate(network, meters, solver=solver, rounding="nearest", uncertainty=False)
    found = result.voltages[result.voltages.energised]
    error = (found.v_volts - truth.voltages.v_volts[found.index]).abs()
    base = found.v_volts / found.v_pu
    bad, spoiled = spoil(meters, np.random.default_rng(seed))
    residuals = bo.estimate(network, bad, solver=solver, uncertainty=False).residuals
    rejected = set(residuals.query("origin == 'meter' and status == 'rejected'").id)
    return {
        "error": (120 * error / base)[base > 1000].max(),
        "covered": (error <= 1.96 * found.sigma_volts).mean(),
        "taps": len(truth.taps),
        "joint": (result.taps.position == truth.taps.position).sum(),
        "nearest": (nearest.taps.position == truth.taps.position).sum(),
        "alarms": result.summary["objective"] > result.summary["chi2_threshold"],
        "spoiled": len(spoiled),
        "found": len(spoiled & rejected),
        "wronged": len(rejected - spoiled),
    }


if __name__ == "__main__":
    solver = sys.argv[1] if len(sys.argv) > 1 else "hachtel"
    print(
        "feeder | runs | primary error, V: median, worst | inside 95 % | taps: all, joint, nearest"
    )
    print("  | chi-square alarms | gross errors: all, found | good meters rejected")
    for name, (master, count) in FEEDERS.items():
        network = bo.read_network(public_feeder(master))
        runs = pd.DataFrame([one_run(network, seed, solver) for seed in range(count)])
        n = runs.sum().astype(int)
        print(
            f"| {name} | {count} | {runs.error.median():.2f}, {runs.error.max():.2f} "
            f"| {100 * runs.covered.mean():.1f} % | {n.taps}, {n.joint}, {n.nearest} | {n.alarms} "
            f"| {n.spoiled}, {n.found} | {n.wronged} |"
        )
