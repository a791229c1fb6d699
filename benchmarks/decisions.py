"""`risk` and `tune` against Monte Carlo in OpenDSS, on public feeders with PV added.

python benchmarks/decisions.py [SEED]
"""

import sys
import tempfile
from pathlib import Path
from time import process_time

from common import hardware, public_feeder

import bcdse_opt as bo

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from opendss_samples import draw, gaps, least_fixed_factor, with_pv

SAMPLES = 2000
IEEE_123, CKT5 = "123Bus/IEEE123Master.dss", "ckt5/Master_ckt5.dss"
# Master file, PV systems, their total kVA, and changes to the feeder.
RISK_CASES = {"IEEE 123": (IEEE_123, 8, 4000), "ckt5": (CKT5, 12, 9000)}
LIGHT = ("BatchEdit Line..* normamps=1000", "Set LoadMult=0.5")
TUNE_CASES = {
    "IEEE 123, taps fixed": ("fixed", IEEE_123, 8, 5000, *LIGHT),
    "IEEE 123": ("band", IEEE_123, 8, 5000, *LIGHT),
    "ckt5": ("band", CKT5, 12, 9000, "Vsource.source.pu=1.03", "Set LoadMult=0.4"),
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


def compare_tuning(folder, seed):
    print(
        "| Feeder | Overvoltage before | After | Undervoltage | kvar | Fixed factor's | Seconds |"
    )
    for name, (regulators, master, count, kva, *more) in TUNE_CASES.items():
        path = with_pv(public_feeder(master), folder / "feeder.dss", count, kva, seed, *more)
        tuned, seconds = timed(bo.tune, bo.read_network(path), regulators=regulators)
        tuned.save(folder / "tuned")
        fresh = {"count": SAMPLES, "seed": seed + 1, "regulators": regulators}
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
        for compare in (compare_risk, compare_tuning):
            compare(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1)
