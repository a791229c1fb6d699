"""Accuracy where the feeder file is wrong, from troubles that the simulator plants.

BCDSE_FEEDERS=... python benchmarks/field.py

Each case is estimated twice from the same readings: with default options, and with the records
trusted and the loads weighted as in the thesis.
"""

from common import public_feeder

import bcdse_opt as bo

USUAL = "loads,impedance,solar,bias"
CASES = [  # feeder, troubles, the share of loads with a smart meter, runs
    ("123Bus/IEEE123Ties.dss", USUAL, 0, 10),
    ("123Bus/IEEE123Ties.dss", USUAL, 0.8, 10),
    ("123Bus/IEEE123Ties.dss", "loads,switch", 0, 10),
    ("123Bus/IEEE123Ties.dss", "loads,switch", 0.8, 10),
    ("123Bus/IEEE123Ties.dss", "all", 0.8, 10),
    ("ckt5/Master_ckt5.dss", USUAL, 0.2, 3),
]
TRUSTING = {"records": "trust", "priors": "thesis", "bad_data": "flag"}

if __name__ == "__main__":
    print("feeder | troubles | smart meters | runs | RMS error, V | inside 95 %")
    print("  | planted, found, false | trusting: RMS error; inside")
    for master, trouble, smart, runs in CASES:
        network = bo.read_network(public_feeder(master))
        case = {"trouble": trouble, "smart_meters": smart, "runs": runs}
        s, old = (bo.validate(network, **case, **x).summary for x in ({}, TRUSTING))
        print(
            f"| {master} | {trouble} | {smart:.0%} | {s['runs']} | {s['rms_error']:.2f} "
            f"| {s['coverage']:.0%} | {s['planted']}, {s['found']}, {s['false_findings']} "
            f"| {old['rms_error']:.2f}; {old['coverage']:.0%} |",
            flush=True,
        )
