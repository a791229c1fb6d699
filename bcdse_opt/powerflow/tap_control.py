"""A power flow with its taps fixed, continuous or on whole positions, or the reason for none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bcdse_opt.arrays import Floats, labels
from bcdse_opt.errors import EstimationError, listing
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.powerflow.control_steps import whole_steps
from bcdse_opt.powerflow.load_models import even_out
from bcdse_opt.powerflow.newton import Flow, Newton

MOST_ROUNDS = 30  # of relay action, each followed by a power flow
FINEST_RAMP = 1 / 128  # of the demand


@dataclass(frozen=True)
class Settled:
    flow: Flow
    continuous: Floats  # each tap before rounding; NaN where it was not solved for


def nominal_flow(circuit: Circuit) -> Flow:
    """The feeder as its file gives it, not yet solved."""
    return Flow(circuit.nominal, even_out(circuit, circuit.injections.nominal), circuit.closed)


def settle(newton: Newton, start: Flow, taps: str) -> Settled:
    """Solve with each relay at its set point, then round the taps if whole ones are wanted."""
    circuit, controls = newton.circuit, newton.controls
    flow = _solved(newton, start, move_taps=taps != "fixed")
    continuous = flow.state[circuit.taps.state].real
    if taps == "integer" and len(controls.tap):
        state = flow.state.copy()
        state[circuit.taps.first + controls.tap] = np.round(continuous[controls.tap])
        flow = follow(newton, replace(flow, state=state))
    return Settled(flow, continuous)


def follow(newton: Newton, start: Flow) -> Flow:
    """Solve from these whole positions. A tap moves only while its relay is out of band."""
    controls, states = newton.controls, newton.circuit.taps.first + newton.controls.tap
    flow, visited = _solved(newton, start, move_taps=False), set()
    for _ in range(MOST_ROUNDS):
        assert newton.linearised is not None
        free = np.flatnonzero(controls.is_relay & newton.has_hold())
        free = free[np.argsort(newton.circuit.group[states[free]], kind="stable")]  # upstream first
        position = flow.state[states[free]].real
        visited.add(tuple(position))
        moves = whole_steps(
            newton.linearised.gain[np.ix_(free, free)],
            controls.errors(flow.state)[free],
            controls.half_band[free],
            controls.low[free] - position,
            controls.high[free] - position,
        )
        if tuple(position + moves) in visited:  # at rest, or hunting
            break
        state = flow.state.copy()
        state[states[free]] += moves
        flow = _solved(newton, replace(flow, state=state), move_taps=False)
    return flow


def _solved(newton: Newton, start: Flow, move_taps: bool) -> Flow:
    """Newton's solution. Where that fails, the demand is raised to its value by degrees."""
    acting = ~newton.controls.is_relay | move_taps
    with np.errstate(all="ignore"):  # a diverging solve overflows, and is then reported
        failed = newton.solve(start, acting)
        if not failed.failure:
            return failed
        flow = newton.solve(replace(start, power=0 * start.power, history=failed.history), acting)
        reached, stride = 0.0, 0.5
        while not flow.failure and stride >= FINEST_RAMP:
            stride = min(stride, 1 - reached)
            trial = newton.solve(replace(flow, power=flow.power + stride * start.power), acting)
            if trial.failure:
                stride /= 2
            elif (reached := reached + stride) >= 1:
                return trial
            else:
                flow = trial
    raise EstimationError(f"the power flow has no solution: {_reason(newton, flow, reached)}")


def _reason(newton: Newton, flow: Flow, reached: float) -> str:
    circuit = newton.circuit
    if flow.failure == "singular":
        ideal = [t for t in circuit.network.transformers if t.enabled and not any(t.x_pct)]
        names = listing(f"transformer.{t.name}" for t in ideal)
        return "a current or voltage is undetermined, as when ideal sources or transformers " + (
            f"stand in parallel{f'; these have no reactance: {names}' if ideal else ''}"
        )
    if flow.failure or not reached:
        reason = f"Newton's method did not converge within max_iterations={newton.max_iterations}"
        unlimited = labels(newton.controls.names)[np.isinf(newton.controls.high)]
        if len(unlimited):
            reason += f". Check the hold_pu of {listing(unlimited)}, or give kvar_limits"
        return reason
    live = np.flatnonzero(circuit.live[circuit.injection_states])
    v = np.abs(circuit.across(flow.state)[live]) / newton.loads.rated[live]
    weakest = circuit.names[circuit.injections.element[live[v.argmin()]]]
    return (
        f"one was found only up to {reached:.0%} of the demand, where {weakest} is down to "
        f"{v.min():.2f} pu. Check the units of the loads and impedances"
    )
