"""From one solution to the likeliest explanation of its readings, to be confirmed by a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.explanation import Explanation, Weighed
from bcdse_opt.inference.hypotheses import KINDS, Builder, Hypotheses, prior_odds
from bcdse_opt.inference.pool import Chosen, Pool, inverse_of
from bcdse_opt.inference.reading_faults import add_reading_faults
from bcdse_opt.inference.record_faults import add_record_faults, reported
from bcdse_opt.inference.selection import add, review, select
from bcdse_opt.inference.switch_faults import Switches
from bcdse_opt.inference.weighing import weigh
from bcdse_opt.measurements import table as kinds
from bcdse_opt.network.changes import Change
from bcdse_opt.network.network import Network
from bcdse_opt.solvers.covariance import Covariance

PROBES = 16
VAGUE = 10.0  # times the loads' sigmas: what is still refuted then, other meters refute
REFUTED = 9.0  # three sigmas
MOST_SHIFTS = 200
MOST_SWITCHINGS = 4
ROUGH = 15.0  # on the objective: about the error in a linear account of switching
ROUGH_SHARE = 0.05  # and further, of the misfit that the switching alone removes

Shifts = list[tuple[float, Floats]]  # each alternative's probability, and the state's change


@dataclass(frozen=True)
class Proposal:
    explanation: Explanation
    # These two are costly, and are asked only of the proposals that come out best.
    weighing: Callable[[], tuple[list[Weighed], Shifts]]
    switchings: Callable[[], list[tuple[float, Explanation]]]  # to solve, with rough log odds


class Linearised:
    """The multipliers with every reading in, as a linear function of the hypotheses' amounts."""

    def __init__(self, hypotheses: Hypotheses, covariance: Covariance) -> None:
        self.columns, self.covariance = hypotheses.columns, covariance
        self._rhs = covariance.rhs - hypotheses.baseline @ self.columns
        solved = covariance.factor.solve(self._rhs)
        self._g, used = self.columns @ solved, covariance.row >= 0
        self.objective = float(np.square(solved[covariance.row] * covariance.sigma)[used].sum())
        self.pool = Pool(hypotheses, self.moments)

    def multipliers(self, columns: Ints, amounts: Floats) -> Floats:
        if not amounts.any():
            return self._g
        return self._g - self.columns @ self.covariance.factor.solve(
            amounts @ self.columns[columns]
        )

    def rough_variances(self, readings: Ints) -> Floats:
        """Exact for the readings' columns. The rest are sampled, from drawn errors."""
        covariance, variance = self.covariance, np.zeros(len(self._g))
        if len(readings) < len(variance):
            used = np.flatnonzero(covariance.row >= 0)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(used)))
            drawn = sparse.csr_array(signs) @ covariance.errors[used]
            variance = np.square(covariance.factor.between(drawn, self.columns)).mean(axis=0)
        variance[readings] = covariance.redundancy
        return variance

    def moments(self, new: Ints, pooled: Ints) -> tuple[Floats, Floats]:
        return self._g[new], -self.covariance.factor.between(
            self.columns[new], self.columns[pooled]
        )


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
    builder = Builder(len(covariance.factor.scale), covariance.first_law)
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
        allowed[every] &= vague.given(rest).scores(np.array(every, int)).fall >= REFUTED
        chosen = select(pool, linear.multipliers, variance, allowed, chosen)

    def explanation(chosen: Chosen) -> Explanation:
        causes = frozenset(pool.cause(k, sigma) for k, sigma in chosen.items())
        return replace(now, causes=causes, cost=pool.given({}).totals(chosen)[1])

    def switchings() -> list[tuple[float, Explanation]]:
        if switches is None:
            return []
        count = max(len(switches.open) + len(switches.closed), 1)
        cost = -2 * float(np.log(prior_odds(["switch"], count, 0)[0]))
        trials = [(-np.inf, cause, Explanation()) for cause in switches.called_for(point.snapshot)]
        if (masked := _masked(pool, chosen, linear.objective)) is not None:
            trials.append((-np.inf, h.cause(masked), Explanation()))
        # One that would not even lower the misfit is no likelier than its prior, and is not tried.
        likeliest = _switchings(linear, ways, toggles, chosen, allowed, min(ROUGH - cost, -1.0))
        trials += [
            (odds + cost, switches.toggled(*way), explanation(x)) for odds, way, x in likeliest
        ]
        return [
            (odds, replace(x, switched=switched, switching_cost=cost * _operations(switched)))
            for odds, cause, x in trials
            for switched in [_toggled(now.switched, cause.changes)]
        ]

    def weighing() -> tuple[list[Weighed], Shifts]:
        weighed, others = weigh(pool, chosen, allowed)
        if not (others := sorted(others, key=lambda pair: -pair[0])[:MOST_SHIFTS]):
            return weighed, []
        changes = pool.given(chosen).amounts - np.array([pool.given(x).amounts for _, x in others])
        shifts = covariance.responses(sparse.csr_array(changes) @ h.columns[pool.columns])
        return weighed, [(p, shift) for (p, _), shift in zip(others, shifts, strict=True)]

    return Proposal(explanation(chosen), weighing, switchings)


def _masked(pool: Pool, chosen: Chosen, objective: float) -> int | None:
    """A change of phase that would remove most of the misfit, though meters were blamed instead.

    A large lateral misleads every meter on its way to the source, and leaves the state so far off
    that no linear account of it is good. So it gets a solve of its own, as a switch does.
    """
    h = pool.hypotheses
    moves = pool.members[h.kind[pool.members] == KINDS.index("phase")]
    if np.count_nonzero(h.kind[list(chosen)] == KINDS.index("meter")) < 2 or not len(moves):
        return None
    fall = pool.given({}).scores(moves).fall
    best = int(moves[fall.argmax()])
    return best if best not in chosen and fall.max() > objective / 2 else None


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
    places = [np.searchsorted(columns, np.concatenate([toggles[k][0] for k in x])) for x in ways]
    # The objective's rise by each way, with none of the causes and with them all.
    both = np.array([g, g + across @ pool.given(chosen).amounts])
    rises = np.array(
        [(-both[:, at] @ inverse_of(G[np.ix_(at, at)]) * both[:, at]).sum(axis=1) for at in places]
    )
    before, trials = pool.given({}).totals(chosen)[0], []
    for k in np.unique(np.argsort(rises, axis=0)[:MOST_SWITCHINGS]).tolist():
        at = places[k]
        switched = pool.after(g[at], G[np.ix_(at, at)], across[at])
        kept = add(switched, review(switched, chosen, allowed), allowed)
        rise = rises[k, 0] + switched.given({}).totals(kept)[0] - before
        # The one that alone removes most of the misfit is solved, whatever this account says.
        reach = bar - ROUGH_SHARE * min(rises[k, 0], 0)
        if rise >= reach and rises[k, 0] == rises[:, 0].min() < -linear.objective / 2:
            rise, kept = -np.inf, {}
        if rise < reach:
            trials.append((rise, ways[k], kept))
    return sorted(trials, key=lambda x: x[0])[:MOST_SWITCHINGS]


def _operations(changes: tuple[Change, ...]) -> int:
    """A transfer is one operation, on two switches."""
    return len(changes) - sum(change.kind == "switch" for change in changes) // 2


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
    given = vague.given(chosen)
    return np.array([given.without(k).scores(np.array([k])).fall[0] for k in flows]) >= REFUTED
