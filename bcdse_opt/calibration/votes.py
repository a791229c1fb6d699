"""The gross faults, which single snapshots show: they must go before anything is linearised."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bcdse_opt.errors import EstimationError
from bcdse_opt.estimation.estimator import Estimator
from bcdse_opt.inference.findings import findings
from bcdse_opt.network.changes import Change
from bcdse_opt.series.moments import Moment

USABLE = (0.2, 5.0)  # a meter with a gain outside these is broken, and is left out


@dataclass(frozen=True)
class Ballot:
    """What one snapshot says, each with its probability."""

    changes: dict[Change, float] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)  # by line, or by meter's place
    broken: tuple[str, ...] = ()  # places
    switched: tuple[Change, ...] = ()


def ballot(estimator: Estimator, moment: Moment) -> Ballot | None:
    estimator.solution = None
    try:
        found = estimator.explain(moment.table, moment.time)
    except EstimationError:
        return None
    solution, readings = found.fit.solution, found.fit.backend.readings
    if solution.failure:
        return None
    changes: dict[Change, float] = defaultdict(float)
    for weighed in found.applied:
        changes |= dict.fromkeys(weighed.cause.changes, weighed.probability)
    for p, other in found.topologies:
        for change in set(other.explanation.switched) - set(found.fit.explanation.switched):
            changes[change] += p
    rows = findings(found, solution, None)
    gains = {x.element: float(x.estimate) for x in rows if x.kind == "gain"}
    places = dict(zip(readings.id, readings.places, strict=True))
    usable = {places[name]: x for name, x in gains.items() if USABLE[0] < x < USABLE[1]}
    broken = {places[name] for name in gains} - set(usable)
    broken |= set(readings.places[np.flatnonzero(found.fit.posed.implausible)])
    factors = {x.element: float(x.estimate) for x in rows if x.kind == "impedance"}
    return Ballot(
        dict(changes), factors | usable, tuple(sorted(broken)), found.fit.explanation.switched
    )


def elected(ballots: Sequence[Ballot]) -> Ballot:
    """What most snapshots say, each with its mean probability."""
    count, votes, factors = len(ballots), defaultdict(list), defaultdict(list)
    broken = Counter(place for one in ballots for place in one.broken)
    for one in ballots:
        for change, probability in one.changes.items():
            votes[change].append(probability)
        for line, factor in one.factors.items():
            factors[line].append(factor)
    ayes = {change: sum(chances) for change, chances in votes.items() if 2 * sum(chances) > count}
    # Switches go together, and the likeliest way to set them may have under half the odds.
    switched, times = (
        Counter(one.switched for one in ballots).most_common(1)[0] if ballots else ((), 0)
    )
    ayes = {change: n for change, n in ayes.items() if change.kind != "switch"}
    ayes |= {change: sum(votes[change]) for change in switched if 2 * times > count}
    return Ballot(
        {change: float(n / count) for change, n in sorted(ayes.items())},
        {x: float(np.median(seen)) for x, seen in factors.items() if 2 * len(seen) > count},
        tuple(place for place, n in broken.items() if 2 * n > count),
    )
