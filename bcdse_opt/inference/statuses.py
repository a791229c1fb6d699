"""The estimate's warnings and each reading's status, in words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Floats, Labels, labels, total
from bcdse_opt.backends.solution import Solution
from bcdse_opt.errors import listing
from bcdse_opt.inference import statistics
from bcdse_opt.inference.blame import Verdicts
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.readings import METER, PSEUDO, SET_POINT, Readings
from bcdse_opt.measurements.screening import likely_cause
from bcdse_opt.powerflow.zones import Supply
from bcdse_opt.problem.snapshot import Snapshot
from bcdse_opt.solvers.covariance import Covariance

STATUSES = labels(["ok", "ignored", "critical", "suspect", "rejected", "clipped"])
OK, IGNORED, CRITICAL, SUSPECT, REJECTED, CLIPPED = range(len(STATUSES))
COLLAPSED = 0.8  # of the nominal voltage
MOST_WARNINGS = 20  # about single readings; the residual table has them all


@dataclass(frozen=True)
class Findings:
    normalised: Floats
    status: Labels
    note: Labels
    warnings: list[str]


def judge(
    readings: Readings, solution: Solution, covariance: Covariance | None, verdicts: Verdicts
) -> Findings:
    """`covariance` is that of the solve with continuous taps, or None if there was no test."""
    snapshot, origin = solution.snapshot, readings.origin
    structure, count = snapshot.structure, len(snapshot.table)
    status = np.where(snapshot.used, OK, IGNORED)
    status[:count][(structure.meters.kind == kinds.STATUS) & ~np.isnan(snapshot.table.value)] = OK
    normalised, note = np.full(len(status), np.nan), np.full(len(status), "", object)
    if covariance is not None:
        score = statistics.scores(solution, covariance)
        normalised = statistics.normalised_residuals(score, covariance.redundancy)
        status[
            snapshot.used & (covariance.redundancy < statistics.CRITICAL) & (origin == METER)
        ] = CRITICAL
        if structure.options.bad_data != "off":
            status[np.abs(normalised) > statistics.SUSPECT] = SUSPECT

    told: list[int] = []
    for row in np.flatnonzero(snapshot.implausible).tolist():
        cause = unit_cause(snapshot, row, None if snapshot.used[row] else solution.estimate[row])
        note[row] = f"no state of this feeder gives it; suspect {cause or 'its unit or its place'}"
        status[row] = SUSPECT if snapshot.used[row] else REJECTED
        told.append(row)
    for row, cause in verdicts.rejected.items():
        status[row] = CLIPPED if row in verdicts.clipped else REJECTED
        if origin[row] == SET_POINT:
            cause = "that the regulator is stuck, in manual, or set otherwise"
        note[row] = f"suspect {cause}" if cause else "it disagrees with the other readings"
        told.append(row)
    for row in verdicts.widened:
        status[row], note[row] = SUSPECT, "the meters put it far from what was assumed"
        told.append(row)
    for row in told:
        normalised[row] = verdicts.normalised.get(row, normalised[row])
        if len(rivals := verdicts.rivals.get(row, ())):
            note[row] += (
                f"; it cannot be told apart from an error in {listing(readings.id[rivals])}"
            )
    for row in structure.relay_rows[np.isin(structure.relays.subject, list(verdicts.saturated))]:
        note[row] = "the tap is at its limit"
    unplaced = ~snapshot.used[:count] & (status[:count] == IGNORED)
    note[:count][unplaced] = "its place is open, out of service or not energised"
    note[:count][np.isnan(snapshot.table.value)] = "it did not report"

    beyond = (status == SUSPECT) & (np.abs(normalised) > statistics.rejection_threshold(snapshot))
    far_loads = np.flatnonzero(beyond & (origin == PSEUDO)).tolist()
    flagged = np.flatnonzero(beyond & (origin == METER))
    told = list(dict.fromkeys([*told, *far_loads]))
    warnings = [
        f"{describe(readings, solution, row)}: "
        + (f"{STATUSES[status[row]]}; " if origin[row] in (METER, SET_POINT) else "")
        + (note[row] or "the meters put it far from what was assumed")
        for row in told[:MOST_WARNINGS]
    ]
    if len(told) > MOST_WARNINGS:
        warnings.append(
            f"{len(told) - MOST_WARNINGS} more readings are in doubt: see the residuals"
        )
    if verdicts.looseness > 1:
        pulls = np.abs(solution.residual) * (origin == PSEUDO)
        farthest = readings.element[np.argsort(-pulls)[: min(np.count_nonzero(pulls), 12)]]
        warnings.append(
            "the meters refute the assumed loads as a whole, so their sigmas were multiplied by "
            f"{verdicts.looseness:g}; the farthest off are {listing(farthest, 12)}"
        )
    if verdicts.rejected and structure.options.taps == "fixed" and len(structure.circuit.taps):
        warnings.append(
            "the taps are held at the feeder's positions: a wrong one would do this too"
        )
    if len(flagged):
        worst_first = flagged[np.argsort(-np.abs(normalised[flagged]))]
        warnings.append(f"suspect meters, worst first: {listing(readings.id[worst_first])}")
    counts = np.bincount(status[:count], minlength=len(STATUSES))
    if 2 * counts[REJECTED:].sum() > max(count - counts[IGNORED], 2):
        warnings.append("most meters were rejected: check the switches, the taps and the units")
    return Findings(normalised, STATUSES[status], note, warnings)


def collapse(solution: Solution) -> str:
    """A load that is assumed far too large drags the estimate to the edge of voltage collapse."""
    snapshot = solution.snapshot
    circuit, pseudo, rows = (
        snapshot.circuit,
        snapshot.structure.pseudo,
        snapshot.structure.pseudo_rows,
    )
    halved = (pseudo.readings.kind == "p") & (
        snapshot.used & (2 * solution.estimate < snapshot.value)
    )[rows]
    branch = pseudo.subject[halved]
    across, nominal = (np.abs(circuit.across(x)[branch]) for x in (solution.state, circuit.nominal))
    names = listing(circuit.names[circuit.injections.element[branch[across < COLLAPSED * nominal]]])
    return names and f"the feeder cannot carry the power assumed for {names}"


def implausible_readings(readings: Readings, solution: Solution, most: int = 5) -> list[str]:
    snapshot = solution.snapshot
    rows = np.flatnonzero(snapshot.implausible)
    lines = [
        f"implausible: {describe(readings, solution, row)}; suspect "
        + (unit_cause(snapshot, row) or "its unit or its place")
        for row in rows[:most]
    ]
    return lines + [f"and {len(rows) - most} more implausible readings"] * (len(rows) > most)


def unit_cause(snapshot: Snapshot, row: int, estimate: float | None = None) -> str:
    """The likely slip behind an implausible reading."""
    kind, value = kinds.KINDS[snapshot.table.kind[row]], snapshot.value[row]
    if kind != "v":
        return likely_cause(kind, 1e3, 1.0, 0.0, 0.0) if abs(value) > 0 else ""
    expected = estimate or snapshot.expected[row]
    return likely_cause(kind, value, expected, 0.0, 0.04 * expected)


def describe(readings: Readings, solution: Solution, row: int) -> str:
    """A reading's name, place, value and estimate."""
    kind, snapshot = readings.kind[row], solution.snapshot
    value, estimate = snapshot.value[row], solution.estimate[row]
    place = " ".join(filter(None, (kind, "on", readings.element[row], readings.phase[row])))
    if row >= len(snapshot.table):
        how = "read" if readings.origin[row] == METER else "assumed"
        return f"{readings.id[row]} ({value:.5g} {how}, {estimate:.5g} estimated)"
    if kind == "pf":
        estimate = power_factor(estimate)
    value = snapshot.table.value[row] if kind == "pf" else value
    source = f"{snapshot.table.source}, row {snapshot.table.row[row]}"
    return f"{readings.id[row]} ({source}: {place} reads {value:.5g}, estimated {estimate:.5g})"


