"""Feeders and readings that several test modules use."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bcdse_opt as bo

DATA = Path(__file__).parent.parent / "data"
MASTERS = [
    *(f"4Bus-{kind}-Bal/4Bus-{kind}-Bal.DSS" for kind in ("YY", "DY", "YD", "GrdYD")),
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "LVTestCaseNorthAmerican/Master.dss",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    "8500-Node/Master-unbal.dss",
]


@cache
def own_feeder(name):
    return bo.read_network(DATA / f"{name}.json")


@cache
def simulated(name, seed=1, **options):
    """A feeder of data/, readings from its power flow, and that power flow. Do not edit them."""
    simulation = bo.simulate(own_feeder(name), seed=seed, **options)
    return own_feeder(name), simulation.meters, simulation.truth


def table(*rows):
    """A meter table from (kind, element, phase, value, sigma) rows, with ids m0, m1, ..."""
    frame = pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])
    return frame.assign(id=[f"m{k}" for k in range(len(frame))])


def largest_gap(a, b):
    """Between the voltage phasors of two results, in per unit."""
    first, second = (
        x.voltages.v_pu * np.exp(1j * np.radians(x.voltages.angle_deg)) for x in (a, b)
    )
    return np.abs(first - second).max()
