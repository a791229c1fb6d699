"""Hachtel against power-grid-model's asymmetric state estimation, on identical feeders.

    python benchmarks/against_power_grid_model.py [BUSES ...]

Half the buses are loaded, with P and Q read on each phase, and every 25th has a voltmeter. The
truth is power-grid-model's power flow. Its times include building its model; ours are `estimate`
whole, from a Network and a DataFrame to the result tables. Both run on one thread.

On magnitudes alone its iterative-linear method converges only at `error_tolerance=1e-5`, so that
method is given this tolerance.
"""

import sys
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pandas as pd
import power_grid_model as pgm
from common import best_times, hardware

import bcdse_opt as bo
from bcdse_opt import devices

KV, HERTZ, SNAPSHOTS, FEEDER_BUSES = 20.0, 50.0, 21, 300
Z1, Z0, FARADS_1, FARADS_0 = 0.2 + 0.35j, 0.4 + 1.2j, 10e-9, 5e-9  # a kilometre of line
VOLT_SIGMA, POWER_SIGMA = 0.005 / 3, 0.03 / 3
PLAIN = {"records": "trust", "bad_data": "off", "uncertainty": False}


@dataclass(frozen=True)
class Case:
    network: bo.Network
    meters: pd.DataFrame  # every snapshot
    data: dict  # power-grid-model's input, with the first snapshot's readings
    updates: dict
    volts: np.ndarray  # the truth, by snapshot, bus and phase


