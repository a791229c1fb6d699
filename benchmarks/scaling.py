"""The first use after an install, many loads on one bus, and a million nodes.

    python benchmarks/scaling.py [first_use] [delta_loads] [million]

The last needs power-grid-model for its truth, and some 12 GB.
"""

import pickle
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from common import best_times, hardware, whole_process

import bcdse_opt as bo
from bcdse_opt import devices as d

DEMO = "from bcdse_opt.cli import main; main()"
ESTIMATE = """
import pickle, sys, time
import bcdse_opt as bo
network, meters = pickle.load(open(sys.argv[1], "rb"))
start = time.perf_counter()
result = bo.estimate(network, meters, solver="hachtel", **eval(sys.argv[2]))
open(sys.argv[1] + ".seconds", "w").write(str(time.perf_counter() - start))
"""


def first_use(work: Path) -> None:
    def demo(cache: str, **variables: str) -> float:
        variables["NUMBA_CACHE_DIR"] = str(work / cache)
        return whole_process(DEMO, "demo", "--out", work / "demo", **variables)[0]

    demo("files")  # brings the libraries from the disk
    turns = [(demo(k), demo(k), demo(k, NUMBA_DISABLE_JIT="1")) for k in "abc"]
    first, second, plain = map(min, zip(*turns, strict=True))
    print(f"demo with no kernel cached: {first:.2f} s, {first / second:.2f} times the second run")
    print(f"with NUMBA_DISABLE_JIT=1: {plain / second:.2f} times")


def delta_loads(work: Path) -> None:
    """Four buses of small three-phase loads, each with tight meters on every phase."""
    for count in (400, 1600, 6400):
        kw, calls = [(0.1 + j % 17 / 100) * 400 / count for j in range(count)], {}
        rows = [("v", "bus.0", phase, 1.03 * 400 / 3**0.5, 0.01) for phase in "abc"]
        rows += [
            (kind, f"load.{j}", phase, share * kw[j] / 3, 1e-4 * kw[j])
            for j in range(count)
            for kind, share in (("p", 1), ("q", 0.4))
            for phase in "abc"
        ]
        meters = pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])
        for way in ("delta", "wye"):
            network = d.network(
                d.source("grid", 0, kv=0.4, pu=1.03),
                [d.line(k, k - 1, k, z=0.3 + 0.1j, km=0.02) for k in range(1, 5)],
                [
                    d.load(j, 1 + j % 4, kw=p, kvar=0.4 * p, connection=way)
                    for j, p in enumerate(kw)
                ],
            )
            calls[way] = partial(bo.estimate, network, meters, solver="hachtel")
        delta, wye = best_times(calls, 3).values()
        print(f"{count} loads: delta {delta:.2f} s, wye {wye:.2f} s, {delta / wye:.1f} times")


def million(work: Path) -> None:
    from against_power_grid_model import PLAIN, make_case

    for nodes in (100_000, 1_000_000):
        case, file = make_case(nodes // 3, snapshots=1), work / "case"
        file.write_bytes(pickle.dumps((case.network, case.meters.drop(columns="time"))))
        del case
        for name, options in {"plain": PLAIN, "default options": {}}.items():
            memory = whole_process(ESTIMATE, file, options)[1]
            seconds = float(file.with_suffix(".seconds").read_text())
            print(f"{nodes:,} nodes, {name}: {seconds:.1f} s, {memory / 1e3:.1f} GB", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first_use, delta_loads, million)}
    print(hardware())
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
