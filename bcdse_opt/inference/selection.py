"""The likeliest set of hypotheses, in a model that is linear in their amounts.

With g = C lambda, the multipliers summed along each column, and G their covariance, amounts t
change the objective by `2 t'g + t'Gt`. For one free amount that is the normalised Lagrange
multiplier squared (Clements and Costa 1998), and for a reading the normalised residual squared.
With the prior odds added, every hypothesis is on one scale: -2 log of its posterior odds.

G is dense, so it is worked out only for a pool of promising hypotheses. A rough diagonal, from
random probes, says which those are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import special

from bcdse_opt.arrays import Bools, Floats, Ints, total
from bcdse_opt.inference.explanation import Cause, Weighed
from bcdse_opt.inference.hypotheses import KINDS, Hypotheses

NOTABLE = 7.0  # on the scale of the objective: odds of 3 %
QUOTA = 10  # of each kind, taken into the pool at a time
RIVALS, MOST_CHALLENGED = 4, 30  # of each kind for one cause; and the causes that get any
MOST_GENERATIONS = 15
MOST_POOLED = 1500  # columns
HOPEFUL = 0.7  # of a rough variance
MOST_CHOSEN = 300
ALIKE = 0.25  # the correlation of two columns, from which they may be rivals
CONFIRMED = 2.5  # sigmas
SMALL = 0.003  # an alternative less likely than this widens no interval
UNPROVEN = 0.45  # the most that a barred hypothesis is given

Chosen = Mapping[int, Floats]  # by hypothesis: the sigma of each of its amounts


@dataclass(frozen=True)
class Scores:
    """Of each pooled hypothesis, were it added to some others. Infinite where not worked out."""

    net: Floats  # -2 log posterior odds
    fall: Floats  # in the objective
    possible: Bools
    sigma: Floats  # by entry of the hypotheses


class Pool:
    """Hypotheses whose g and G are known exactly."""

    def __init__(
        self, hypotheses: Hypotheses, moments: Callable[[Ints, Ints], tuple[Floats, Floats]]
    ) -> None:
        """`moments(new, pooled)` gives g of the new columns, and G of them with the pooled ones."""
        self.hypotheses, self._moments = hypotheses, moments
        self.members, self.columns = np.zeros((2, 0), int)
        self.g, self.G = np.zeros(0), np.zeros((0, 0))
        self._slot = np.full(hypotheses.columns.shape[0], -1)
        self._sizes = np.diff(hypotheses.starts)

    def extend(self, more: Iterable[int]) -> None:
        h = self.hypotheses
        new = np.setdiff1d(h.column[np.isin(h.owner, np.fromiter(more, int))], self.columns)
        old, self.columns = len(self.columns), np.r_[self.columns, new]
        self._slot[new] = old + np.arange(len(new))
        # Whatever needs no further column comes in too: a device's parts, or another step.
        self.members = np.flatnonzero(np.bincount(h.owner, self._slot[h.column] < 0, len(h)) == 0)
        g, G = self._moments(new, self.columns)
        self.g = np.r_[self.g, g]
        self.G = np.block([[self.G, G[:, :old].T], [G[:, :old], (G[:, old:] + G[:, old:].T) / 2]])

    def after(self, g: Floats, G: Floats, across: Floats) -> tuple[float, Pool]:
        """The objective's rise when some other amounts are quite free, and the pool as it then is.

        Those have these g and G, and the G of `across` with the pooled columns.
        """
        size = np.abs(G).max(axis=1).clip(1e-300) ** -0.5
        inverse = np.linalg.pinv(size[:, None] * G * size, 1e-13, True) * np.outer(size, size)
        pool, pulled = copy(self), across.T @ inverse
        pool.g, pool.G = self.g - pulled @ g, self.G - pulled @ across
        return float(-g @ inverse @ g), pool

    def given(self, chosen: Chosen) -> tuple[Floats, Floats, Floats]:
        """With these holding: every amount, g, and the W for which G is now `G - W'W`."""
        h, entries = self.hypotheses, [self.hypotheses.entries(k) for k in chosen]
        entry = np.concatenate([np.zeros(0, int), *entries])
        sigma, slot = np.concatenate([np.zeros(0), *chosen.values()]), self._slot[h.column[entry]]
        mean = h.mean[entry] * ((sigma > 0) | (h.scale[entry] == 0))
        amounts, g = total(slot, mean, len(self.g)), self.g + mean @ self.G[slot]
        slot, sigma = slot[sigma > 0], sigma[sigma > 0]
        values, vectors = np.linalg.eigh(sigma[:, None] * self.G[np.ix_(slot, slot)] * sigma)
        root = vectors.T * sigma / np.sqrt(1 + values.clip(0))[:, None]
        W, w = root @ self.G[slot], root @ g[slot]
        return amounts - total(slot, w @ root, len(g)), g - w @ W, W

    def scores(self, chosen: Chosen, among: Bools) -> Scores:
        """For the members that `among` marks."""
        h, (_, g, W), count = self.hypotheses, self.given(chosen), len(self.members)
        net, fall, possible = np.full(count, np.inf), np.zeros(count), np.zeros(count, bool)
        sigma, sizes = np.zeros(len(h.column)), self._sizes[self.members] * among
        for size in set(sizes[among].tolist()):
            at = np.flatnonzero(sizes == size)
            entry = h.starts[self.members[at], None] + np.arange(size)
            slot = self._slot[h.column[entry]]
            known = W.T[slot]
            block = self.G[slot[:, :, None], slot[:, None, :]] - known @ known.swapaxes(1, 2)
            net[at], fall[at], possible[at], sigma[entry] = evidence(h, entry, g[slot], block)
        net += h.prior_costs(self.members, list(chosen))
        for subject in h.subject[list(chosen)].tolist():
            if subject >= 0:
                possible[h.subject[self.members] == subject] = False
        possible[np.searchsorted(self.members, list(chosen))] = False
        return Scores(net, fall, possible, sigma)

    def odds(self, chosen: Chosen, among: Bools) -> tuple[Floats, Scores]:
        """As `Scores.net`, but infinite for what is impossible."""
        scores = self.scores(chosen, among)
        return np.where(scores.possible, scores.net, np.inf), scores

    def _alike(self, k: int) -> Bools:
        """The members that could explain some of what this one does; it is among them."""
        h, size = self.hypotheses, np.sqrt(np.diag(self.G).clip(1e-300))
        slot, near = self._slot[h.column[h.entries(k)]], np.zeros(len(self._slot), bool)
        near[self.columns] = (np.abs(self.G[slot]) > ALIKE * np.outer(size[slot], size)).any(axis=0)
        return np.logical_or.reduceat(near[h.column], h.starts[:-1])[self.members] | (
            self.members == k
        )

    def sigma_of(self, scores: Scores, k: int) -> Floats:
        return scores.sigma[self.hypotheses.entries(k)]

    def add(self, start: Chosen, allowed: Bools) -> dict[int, Floats]:
        """Add the likeliest hypothesis, for as long as that makes the set likelier."""
        chosen, among = dict(start), allowed[self.members]
        while among.any() and len(chosen) < MOST_CHOSEN:
            net, scores = self.odds(chosen, among)
            if not net.min() < 0:
                break
            best = int(self.members[net.argmin()])
            chosen[best] = self.sigma_of(scores, best)
        return chosen

    def review(
        self, start: Chosen, allowed: Bools, swap: bool, kept: int = -1
    ) -> dict[int, Floats]:
        """Drop each hypothesis that the others make needless; or `swap` it for a better one."""
        chosen = dict(start)
        for k in [k for k in chosen if k != kept]:
            del chosen[k]
            own = self.members == k
            net, scores = self.odds(
                chosen, allowed[self.members] & (self._alike(k) if swap else own)
            )
            if (net := net - 1e-3 * own).min() < 0:
                best = int(self.members[net.argmin()])
                chosen[best] = self.sigma_of(scores, best)
        return chosen

    def split(self, start: Chosen, allowed: Bools) -> dict[int, Floats]:
        """Replace a hypothesis of many free amounts by smaller ones, where they are likelier."""
        h, chosen = self.hypotheses, dict(start)
        for k in [k for k, sigma in chosen.items() if np.count_nonzero(sigma) > 1]:
            within = np.bincount(h.owner, ~np.isin(h.column, h.column[h.entries(k)]), len(h)) == 0
            rest = {j: sigma for j, sigma in chosen.items() if j != k}
            parts = self.add(rest, allowed & within & (self._sizes < self._sizes[k]))
            if self.totals(parts, rest)[0] < self.totals(chosen, rest)[0]:
                chosen = parts
        return chosen

    def spare(self, chosen: Chosen) -> dict[int, Floats]:
        """A faulty device keeps those of its readings that the other meters closely confirm."""
        h, spared, amounts = self.hypotheses, dict(chosen), self.given(chosen)[0]
        for k in [k for k, sigma in chosen.items() if np.count_nonzero(sigma) > 1]:
            slot = self._slot[h.column[h.entries(k)]]
            W = self.given({j: sigma for j, sigma in chosen.items() if j != k})[2][:, slot]
            G = self.G[np.ix_(slot, slot)] - W.T @ W
            doubt = np.diag(np.linalg.inv(G + np.diag(chosen[k] ** -2))) ** 0.5
            sound = (doubt < CONFIRMED) & (np.abs(amounts[slot]) < CONFIRMED * doubt)
            spared[k] = chosen[k] * (~sound | sound.all())
        return spared

    def totals(self, chosen: Chosen, given: Chosen | None = None) -> tuple[float, float]:
        """-2 log posterior odds of the set, and their part that is no fall in the objective."""
        net = cost = 0.0
        so_far = dict(given or {})
        for k, sigma in [pair for pair in chosen.items() if pair[0] not in so_far]:
            own = self.members == k
            scores = self.scores(so_far, own)
            net, cost = net + scores.net[own][0], cost + (scores.net + scores.fall)[own][0]
            so_far[k] = sigma
        return net, cost

    def cause(self, k: int, sigma: Floats) -> Cause:
        cause = self.hypotheses.cause(k)
        if cause.rejects:
            cause = replace(cause, ids=tuple(compress(cause.ids, sigma > 0)))
        widens = cause.ids and not cause.rejects
        return replace(cause, widening=tuple(np.hypot(1, sigma).tolist())) if widens else cause

    def weigh(
        self, chosen: Chosen, allowed: Bools
    ) -> tuple[list[Weighed], list[tuple[float, Floats]]]:
        """The chosen causes with their rivals, then the other possible ones.

        With them comes each alternative's probability, and how it would change the amounts.
        """
        members = self.members
        if not len(members):
            return [], []
        eligible = np.ones(len(members), bool)
        (now, scored), amounts = self.odds(chosen, eligible), self.given(chosen)[0]
        unclaimed, weighed = now < NOTABLE, []
        others: list[tuple[float, Floats]] = []

        def note(p: float, rest: Chosen, scores: Scores, k: int) -> Weighed:
            sigma = self.sigma_of(scores, k)
            if p > SMALL:
                others.append((p, self.given({**rest, k: sigma})[0] - amounts))
            return Weighed(self.cause(k, sigma), float(p), applied=False)

        for k, sigma in chosen.items():
            rest, cause = {j: x for j, x in chosen.items() if j != k}, self.cause(k, sigma)
            net, scores = self.odds(rest, self._alike(k))
            own = scores.net[members == k][0]
            least = min(own, 0.0)
            place = np.flatnonzero((members != k) & (net < least + NOTABLE + 2) & (now > net + 2))
            net = np.where(allowed[members[place]], net[place], net[place].clip(least + 0.5))
            absent, sure, *chances = special.softmax(np.r_[0, own, net] / -2)
            unclaimed[place], rivals = False, []
            for p, j in sorted(zip(chances, members[place].tolist(), strict=True), reverse=True):
                other = note(p, rest, scores, j)
                if set(other.cause.ids) & set(cause.ids):
                    sure += p  # the same device, with more or fewer of its readings
                else:
                    rivals.append(other)
            if absent > SMALL:
                others.append((absent, self.given(rest)[0] - amounts))
            weighed.append(Weighed(cause, min(float(sure), 1.0), True, tuple(rivals)))
        # Of the possible ones, those that explain the same misfit share its probability.
        while unclaimed.any():
            best = int(members[np.where(unclaimed, now, np.inf).argmin()])
            after = self.odds({**chosen, best: self.sigma_of(scored, best)}, unclaimed)[0]
            place = np.flatnonzero(unclaimed & (after > now + 2))
            chances = special.softmax(np.r_[0, now[place]] / -2)[1:]
            chances *= min(1, UNPROVEN / chances.max())
            unclaimed[place] = False
            pairs = zip(chances, members[place].tolist(), strict=True)
            weighed += [note(p, chosen, scored, j) for p, j in pairs]
        return weighed, others


def evidence(
    h: Hypotheses, entry: Ints, g: Floats, G: Floats
) -> tuple[Floats, Floats, Bools, Floats]:
    """For hypotheses of one size: -2 log Bayes factor, and the rest of their `Scores`.

    A Cauchy prior is taken as the normal one that is as wide as the amount turns out to be.
    """
    mean, scale = h.mean[entry], h.scale[entry]
    pushed = g + np.einsum("iab,ib->ia", G, mean)
    fall = -np.einsum("ia,ia->i", mean, g + pushed)
    if not scale.any():
        return -fall, fall, np.ones(len(fall), bool), scale

    def fit(sigma: Floats) -> tuple[Floats, Floats]:
        scaled = sigma[:, :, None] * G * sigma[:, None, :]
        if scaled.shape[1] == 1:
            grown = 1 + scaled[:, 0].clip(0)
            return -(sigma**2) * pushed / grown, grown
        values, vectors = np.linalg.eigh(scaled)
        along = np.einsum("iab,ia->ib", vectors, sigma * pushed) / (1 + values.clip(0))
        return -sigma * np.einsum("iab,ib->ia", vectors, along), 1 + values.clip(0)

    sigma = np.hypot(scale, fit(30 * scale)[0])
    amount, grown = fit(sigma)
    fall -= np.einsum("ia,ia->i", amount, pushed)
    tail = 2 * np.log(np.divide(sigma, scale, out=np.ones_like(scale), where=scale > 0))
    alone = np.log1p(sigma**2 * np.einsum("iaa->ia", G).clip(0)) + tail
    occam = ((np.log(grown) + tail - alone * h.evident[entry]).sum(axis=1)).clip(0)
    possible = np.asarray(((amount >= h.low[entry]) & (amount <= h.high[entry])).all(axis=1))
    return occam - fall, fall, possible, sigma


def promising(
    h: Hypotheses, g: Floats, variance: Floats, chosen: Chosen, pooled: Ints, quota: int
) -> Ints:
    """The best few of each kind outside the pool, as if all columns were independent."""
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
    net += h.prior_costs(np.arange(len(h)), list(chosen))
    net[pooled] = np.inf
    hopeful = np.flatnonzero(net < NOTABLE)
    hopeful = hopeful[np.lexsort((net[hopeful], h.kind[hopeful]))]
    rank = np.arange(len(hopeful)) - np.searchsorted(h.kind[hopeful], h.kind[hopeful])
    return hopeful[rank < quota]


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

    def grow(given: Chosen, among: Bools, quota: int) -> None:
        if len(pool.columns) < MOST_POOLED:
            g = multipliers(pool.columns, pool.given(given)[0])
            passed = np.r_[pool.members, np.flatnonzero(~among)]
            more = promising(h, g, variance, given, passed, quota)
            if len(more):
                subjects = h.subject[more]
                pool.extend([*more, *np.flatnonzero(np.isin(h.subject, subjects[subjects >= 0]))])

    chosen, challenged = pool.add(pool.review(start, allowed, swap=False), allowed), set(start)
    for _ in range(MOST_GENERATIONS):
        before = set(chosen)
        grow(chosen, allowed, QUOTA + 2 * len(chosen))
        chosen = pool.add(chosen, allowed)
        if set(chosen) == before:
            # A cause hides whatever would explain the same misfit, so rivals are sought without it.
            for k in sorted(before - challenged, key=lambda k: of_records[k])[:MOST_CHALLENGED]:
                grow({j: x for j, x in chosen.items() if j != k}, allowed, RIVALS)
            challenged |= before
            chosen = pool.add(pool.review(chosen, allowed, swap=True), allowed)
        if set(chosen) == before:
            break
    # Several odd loads can stand in for one wrong record, which no single swap would show.
    plain = allowed & (h.kind != KINDS.index("assumption"))
    if len(other := {k: x for k, x in chosen.items() if plain[k]}) < len(chosen) - 1:
        grow(other, plain, RIVALS)
        for among in (plain, allowed):
            other = pool.add(pool.review(pool.add(other, among), among, swap=True), among)
        chosen = min(chosen, other, key=lambda x: pool.totals(x)[0])
    return pool.spare(pool.split(chosen, allowed))
