"""Write the tutorial's historian export and its tag table: `python data/make_export.py`."""

from pathlib import Path

import pandas as pd

import bcdse_opt as bo

HERE = Path(__file__).parent
SEED = 1
UNITS = {"v": ("V", 0.5), "p": ("kW", 2), "q": ("kvar", 2)}  # and the accuracy in percent
METERS = {  # by the start of its tags: the element, the kinds read and the phases
    "SUB": ("vsource.source", "pq", "abc"),
    "GRID": ("bus.grid", "v", "abc"),
    "REG": ("bus.hill_out", "v", "abc"),
    "RECLOSER": ("line.school", "pq", "abc"),
    "MILL": ("bus.mill_lv", "v", "abc"),
    "FARM": ("bus.farm", "v", "a"),
    "LAKE": ("bus.lake", "v", "c"),
}


def tables():
    """A day on the village feeder, where two things in the field differ from the file."""
    rows = [
        (f"{name}.{kind}{phase}".upper(), kind, element, phase, *UNITS[kind])
        for name, (element, kinds, phases) in METERS.items()
        for kind in kinds
        for phase in phases
    ]
    tags = pd.DataFrame(rows, columns=["tag", "kind", "element", "phase", "unit", "error_pct"])
    day = bo.simulate(
        HERE / "village.dss",
        tags.rename(columns={"tag": "id"}),
        seed=SEED,
        snapshots=24,
        step_minutes=60,
        trouble=("phase", "offload"),
    ).meters
    export = day.pivot(index="time", columns="id", values="value")[tags["tag"]]
    export.insert(0, "Timestamp", export.index.str.replace("T", " ").str[:16])
    return {"village_export.csv": export, "village_tags.csv": tags}


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(HERE / name, index=False, float_format="%.5g", lineterminator="\n")
