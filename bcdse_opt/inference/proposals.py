"""From one solution to the likeliest explanation of its readings, to be confirmed by a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.explanation import Explanation, Weighed
from bcdse_opt.inference.hypotheses import KINDS, Builder, Hypotheses, prior_odds
from bcdse_opt.inference.reading_faults import add_reading_faults
from bcdse_opt.inference.record_faults import add_record_faults, reported
from bcdse_opt.inference.selection import Chosen, Pool, select
from bcdse_opt.inference.switch_faults import Switches
from bcdse_opt.measurements import table as kinds
from bcdse_opt.network.changes import Change
from bcdse_opt.network.network import Network
from bcdse_opt.solvers.covariance import Covariance

PROBES = 12
VAGUE = 10.0  # times the loads' sigmas: what is still refuted then, other meters refute
REFUTED = 9.0  # three sigmas
MOST_SWITCHINGS = 4
ROUGH = 15.0  # on the objective: about the error in a linear account of switching


@dataclass(frozen=True)
class Proposal:
    explanation: Explanation
    weighed: list[Weighed]
    shifts: list[tuple[float, Floats]]  # each alternative's probability, and the state's change
    switchings: Callable[[], list[tuple[float, Explanation]]]  # to solve, with rough log odds


class Linearised:
    """The multipliers with every reading in, as a linear function of the hypotheses' amounts."""

    def __init__(self, hypotheses: Hypotheses, covariance: Covariance) -> None:
        self.columns, self.covariance = hypotheses.columns, covariance
        self._rhs = covariance.rhs - hypotheses.baseline @ self.columns
        self._g = self.columns @ covariance.factor.solve(self._rhs)
        self.pool = Pool(hypotheses, self.moments)

    def multipliers(self, columns: Ints, amounts: Floats) -> Floats:
        return (
            self._g + self.columns @ self.response(columns, amounts) if amounts.any() else self._g
        )

    def response(self, columns: Ints, amounts: Floats) -> Floats:
        return self.covariance.factor.solve(-(amounts @ self.columns[columns]))

    def rough_variances(self, readings: Ints) -> Floats:
        """Exact for the readings' columns. The rest are sampled, from drawn errors."""
        covariance, variance = self.covariance, np.zeros(len(self._g))
        rng, used = np.random.default_rng(0), covariance.row >= 0
        for _ in range(PROBES * (len(readings) < len(variance))):
            rhs = np.zeros(len(self._rhs))
            rhs[covariance.row[used]] = covariance.sigma[used] * rng.choice([-1, 1], used.sum())
            variance += np.square(self.columns @ covariance.factor.solve(rhs)) / PROBES
        variance[readings] = covariance.redundancy
        return variance

    def moments(self, new: Ints, pooled: Ints) -> tuple[Floats, Floats]:
        among, mine, G = self.columns[pooled], self.columns[new], np.zeros((len(new), len(pooled)))
        for k in range(len(new)):
            rhs, span = np.zeros(len(self._rhs)), slice(*mine.indptr[k : k + 2])
            rhs[mine.indices[span]] = -mine.data[span]
            G[k] = among @ self.covariance.factor.solve(rhs) if rhs.any() else 0
        return self._g[new], G