def power_factor(degrees: Floats) -> Floats:
    """From the angle of a complex power: negative when P and Q differ in sign."""
    angle = np.radians(degrees)
    return np.copysign(np.cos(angle), np.where(np.sin(2 * angle) < 0, -1, 1))


def worst_residuals(readings: Readings, solution: Solution, most: int = 5) -> list[str]:
    size = np.nan_to_num(np.abs(solution.residual), nan=np.inf) * solution.snapshot.used
    worst = np.argsort(-size)[:most]
    return [f"{describe(readings, solution, k)}, {size[k]:.3g} sigma" for k in worst if size[k] > 0]


def situation(solution: Solution) -> list[str]:
    """Warnings about the feeder and the meter set as a whole."""
    snapshot = solution.snapshot
    circuit, meters = snapshot.circuit, snapshot.structure.meters
    used, value = snapshot.used[: len(meters)], snapshot.value[: len(meters)]
    warnings = [*circuit.notes, *snapshot.table.notes]
    if not (used & (meters.kind == kinds.V)).any():
        warnings.append("no voltmeter is in use: voltages rest on the source prior and set points")
    dead = circuit.injections.element[~circuit.live[circuit.injection_states]]
    if dead_names := [circuit.names[k] for k in dead if circuit.elements[k].enabled]:
        warnings.append(f"not energised on one or more phases: {listing(dead_names)}")
    sized = np.isin(meters.kind, (kinds.V, kinds.I, kinds.P, kinds.Q, kinds.S))
    alive = ~used & ~snapshot.implausible & ~meters.live & sized
    alive &= np.abs(value) > 10 * snapshot.sigma[: len(meters)]
    alive &= (meters.kind != kinds.V) | (value > 0.3 * circuit.nodes.volts[meters.node])
    if alive.any():
        warnings.append(
            f"ignored, as the feeder shows their place dead or open, yet not near zero: "
            f"{listing(snapshot.table.id[alive])}; is a switch state wrong?"
        )
    return warnings + _doubtful_directions(snapshot)


