"""`state.dss`, `risk` and `tune` against OpenDSS, on the public feeders.

python benchmarks/decisions.py [SEED]
"""

import sys
import tempfile
from pathlib import Path
from time import process_time

from common import hardware, public_feeder

import bcdse_opt as bo

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import MASTERS
from opendss_samples import draw, gap_of_state, gaps, least_fixed_factor, with_pv

SAMPLES = 2000
IEEE_123, CKT5 = "123Bus/IEEE123Master.dss", "ckt5/Master_ckt5.dss"
# Master file, PV systems, their total kVA, and changes to the feeder.
RISK_CASES = {"IEEE 123": (IEEE_123, 8, 4000), "ckt5": (CKT5, 12, 9000)}
# Light load and strong lines, so that voltage is what limits the PV.
LIGHT = ("BatchEdit Line..* normamps=1000", "BatchEdit Capacitor..* enabled=no")
HALF, HIGH = "Set LoadMult=0.5", "Vsource.source.pu=1.04"
NO_RELAYS, HIGH_RELAYS = "BatchEdit RegControl..* enabled=no", "BatchEdit RegControl..* vreg=124.5"
TUNE_CASES = {
    "IEEE 123, laws alone": (IEEE_123, 8, 6000, *LIGHT, HALF, NO_RELAYS, HIGH),
    "IEEE 123, with set points": (IEEE_123, 8, 6000, *LIGHT, HALF, HIGH_RELAYS),
    "ckt5, laws alone": (CKT5, 12, 12000, *LIGHT, "Set LoadMult=0.2", HIGH),
}


def timed(call, *arguments, **keywords):
    start = process_time()
    return call(*arguments, **keywords), process_time() - start


def compare_risk(folder, seed):
    print("| Feeder | Mean, pu | Sigma | Probability, points | Time against OpenDSS |")
    for name, (master, count, kva) in RISK_CASES.items():
        path = with_pv(public_feeder(master), folder / "feeder.dss", count, kva, seed)
        network = bo.read_network(path)
        bo.risk(network)  # loads the compiled kernels
        risk, seconds = timed(bo.risk, network)
        samples = draw(path, count=SAMPLES, seed=seed)
        gap = gaps(risk, samples)
        print(
            f"| {name} | {gap['mean']:.4f} | {gap['sigma']:.1%} | {100 * gap['probability']:.1f} "
            f"| 1/{samples.seconds / seconds:.0f} |"
        )


def compare_states(folder, seed):
    print("| Feeder | OpenDSS with state.dss against the estimate, pu |")
    for master in (*MASTERS, "123Bus/IEEE123Ties.dss", "Iowa240/Master.dss"):
        network = bo.read_network(public_feeder(master))
        result = bo.estimate(network, bo.simulate(network, seed=seed).meters, solver="hachtel")
        gap = gap_of_state(result, public_feeder(master), folder)[0]
        print(f"| {master} | {gap:.0e} |", flush=True)


def compare_tuning(folder, seed):
    print(
        "| Feeder | Overvoltage before | After | Undervoltage | kvar | Fixed factor's | Seconds |"
    )
    for name, (master, count, kva, *more) in TUNE_CASES.items():
        path = with_pv(public_feeder(master), folder / "feeder.dss", count, kva, seed, *more)
        tuned, seconds = timed(bo.tune, bo.read_network(path))
        tuned.save(folder / "tuned")
        fresh = {"count": SAMPLES, "seed": seed + 1}
        before = draw(path, **fresh)
        after = draw(path, f'Redirect "{folder}/tuned/settings.dss"', **fresh)
        pf, rival = least_fixed_factor(path, **fresh | {"count": SAMPLES // 4})
        print(
            f"| {name} | {before.worst()[1]:.1%} | {after.worst()[1]:.1%} | {after.worst()[0]:.1%} "
            f"| {after.effort:.0f} | {f'{rival.effort:.0f} at {pf:.3f}' if rival else 'none does'} "
            f"| {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        for compare in (compare_states, compare_risk, compare_tuning):
            compare(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1)
