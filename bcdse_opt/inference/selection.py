"""The likeliest set of hypotheses, by adding, dropping and swapping them.

A rough diagonal of G, from random probes, says which are promising enough to join the pool.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints, total
from bcdse_opt.inference.hypotheses import KINDS, Hypotheses
from bcdse_opt.inference.pool import Chosen, Given, Pool, evidence

NOTABLE = 7.0  # on the scale of the objective: odds of 3 %
QUOTA = 10  # of each kind, taken into the pool at a time; and two more for each one chosen
RIVALS, MOST_CHALLENGED = 4, 30  # of each kind for one cause; and the causes that get any
MOST_GENERATIONS = 15
MOST_POOLED = 3000  # columns
MOST_CHOSEN = 600
HOPEFUL = 0.7  # of a rough variance
TOGETHER = 0.25  # of the best one's odds: those as good are added with it, if they are unrelated
CONFIRMED = 2.5  # sigmas


def select(
    pool: Pool,
    multipliers: Callable[[Ints, Floats], Floats],
    variance: Floats,
    allowed: Bools,
    start: Chosen,
) -> dict[int, Floats]:
    """Grow the pool and the choice in turn. `multipliers(columns, amounts)` gives every g."""
    h = pool.hypotheses
    of_records = np.bincount(h.owner, h.scale, len(h)) == 0

    def wanted(given: Chosen, among: Bools, quota: Ints | int) -> list[int]:
        if len(pool.columns) >= MOST_POOLED:
            return []
        outside = among.copy()
        outside[pool.members] = False
        g = multipliers(pool.columns, pool.given(given).amounts)
        more = _promising(h, g, variance, given, np.flatnonzero(outside), quota)
        subjects = h.subject[more]
        return [*more, *np.flatnonzero(np.isin(h.subject, subjects[subjects >= 0]))]

    chosen, challenged = add(pool, review(pool, start, allowed), allowed), set(start)
    for _ in range(MOST_GENERATIONS):
        before = set(chosen)
        quota = QUOTA + 2 * np.bincount(h.kind[list(chosen)], minlength=len(KINDS))
        pool.extend(wanted(chosen, allowed, quota))
        chosen = add(pool, chosen, allowed)
        if set(chosen) == before:
            # A cause hides whatever would explain the same misfit, so rivals are sought without it.
            causes = sorted(before - challenged, key=lambda k: of_records[k])[:MOST_CHALLENGED]
            rests = ({j: x for j, x in chosen.items() if j != k} for k in causes)
            pool.extend([k for rest in rests for k in wanted(rest, allowed, RIVALS)])
            challenged |= set(causes)
            chosen = add(pool, review(pool, chosen, allowed, swap=True), allowed)
        if set(chosen) == before:
            break
    # Several odd loads can stand in for one wrong record, which no single swap would show.
    plain = allowed & (h.kind != KINDS.index("assumption"))
    if len(other := {k: x for k, x in chosen.items() if plain[k]}) < len(chosen) - 1:
        pool.extend(wanted(other, plain, RIVALS))
        for among in (plain, allowed):
            other = add(pool, review(pool, add(pool, other, among), among, swap=True), among)
        chosen = min(chosen, other, key=lambda x: pool.given({}).totals(x)[0])
    return _spared(pool, _split(pool, chosen, allowed))


def add(pool: Pool, start: Chosen, allowed: Bools) -> dict[int, Floats]:
    """Add the likeliest hypothesis, for as long as that makes the set likelier."""
    return _added(pool.given(start), pool.members[allowed[pool.members]]).chosen


def review(pool: Pool, start: Chosen, allowed: Bools, swap: bool = False) -> dict[int, Floats]:
    """Drop each hypothesis that the others make needless; or `swap` it for a better one."""
    given, refitted = pool.given(start), dict[int, Floats]()
    for k in start:
        which, rest = pool.alike(k) if swap else np.array([k]), given.without(k)
        scores = rest.scores(which[allowed[which]])
        odds = np.r_[scores.odds - 1e-3 * (scores.which == k), 0]
        best = (
            {}
            if odds.min() == 0
            else {int(scores.which[at := odds.argmin()]): scores.sigma(int(at))}
        )
        refitted |= best
        if k not in best:
            given = pool.given(rest.chosen | best)
    return {k: refitted[k] for k in given.chosen}


def _added(given: Given, among: Ints) -> Given:
    while len(among) and len(given.chosen) < MOST_CHOSEN:
        odds = given.scores(among).odds
        if not odds.min() < 0:
            break
        good, touched = np.flatnonzero(odds <= TOGETHER * odds.min()), set[int]()
        for at in good[np.argsort(odds[good], kind="stable")].tolist():
            if (k := int(among[at])) not in touched:
                touched.update(given.pool.alike(k).tolist())
                if (now := given.scores(among[[at]])).odds[0] < 0.9 * odds[at]:
                    given = given.plus(k, now.sigma(0))
    return given


def _split(pool: Pool, start: Chosen, allowed: Bools) -> dict[int, Floats]:
    """Replace a hypothesis of many free amounts by smaller ones, where they are likelier."""
    h, given = pool.hypotheses, pool.given(start)
    for k in [k for k, sigma in start.items() if np.count_nonzero(sigma) > 1]:
        own, rest = set(pool.slots(k).tolist()), given.without(k)
        within = [j for j in pool.alike(k) if h.kind[j] == h.kind[k] and set(pool.slots(j)) < own]
        parts = _added(rest, np.array([j for j in within if allowed[j]], int)).chosen
        more = {j: sigma for j, sigma in parts.items() if j not in rest.chosen}
        if rest.totals(more)[0] < rest.totals({k: start[k]})[0]:
            given = pool.given(parts)
    return given.chosen


def _spared(pool: Pool, chosen: Chosen) -> dict[int, Floats]:
    """A faulty device keeps those of its readings that the other meters closely confirm."""
    spared, given = dict(chosen), pool.given(chosen)
    for k in [k for k, sigma in chosen.items() if np.count_nonzero(sigma) > 1]:
        G = given.without(k).moments(pool.slots(k))[1]
        doubt = np.abs(np.diag(np.linalg.inv(G + np.diag(chosen[k] ** -2)))) ** 0.5
        sound = (doubt < CONFIRMED) & (np.abs(given.amounts[pool.slots(k)]) < CONFIRMED * doubt)
        spared[k] = chosen[k] * (~sound | sound.all())
    return spared


def _promising(
    h: Hypotheses, g: Floats, variance: Floats, chosen: Chosen, among: Ints, quota: Ints | int
) -> Ints:
    """The best few of each kind, as if all columns were independent."""
    entry, v = np.arange(len(h.column))[:, None], HOPEFUL * variance[h.column]
    each, _, possible, _ = evidence(h, entry, g[h.column, None], v[:, None, None])
    each[~possible] = np.inf
    # Known amounts go together, and one that alone would do harm may not.
    known = np.bincount(h.owner, h.scale, len(h)) == 0
    paired = known & (np.diff(h.starts) > 1)
    net = total(h.owner, np.where(known[h.owner], each, each.clip(max=1)), len(h))
    first = h.starts[:-1][paired]
    apart = np.abs(np.sqrt(v[first]) - np.sqrt(v[first + 1])) ** 2
    net[paired] = 2 * (g[h.column[first]] - g[h.column[first + 1]]) + apart
    net[among] += h.prior_costs(among, np.fromiter(chosen, int))
    hopeful = among[net[among] < NOTABLE]
    hopeful = hopeful[np.lexsort((net[hopeful], h.kind[hopeful]))]
    rank = np.arange(len(hopeful)) - np.searchsorted(h.kind[hopeful], h.kind[hopeful])
    return hopeful[rank < np.broadcast_to(quota, len(KINDS))[h.kind[hopeful]]]
