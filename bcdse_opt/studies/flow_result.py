"""A solved power flow as a `Result`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Bools, Complexes, Floats, labels
from bcdse_opt.errors import listing
from bcdse_opt.hints import Summary
from bcdse_opt.network.changes import Change
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.powerflow.controls import Controls
from bcdse_opt.powerflow.newton import Flow, Newton
from bcdse_opt.powerflow.tap_control import Settled
from bcdse_opt.results.layout import RESIDUAL_COLUMNS, Layout
from bcdse_opt.results.result import Result
from bcdse_opt.results.saving import FORMAT_VERSION

MET = 1e-6  # of a target: closer than this counts as on it
MOST_WARNINGS = 10  # of a series


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + perf_counter() - start


class FlowTables:
    """The results of power flows on one circuit."""

    def __init__(self, newton: Newton, taps: str, changes: Sequence[Change] = ()) -> None:
        self.newton, self.taps = newton, taps
        self._layout = Layout(newton.circuit, changes)
        self._residuals = pd.DataFrame(columns=RESIDUAL_COLUMNS)

    def result(self, settled: Settled) -> Result:
        newton, circuit, flow = self.newton, self.newton.circuit, settled.flow
        voltages, branches, loads, totals = self._layout.state_tables(flow.state, flow.closed)
        taps = tap_table(circuit, newton.controls, flow.state, settled.continuous)
        warnings = [*circuit.notes, *control_warnings(newton, flow, self.taps != "fixed")]
        summary = flow_summary("newton", len(flow.history), totals, warnings)
        mismatch, step = np.transpose(flow.history)
        convergence = pd.DataFrame(
            {"stage": "power flow", "objective": np.nan, "infeasibility": mismatch, "step": step}
        )
        tables = (voltages, branches, loads, taps, self._residuals)
        return Result(*tables, summary, circuit.network, convergence)


def flow_summary(
    solver: str, iterations: int, totals: dict[str, float], warnings: list[str]
) -> Summary:
    """An estimate's summary. What belongs to least squares is null."""
    return {
        "format_version": FORMAT_VERSION,
        "converged": True,
        "solver": solver,
        "iterations": iterations,
        "objective": None,
        "degrees_of_freedom": None,
        "chi2_threshold": None,
        **totals,
        "warnings": warnings,
        "seconds": {},
    }


def series_summary(solver: str, entries: list[Summary]) -> Summary:
    """A warning that every snapshot has is given once; any other, with its time."""
    solved = [entry for entry in entries if entry["converged"]]
    counts = Counter(warning for entry in solved for warning in set(entry["warnings"]))
    common = [warning for warning in solved[0]["warnings"] if counts[warning] == len(solved)]
    dated = [f"{e['time']} failed: {e['reason']}" for e in entries if not e["converged"]]
    dated += [f"{e['time']}: {w}" for e in solved for w in e["warnings"] if w not in common]
    if len(dated) > MOST_WARNINGS:
        dated[MOST_WARNINGS:] = [f"and {len(dated) - MOST_WARNINGS} more, under 'snapshots'"]
    return {
        "format_version": FORMAT_VERSION,
        "converged": len(solved) == len(entries),
        "solver": solver,
        "snapshot_count": len(entries),
        "failed_count": len(entries) - len(solved),
        "warnings": common + dated,
        "snapshots": entries,
    }


def tap_table(
    circuit: Circuit, controls: Controls, state: Complexes, continuous: Floats
) -> pd.DataFrame:
    """The relay's columns are empty for a tap that has none in service."""
    taps, relays = circuit.taps, controls.is_relay
    position, errors = state[taps.state].real + 0.0, controls.errors(state)

    def of_relays(values: Floats | Bools, empty: float | None = np.nan) -> Floats | Bools:
        column = np.full(len(taps), empty)
        column[controls.tap] = values[relays]
        return column

    columns = {
        "element": labels(taps.names),
        "position": position,
        "continuous": continuous + 0.0,
        "sigma": np.full(len(taps), np.nan),
        "probability": np.full(len(taps), np.nan),
        "relay_volts": of_relays((1 + errors) * controls.target),
        "set_volts": of_relays(controls.target),
        "band_volts": of_relays(2 * controls.half_band * controls.target),
        "in_band": pd.array(of_relays(np.abs(errors) <= controls.half_band + MET, None), "boolean"),
        "at_limit": (position <= taps.low + MET) | (position >= taps.high - MET),
    }
    return pd.DataFrame(columns, copy=False)


def control_warnings(newton: Newton, flow: Flow, taps_move: bool) -> list[str]:
    """Each control that ends off its target, with the cause."""
    controls, taps = newton.controls, newton.circuit.taps
    errors, setting, holds = controls.errors(flow.state), newton.settings(flow), newton.has_hold()
    missed = np.abs(errors) > controls.half_band + MET
    at_limit = (setting <= controls.low + MET) | (setting >= controls.high - MET)
    warnings = []
    for k in np.flatnonzero((missed | ~holds) & (taps_move | ~controls.is_relay)):
        target, is_relay = controls.target[k], k < len(controls.tap)
        unit = "V" if is_relay else "pu"
        if controls.upstream[k]:
            cause = "the target is upstream of the regulator and cannot be met, so the tap stays"
        elif not holds[k]:
            cause = "it has no effect on that voltage, so the target cannot be met"
        elif at_limit[k] and is_relay:
            cause = f"the tap is at its limit of {setting[k]:.0f}"
        elif at_limit[k]:
            cause = f"it is at its limit of {setting[k] * newton.circuit.base_kva:.6g} kvar"
        else:
            cause = "no whole position puts it in its band"
        volts = (1 + errors[k]) * target
        warnings.append(f"{controls.names[k]} sees {volts:.5g} {unit}, not {target:g}: {cause}")
    unset = [
        name
        for name, changer, live in zip(
            taps.names, taps.changers, newton.circuit.live[taps.state], strict=True
        )
        if taps_move and live and changer.automatic and not changer.control
    ]
    if unset:
        warnings.append(f"with no set point, {listing(unset)} stays at the feeder's position")
    return warnings
