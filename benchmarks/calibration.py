"""What a calibration finds, what it costs against estimating the same history, and its memory.

BCDSE_FEEDERS=... python benchmarks/calibration.py [accuracy] [cost] [memory]
"""

import sys
import tempfile
import tracemalloc
from time import process_time

import numpy as np
from common import public_feeder

import bcdse_opt as bo
from bcdse_opt.io.meters.any_format import load_table
from bcdse_opt.studies.validate.scores import tally_findings
from bcdse_opt.threads import one_thread

WEEK, DAY = 168, 24
IEEE123, CKT5 = "123Bus/IEEE123Ties.dss", "ckt5/Master_ckt5.dss"


def simulated(master: str, hours: int, trouble: str, smart: float = 1.0):
    network = bo.read_network(public_feeder(master))
    case = {"trouble": trouble, "smart_meters": smart, "step_minutes": 60}
    return network, bo.simulate(network, snapshots=hours, seed=1, **case)


def accuracy() -> None:
    """A week is learnt from, and every third hour of the next day estimated."""
    print("smart meters | planted, found, false | RMS error, V; inside 95 %: before | after")
    for smart in (1.0, 0.3):
        network, made = simulated(IEEE123, WEEK + DAY, "all", smart)
        times = made.meters["time"].unique()
        week, day = (
            made.meters[made.meters["time"].isin(x)] for x in (times[:WEEK], times[WEEK::3])
        )
        learnt, cells = bo.calibrate(network, week), []
        planted = [x for x in made.truth.findings.itertuples() if x.kind != "impedance"]
        counts = tally_findings(planted, learnt.findings.query("kind != 'impedance'"))
        for calibration in (None, learnt):
            found = bo.estimate(network, day, solver="hachtel", calibration=calibration).voltages
            both = found.merge(made.truth.voltages, on=["time", "bus", "phase"]).query(
                "energised_y"
            )
            inside = (both["v_volts_x"] - both["v_volts_y"]).abs() <= 1.96 * both["sigma_volts_x"]
            rms = 120 * np.sqrt(np.mean((both["v_pu_x"] - both["v_pu_y"]) ** 2))
            cells.append(f"{rms:.3f}; {inside.mean():.0%}")
        print(f"| {smart:.0%} | {', '.join(map(str, counts.values()))} | {' | '.join(cells)} |")


def cost() -> None:
    """With no gross fault, since those slow an estimate far more than a calibration."""
    network, made = simulated(CKT5, WEEK, "loads,impedance,bias")
    table, seconds = load_table(made.meters), []
    with one_thread(), tempfile.TemporaryDirectory() as folder:
        for job in (
            lambda: bo.estimate_to_folder(network, table, f"{folder}/a", solver="hachtel"),
            lambda: bo.calibrate(network, table, folder=f"{folder}/b"),
        ):
            start = process_time()
            job()
            seconds.append(process_time() - start)
    print("a week of ckt5: estimate {:.0f} s, calibrate {:.0f} s".format(*seconds), end="")
    print(f", ratio {seconds[1] / seconds[0]:.2f}")


def memory() -> None:
    """The peak beyond the meter table itself, which takes some 40 bytes a reading."""
    network, made = simulated(IEEE123, 6 * WEEK, "loads,impedance,bias")
    times = made.meters["time"].unique()
    bo.calibrate(network, made.meters[made.meters["time"].isin(times[:DAY])])  # loads the kernels
    for weeks in (2, 6):
        table = load_table(made.meters[made.meters["time"].isin(times[: weeks * WEEK])])
        tracemalloc.start()
        bo.calibrate(network, table)
        print(f"{weeks} weeks of IEEE 123: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    for name in sys.argv[1:] or ("accuracy", "cost", "memory"):
        {"accuracy": accuracy, "cost": cost, "memory": memory}[name]()