def propose(
    backend: Backend,
    point: Solution,
    covariance: Covariance,
    now: Explanation,
    records: Network | None,
    strict: bool,
) -> Proposal:
    """`point` has every reading in, at the state that `now` gave. Without `records`, all hold.

    If `strict`, a flow meter is blamed only where other meters refute it, not nominal kW alone.
    """
    builder = Builder(covariance.factor.pattern.size, covariance.first_law)
    readings = add_reading_faults(builder, backend.readings, point, covariance)
    switches, toggles = None, {}
    if records is not None:
        add_record_faults(builder, records, now, point, covariance.row)
        switches = Switches(point.snapshot.circuit, set(reported(point).tolist()))
        ways = switches.ways()
        toggles = {
            k: switches.add_columns(builder, k, point.state) for k in sorted(set().union(*ways))
        }
    h = builder.finish()
    linear, allowed = Linearised(h, covariance), np.ones(len(h), bool)
    pool, variance, vague = linear.pool, linear.rough_variances(readings), None
    chosen = select(pool, linear.multipliers, variance, allowed, {})
    while strict and (flows := [k for k in chosen if _is_flow(h, k, point)]):
        vague = vague or _vague(backend, point, h)
        allowed[flows] = _refuted(vague, chosen, flows)
        if allowed[flows].all():
            break
        # Its neighbours would only take its place, so all are judged now.
        every = [k for k in pool.members.tolist() if k not in chosen and _is_flow(h, k, point)]
        vague.extend(every)
        rest = {k: sigma for k, sigma in chosen.items() if k not in flows}
        among = np.isin(vague.members, every)
        allowed[vague.members[among]] &= vague.scores(rest, among).fall[among] >= REFUTED
        chosen = select(pool, linear.multipliers, variance, allowed, chosen)

    def explanation(chosen: Chosen) -> Explanation:
        causes = frozenset(pool.cause(k, sigma) for k, sigma in chosen.items())
        return replace(now, causes=causes, cost=pool.totals(chosen)[1])

    def switchings() -> list[tuple[float, Explanation]]:
        if switches is None:
            return []
        count = max(len(switches.open) + len(switches.closed), 1)
        cost = -2 * float(np.log(prior_odds(["switch"], count, 0)[0]))
        trials = [(-np.inf, cause, Explanation()) for cause in switches.called_for(point.snapshot)]
        likeliest = _switchings(linear, ways, toggles, chosen, allowed, ROUGH - cost)
        trials += [
            (odds + cost, switches.toggled(*way), explanation(x)) for odds, way, x in likeliest
        ]
        cost += now.switching_cost
        return [
            (odds, replace(x, switched=_toggled(now.switched, cause.changes), switching_cost=cost))
            for odds, cause, x in trials
        ]

    weighed, others = pool.weigh(chosen, allowed)
    shifts = [(p, np.r_[linear.response(pool.columns, x), 0][covariance.column]) for p, x in others]
    return Proposal(explanation(chosen), weighed, shifts, switchings)


def _switchings(
    linear: Linearised,
    ways: list[tuple[int, ...]],
    toggles: dict[int, tuple[Ints, Floats]],
    chosen: Chosen,
    allowed: Bools,
    bar: float,
) -> list[tuple[float, tuple[int, ...], dict[int, Floats]]]:
    """The likeliest ways to switch: the rise in the score, and the causes left necessary."""
    if not ways:
        return []
    pool = linear.pool
    columns, values = map(np.concatenate, zip(*toggles.values(), strict=True))
    g, G = linear.moments(columns, np.r_[columns, pool.columns])
    g, (G, across) = g + values, np.hsplit(G, [len(columns)])
    before, trials = pool.totals(chosen)[0], []
    for way in ways:
        at = np.searchsorted(columns, np.concatenate([toggles[k][0] for k in way]))
        rise, switched = pool.after(g[at], G[np.ix_(at, at)], across[at])
        kept = switched.review(chosen, allowed, swap=False)
        if (odds := rise + switched.totals(kept)[0] - before) < bar + max(-before, 0):
            kept = switched.add(kept, allowed)
            odds = rise + switched.totals(kept)[0] - before
        trials.append((odds, way, kept))
    return sorted((x for x in trials if x[0] < bar), key=lambda x: x[0])[:MOST_SWITCHINGS]


def _toggled(made: tuple[Change, ...], more: tuple[Change, ...]) -> tuple[Change, ...]:
    """Switched twice is as recorded."""
    twice = {change.element for change in made} & {change.element for change in more}
    return tuple(sorted(change for change in (*made, *more) if change.element not in twice))


def _is_flow(h: Hypotheses, k: int, point: Solution) -> bool:
    """The readings' columns come first, so a column is a row."""
    kind, entries = point.snapshot.structure.meters.kind, h.entries(k)
    row = h.column[entries[0]]
    is_meter = h.kind[k] == KINDS.index("meter") and row < len(kind)
    return is_meter and kinds.I <= kind[row] <= kinds.PF and not h.evident[entries].all()


def _vague(backend: Backend, point: Solution, h: Hypotheses) -> Pool:
    snapshot, sigma = point.snapshot, point.snapshot.sigma.copy()
    sigma[snapshot.structure.belief_rows] *= VAGUE
    loose = backend.at_start(replace(snapshot, sigma=sigma), point)
    return Linearised(h, backend.covariance(loose)).pool


def _refuted(vague: Pool, chosen: Chosen, flows: list[int]) -> Bools:
    vague.extend(chosen)
    rests = [{j: x for j, x in chosen.items() if j != k} for k in flows]
    falls = [vague.scores(x, vague.members == k).fall for k, x in zip(flows, rests, strict=True)]
    return np.sum(falls, axis=1) >= REFUTED