def make_case(buses: int, seed: int = 1, snapshots: int = SNAPSHOTS) -> Case:
    rng = np.random.default_rng(seed)
    # Feeders leave one busbar. Each is mostly a run of line, with branches from anywhere on it.
    child = np.arange(1, buses)
    head = child - (child - 1) % FEEDER_BUSES
    anywhere = rng.integers(head, np.maximum(child, head + 1))
    parent = np.where(child == head, 0, np.where(rng.random(buses - 1) < 0.7, child - 1, anywhere))
    km = rng.uniform(0.15, 0.45, buses - 1)
    loaded = np.sort(rng.choice(child, buses // 2, replace=False))
    metered = np.arange(0, buses, 25)
    kw = rng.uniform(0.5, 1.5, (len(loaded), 3)) * 20

    omega = 2e6 * np.pi * HERTZ
    charging = {"b": omega * FARADS_1, "b0": omega * FARADS_0}
    network = devices.network(
        devices.source("grid", 0, kv=KV, pu=1.03, fault_mva=1e5),
        [
            devices.line(c, p, c, z=Z1, z0=Z0, km=length, **charging)
            for c, p, length in zip(child.tolist(), parent.tolist(), km, strict=True)
        ],
        [
            devices.load(bus, bus, kw=tuple(p), kvar=tuple(0.3 * p))
            for bus, p in zip(loaded.tolist(), kw, strict=True)
        ],
    )

    ids = iter(range(10 * buses))

    def array(kind: str, count: int, **columns: object) -> np.ndarray:
        rows = pgm.initialize_array("input", kind, count)
        rows["id"] = [next(ids) for _ in range(count)]
        for name, values in columns.items():
            rows[name] = values
        return rows

    series = {"r1": Z1.real, "x1": Z1.imag, "r0": Z0.real, "x0": Z0.imag}
    per_km = series | {"c1": FARADS_1, "c0": FARADS_0, "tan1": 0, "tan0": 0}
    ends = {"from_node": parent, "to_node": child, "from_status": 1, "to_status": 1}
    data = {
        "node": array("node", buses, u_rated=KV * 1e3),
        "line": array("line", buses - 1, **ends, **{k: v * km for k, v in per_km.items()}),
        "source": array("source", 1, node=0, status=1, u_ref=1.03, sk=1e11),
        "asym_load": array(
            "asym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0, q_specified=0
        ),
    }
    shape = (snapshots, *kw.shape)
    p = kw * rng.uniform(0.6, 0.9, (snapshots, 1, 1)) * rng.normal(1, 0.18, shape).clip(0.1)
    q = 0.3 * p * rng.normal(1, 0.07, shape)
    demand = _update("asym_load", data, p_specified=1e3 * p, q_specified=1e3 * q)
    flows = pgm.PowerGridModel(data, HERTZ).calculate_power_flow(
        symmetric=False, update_data={"asym_load": demand}, output_component_types=["node"]
    )
    volts = flows["node"]["u"]

    v_sigma, s_sigma = VOLT_SIGMA * KV * 1e3 / 3**0.5, POWER_SIGMA * np.hypot(p, q)
    v = rng.normal(volts[:, metered], v_sigma)
    p, q = rng.normal(p, s_sigma), rng.normal(q, s_sigma)
    powers = {"p_measured": p, "q_measured": q, "p_sigma": s_sigma, "q_sigma": s_sigma}
    powers = {name: 1e3 * values for name, values in powers.items()}
    data["asym_voltage_sensor"] = array(
        "asym_voltage_sensor",
        len(metered),
        measured_object=metered,
        u_sigma=v_sigma,
        u_measured=v[0],
    )
    data["asym_power_sensor"] = array(
        "asym_power_sensor",
        len(loaded),
        measured_object=data["asym_load"]["id"],
        measured_terminal_type=pgm.MeasuredTerminalType.load,
        **{name: values[0] for name, values in powers.items()},
    )
    updates = {
        "asym_voltage_sensor": _update("asym_voltage_sensor", data, u_measured=v),
        "asym_power_sensor": _update("asym_power_sensor", data, **powers),
    }

    places = [("v", "bus", metered), ("p", "load", loaded), ("q", "load", loaded)]
    rows = [(kind, f"{cls}.{n}", ph) for kind, cls, at in places for n in at for ph in "abc"]
    meters = pd.DataFrame(rows * snapshots, columns=["kind", "element", "phase"])
    meters.insert(0, "time", np.repeat(np.arange(snapshots), len(rows)))
    meters["value"] = np.concatenate([v, p, q], axis=1).ravel()
    meters["sigma"] = np.concatenate([0 * v + v_sigma, s_sigma, s_sigma], axis=1).ravel()
    return Case(network, meters, data, updates, volts)


def _update(kind: str, data: dict, **columns: np.ndarray) -> np.ndarray:
    rows = pgm.initialize_array("update", kind, next(iter(columns.values())).shape[:2])
    rows["id"] = data[kind]["id"]
    for name, values in columns.items():
        rows[name] = values
    return rows


def ours(case: Case, meters: pd.DataFrame) -> bo.Result:
    return bo.estimate(case.network, meters, solver="hachtel", **PLAIN)


def theirs(case: Case, method: str, series: bool) -> dict:
    return pgm.PowerGridModel(case.data, HERTZ).calculate_state_estimation(
        symmetric=False,
        calculation_method=method,
        update_data=case.updates if series else None,
        error_tolerance=1e-5 if method == "iterative_linear" else 1e-8,
        max_iterations=100,
        threading=-1,
    )


def error(volts: np.ndarray, case: Case) -> str:
    miss = (volts - case.volts) / (KV * 1e3 / 3**0.5)
    return f"{np.sqrt(np.mean(miss**2)):.1e} rms, {np.abs(miss).max():.1e} largest"


def compare(buses: int) -> tuple[float, float]:
    """Print one size's figures, and return our first estimate's seconds and peak bytes."""
    case = make_case(buses)
    first = case.meters[case.meters.time == 0].drop(columns="time")
    table = ours(case, case.meters).voltages
    table = table.assign(bus=table.bus.astype(int)).sort_values(["time", "bus", "phase"])
    errors = {"hachtel": error(table.v_volts.to_numpy().reshape(case.volts.shape), case)}
    calls = {
        "hachtel": lambda: ours(case, first),
        "hachtel series": lambda: ours(case, case.meters),
    }
    for method in ("newton_raphson", "iterative_linear"):
        errors[method] = error(theirs(case, method, True)["node"]["u"], case)
        calls[method] = lambda method=method: theirs(case, method, False)
        calls[f"{method} series"] = lambda method=method: theirs(case, method, True)
    seconds = best_times(calls, 3 if buses > 10_000 else 7)
    further = {k: (seconds[f"{k} series"] - seconds[k]) / (SNAPSHOTS - 1) for k in errors}

    drop = 100 * np.ptp(case.volts[0]) / (KV * 1e3 / 3**0.5)
    print(f"\n{buses} buses, {len(first)} readings, voltages spread over {drop:.1f} %")
    for name, accuracy in errors.items():
        times = f"first {1e3 * seconds[name]:7.1f} ms   further {1e3 * further[name]:7.1f} ms"
        print(f"  {name:17} {times}   error in pu: {accuracy}")
    for name in ("newton_raphson", "iterative_linear"):
        ratios = seconds["hachtel"] / seconds[name], further["hachtel"] / further[name]
        print(f"  hachtel / {name}: first {ratios[0]:.2f}, further {ratios[1]:.2f}")
    tracemalloc.start()
    ours(case, first)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"  hachtel allocates {peak / 1e6:.0f} MB at its peak")
    return seconds["hachtel"], peak


if __name__ == "__main__":
    print(hardware())
    found = {size: compare(size) for size in map(int, sys.argv[1:] or (300, 3000, 30_000))}
    if {3000, 30_000} <= found.keys():
        time, memory = np.divide(found[30_000], found[3000])
        print(f"\nfrom 3,000 to 30,000 buses: time {time:.1f}-fold, memory {memory:.1f}-fold")
