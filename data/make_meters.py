"""Write this folder's meter tables: `python data/make_meters.py`."""

from pathlib import Path

import pandas as pd

import bcdse_opt as bo

HERE = Path(__file__).parent
SEED = 1
THESIS_PCT = {"v": 1, "i": 5, "p": 5, "q": 5}  # Houari (2014), section 9.1

# The kinds read at each place, on all three phases.
THESIS_METERS = {
    "three_lines.json": {"vsource.source": "pq", "line.l2": "i", "bus.bus3": "v"},
    "regulated_loop.json": {"vsource.source": "pq", "line.l4": "i", "bus.bus3": "v"},
    "overstated_branch.json": {
        "vsource.source": "pq",
        **{f"bus.{bus}": "v" for bus in ("head", "town4", "branch2", "branch4")},
    },
}


def thesis_table(feeder):
    """Noisy readings of the feeder at its own loads, with their accuracy in percent."""
    rows = [
        (kind, element, phase, THESIS_PCT[kind])
        for element, kinds in THESIS_METERS[feeder].items()
        for kind in kinds
        for phase in "abc"
    ]
    table = pd.DataFrame(rows, columns=["kind", "element", "phase", "error_pct"])
    table.insert(3, "value", bo.simulate(HERE / feeder, table, seed=SEED, vary=False).meters.value)
    return table


def tables():
    """Each table, by the name of its file."""
    made = {feeder: thesis_table(feeder) for feeder in THESIS_METERS}
    for feeder in ("village.dss", "demo.json", "meshed.json"):
        made[feeder] = bo.simulate(HERE / feeder, seed=SEED).meters.drop(columns="id")
    return {f"{Path(feeder).stem}_meters.csv": table for feeder, table in made.items()}


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(HERE / name, index=False, float_format="%.5g", lineterminator="\n")
