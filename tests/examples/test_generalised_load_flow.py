"""Ariatti's estimator on the five-bus system, with every flow and voltage read."""

import runpy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import largest_gap

import bcdse_opt as bo
from bcdse_opt import devices as d

EDIT = runpy.run_path(str(Path(__file__).parents[2] / "models/generalised_load_flow.py"))["edit"]
OHMS = {"12": 2, "13": 8, "23": 6, "24": 6, "25": 4, "34": 1, "45": 8}
MEGAWATTS = {"2": -20 + 10j, "3": 45 + 25j, "4": 40 + 15j, "5": 60 + 10j}
GRID = d.network(
    d.source("grid", "1", kv=100, pu=1.06, fault_mva=np.inf),
    [d.line(name, *name, z=r * (1 + 3j)) for name, r in OHMS.items()],
    [d.load(bus, bus, kw=1e3 * s.real, kvar=1e3 * s.imag) for bus, s in MEGAWATTS.items()],
)
estimate = partial(bo.estimate, GRID, solver="hachtel", bad_data="off", records="trust")


@cache
def truth():
    return bo.power_flow(GRID)


def readings(seed):
    """The same error on each phase, so that the state stays balanced."""
    flows, volts = truth().branches, truth().voltages
    place = flows[["element", "terminal", "phase"]]
    meters = pd.concat(
        [
            place.assign(kind="p", value=flows.p_kw, sigma=300.0),
            place.assign(kind="q", value=flows.q_kvar, sigma=300.0),
            volts[["phase"]].assign(
                element="bus." + volts.bus, terminal=1, kind="v", value=volts.v_volts, sigma=100.0
            ),
        ],
        ignore_index=True,
    )
    meter = meters.groupby(["kind", "element", "terminal"]).ngroup()
    error = np.random.default_rng(seed).standard_normal(meter.max() + 1)[meter]
    return meters.assign(value=meters.value + meters.sigma * error)


def test_it_is_a_power_flow_in_which_the_errors_at_each_node_balance():
    meters = readings(1)
    flows = meters[meters.kind != "v"]
    flows = flows.assign(bus=[x.element[4 + x.terminal] for x in flows.itertuples()])
    result = estimate(meters, edit=EDIT)
    ours = result.branches.set_index(["element", "terminal", "phase"])
    for bus in MEGAWATTS:
        mine = flows[flows.element.str.contains(bus) & (flows.kind == "p") & (flows.phase == "a")]
        error = mine.value.to_numpy() - ours.p_kw[pd.MultiIndex.from_frame(mine.iloc[:, :3])]
        assert error @ np.where(mine.bus == bus, 1, -1) == pytest.approx(0, abs=1)

    slack = meters.query("element == 'bus.1'").value.mean()
    drawn = result.loads.groupby("element")[["p_kw", "q_kvar"]].sum()
    loads = [d.load(x.Index[5:], x.Index[5:], kw=x.p_kw, kvar=x.q_kvar) for x in drawn.itertuples()]
    source = replace(GRID.sources[0], pu=slack * 3**0.5 / 1e5)
    flow = bo.power_flow(replace(GRID, sources=(source,), loads=tuple(loads)))
    assert largest_gap(result, flow) < 1e-4


def test_it_is_less_accurate_than_least_squares_but_of_the_same_order():
    errors = [
        [largest_gap(estimate(readings(seed), edit=edit), truth()) for edit in (EDIT, None)]
        for seed in range(5)
    ]
    simplified, least_squares = np.sqrt(np.square(errors).mean(axis=0))
    assert least_squares < simplified < 4 * least_squares


def test_a_held_voltage_takes_the_place_of_the_reactive_balance():
    meters = readings(2)
    result = estimate(meters, edit=partial(EDIT, held=["3"]))
    read = meters.query("element == 'bus.3'").value.tolist()
    assert result.voltages.query("bus == '3'").v_volts.tolist() == pytest.approx(read, abs=1)