def _doubtful_directions(snapshot: Snapshot) -> list[str]:
    """A magnitude cannot tell import from export where unmetered generation could cause either."""
    circuit, structure = snapshot.circuit, snapshot.structure
    meters, injections = structure.meters, circuit.injections
    used = snapshot.used[: len(meters)]
    guessed = np.zeros(len(injections.sign), bool)
    guessed[structure.pseudo.subject[structure.pseudo.readings.kind == "p"]] = True
    blind = used & np.isin(meters.kind, (kinds.I, kinds.S)) & (meters.element < circuit.first_bank)
    blind &= ~np.isin(
        meters.element, meters.element[used & np.isin(meters.kind, (kinds.P, kinds.I_ANGLE))]
    )
    if not (blind.any() and (guessed & (injections.sign < 0)).any()):
        return []
    row, port = meters.ports
    supply = Supply(circuit)
    kept = blind[row] & supply.radial[port]
    covered, which = np.unique(port[kept], return_inverse=True)
    below = supply.zones(covered, np.arange(len(covered)), len(covered)).below
    power, least = injections.nominal.real, np.zeros(len(injections.sign))
    least[structure.pseudo.subject] = structure.pseudo.least / circuit.base_kva
    export = (np.maximum(-power, least) * (guessed & (injections.sign < 0))) @ below
    demand = (power * (injections.sign > 0)) @ below
    doubtful = total(row[kept], (export > 0.5 * demand)[which] * 1.0, len(meters)) > 0
    if not doubtful.any():
        return []
    return [
        f"the direction of flow through {listing(meters.name[doubtful])} is doubtful: only its "
        "magnitude is metered, and unmetered generation behind it may export"
    ]
