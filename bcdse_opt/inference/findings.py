"""The explanation as findings: what is otherwise than recorded, and how likely that is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bcdse_opt.backends.solution import Solution
from bcdse_opt.inference import statistics
from bcdse_opt.inference.explanation import Weighed
from bcdse_opt.inference.fitting import Fit
from bcdse_opt.inference.search import Found
from bcdse_opt.inference.statuses import RIVAL, rivals_text, spread_of
from bcdse_opt.measurements.readings import PSEUDO
from bcdse_opt.measurements.screening import likely_cause
from bcdse_opt.network.changes import Change, change_text
from bcdse_opt.network.elements import phase_name
from bcdse_opt.solvers.covariance import Covariance

POSSIBLE = 0.25  # a correction that was not made, and is no rival of one that was, is listed from
MOST_HEADLINES = 8
SIZED = ("v", "i", "p", "q", "s")
ORDER = ("switch", "capacitor", "regulator", "impedance", "gain", "offset", "phase", "tap")


class Finding(NamedTuple):
    kind: str
    element: str
    phase: str
    recorded: float | str
    estimate: float | str
    sigma: float
    probability: float
    note: str
    applied: bool = True  # the estimate takes it to be so


ROUTINE = ", perhaps by its control"


def findings(found: Found, solution: Solution, covariance: Covariance | None) -> list[Finding]:
    """Those applied first, and among them those that bear on most of the feeder."""
    rows: list[Finding] = []
    for weighed in found.applied:
        rows += _of_records(weighed) or _of_readings(weighed, found.fit, solution, covariance)
    possible = [x for one in found.applied for x in one.rivals if x.probability >= RIVAL]
    for other in found.weighed:
        least = RIVAL if other.cause.kind == "switch" else POSSIBLE
        if not other.applied and other.probability >= least:
            possible.append(other)
    listed = {(row.kind, row.element, row.phase, row.estimate) for row in rows}
    others: dict[tuple, Finding] = {}
    for row in (row for other in dict.fromkeys(possible) for row in _of_records(other)):
        if (key := (row.kind, row.element, row.phase, row.estimate)) not in listed:
            before = others[key].probability if key in others else 0.0
            others[key] = row._replace(probability=min(row.probability + before, 1.0))
    rank = {kind: k for k, kind in enumerate(ORDER)}
    rows += others.values()
    return sorted(rows, key=lambda x: (not x.applied, rank.get(x.kind, len(rank)), -x.probability))


def of_change(change: Change, probability: float, more: str = "", applied: bool = True) -> Finding:
    values: list[float | str] = [change.recorded, change.actual]
    if change.kind == "phase":
        values = [phase_name(int(x)) for x in (change.recorded, change.actual)]
    phase = phase_name(change.part) if change.kind == "capacitor" and change.part else ""
    recorded, actual = values
    note = change_text(change) + more
    return Finding(
        change.kind, change.element, phase, recorded, actual, np.nan, probability, note, applied
    )


def headlines(rows: Sequence[Finding]) -> list[str]:
    """Warnings about records. Those about meters and assumptions come with their residuals."""
    records = [
        row for row in rows if row.kind in ("switch", "capacitor", "impedance", "phase", "tap")
    ]
    lines = [
        f"{'against the records' if row.applied else 'possibly, but not applied'}: {row.note}"
        for row in records[:MOST_HEADLINES]
    ]
    more = len(records) - len(lines)
    return lines + [f"{more} more records are in doubt: see the findings"] * (more > 0)


def _of_records(weighed: Weighed) -> list[Finding]:
    more = ROUTINE * weighed.cause.routine + rivals_text(weighed)
    return [of_change(x, weighed.probability, more, weighed.applied) for x in weighed.cause.changes]


def _of_readings(
    weighed: Weighed, known: Fit, solution: Solution, covariance: Covariance | None
) -> Iterator[Finding]:
    readings, posed, kind = known.backend.readings, known.posed, weighed.cause.kind
    rows = known.rows(list(weighed.cause.ids))
    misfit = statistics.misfits(replace(solution, snapshot=posed))
    for row, doubt in zip(rows.tolist(), spread_of(solution, covariance, rows), strict=True):
        value, estimate, sigma = posed.value[row], solution.estimate[row], posed.sigma[row]
        name, element, phase = readings.id[row], readings.element[row], readings.phase[row]
        if kind == "impedance":
            factors = posed.circuit.factors
            estimate = solution.state[factors.state[factors.name == element][-1]].real
            note = f"{element} with {estimate:.2g} times its impedance"
            what = ("impedance", element, 1.0, estimate, doubt)
        elif kind == "regulator":
            note = f"{element} holds {estimate:.4g} V: it is stuck, in manual, or set otherwise"
            what = ("regulator", element, value, estimate, doubt)
        elif kind == "meter":
            cause = likely_cause(readings.kind[row], phase, value, estimate, sigma, doubt)
            note = f"{name} reads {value:.5g} for {estimate:.5g}" + (cause and f"; suspect {cause}")
            what = ("offset", name, 0.0, misfit[row], np.hypot(sigma, doubt))
            if readings.kind[row] in SIZED and abs(estimate) > 3 * doubt:
                gain = value / estimate
                what = ("gain", name, 1.0, gain, np.hypot(sigma, gain * doubt) / abs(estimate))
        elif (
            readings.origin[row] == PSEUDO
            and readings.kind[row] == "p"
            and element.startswith("load.")
        ):
            lacking, way = ("solar", "less") if misfit[row] > 0 else ("unmetered", "more")
            note = f"{element} draws {abs(misfit[row]):.4g} kW {way} than its size suggests"
            what = (lacking, element, 0.0, abs(misfit[row]), np.hypot(sigma, doubt))
        else:
            continue
        numbers = map(float, what[2:])
        yield Finding(*what[:2], phase, *numbers, weighed.probability, note + rivals_text(weighed))  # type: ignore[call-arg, arg-type]
