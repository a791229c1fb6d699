"""The odds of hypotheses, in a model that is linear in their amounts.

With g = C lambda, the multipliers summed along each column, and G their covariance, amounts t
change the objective by `2 t'g + t'Gt`. For one free amount that is the normalised Lagrange
multiplier squared (Clements and Costa 1998), and for a reading the normalised residual squared.
With the prior odds added, every hypothesis is on one scale: -2 log of its posterior odds.

G is dense, so it is worked out only for a pool of promising hypotheses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints, total
from bcdse_opt.inference.explanation import Cause
from bcdse_opt.inference.hypotheses import Hypotheses

ALIKE = 0.25  # the correlation of two columns, from which they may be rivals

Chosen = Mapping[int, Floats]  # by hypothesis: the sigma of each of its amounts


class Pool:
    """Hypotheses whose g and G are known exactly."""

    def __init__(
        self, hypotheses: Hypotheses, moments: Callable[[Ints, Ints], tuple[Floats, Floats]]
    ) -> None:
        """`moments(new, pooled)` gives g of the new columns, and G of them with the pooled ones."""
        self.hypotheses, self._moments = hypotheses, moments
        self.members, self.columns, self._entries = np.zeros((3, 0), int)
        self.g, self.G = np.zeros(0), np.zeros((0, 0))
        self.slot, self._room = np.full(hypotheses.columns.shape[0], -1), self.G

    def extend(self, more: Iterable[int]) -> None:
        h = self.hypotheses
        new = np.unique(h.column[h.entries_of(np.fromiter(more, int))])
        if not len(new := new[self.slot[new] < 0]):
            return
        old, self.columns = len(self.columns), np.r_[self.columns, new]
        self.slot[new], size = old + np.arange(len(new)), len(self.columns)
        # Whatever needs no further column comes in too: a device's parts, or another step.
        self.members = np.flatnonzero(np.bincount(h.owner, self.slot[h.column] < 0, len(h)) == 0)
        self._entries = h.entries_of(self.members)
        g, G = self._moments(new, self.columns)
        if size > len(self._room):
            self._room = np.pad(self.G, (0, size + size // 2 - old))
        self.g, self.G = np.r_[self.g, g], self._room[:size, :size]
        self.G[old:, :old], self.G[:old, old:] = G[:, :old], G[:, :old].T
        self.G[old:, old:] = (G[:, old:] + G[:, old:].T) / 2

    def slots(self, k: int) -> Ints:
        return self.slot[self.hypotheses.column[self.hypotheses.entries(k)]]

    def alike(self, k: int) -> Ints:
        """The members that could explain some of what this one does; it is among them."""
        h, slots, size = self.hypotheses, self.slots(k), np.sqrt(self.G.diagonal().clip(1e-300))
        near = (np.abs(self.G[slots]) > ALIKE * np.outer(size[slots], size)).any(axis=0)
        return np.union1d(h.owner[self._entries[near[self.slot[h.column[self._entries]]]]], [k])

    def after(self, g: Floats, G: Floats, across: Floats) -> Pool:
        """The pool as it is once some other amounts are quite free.

        Those have these g and G, and the G of `across` with the pooled columns.
        """
        pool, pulled = copy(self), across.T @ inverse_of(G)
        pool.g, pool.G = self.g - pulled @ g, self.G - pulled @ across
        return pool

    def given(self, chosen: Chosen) -> Given:
        h = self.hypotheses
        entry = h.entries_of(np.fromiter(chosen, int))
        sigma, slot = np.concatenate([np.zeros(0), *chosen.values()]), self.slot[h.column[entry]]
        mean, free = _means(h, entry, sigma), sigma > 0
        pushed, across = self.g + mean[mean != 0] @ self.G[slot[mean != 0]], self.G[slot[free]]
        root = _root(across[:, slot[free]], sigma[free])
        return Given(self, dict(chosen), pushed, root @ pushed[slot[free]], root @ across, root)

    def cause(self, k: int, sigma: Floats) -> Cause:
        cause = self.hypotheses.cause(k)
        if cause.rejects:
            return replace(cause, ids=tuple(compress(cause.ids, sigma > 0)))
        return replace(cause, widening=tuple(np.hypot(1, sigma).tolist())) if cause.ids else cause


@dataclass(frozen=True)
class Scores:
    """Of some hypotheses, were each added to the chosen ones."""

    which: Ints
    net: Floats  # -2 log posterior odds
    fall: Floats  # in the objective
    possible: Bools
    sigmas: Floats  # a row for each, padded with NaN

    @property
    def odds(self) -> Floats:
        """As `net`, but infinite for what is impossible."""
        return np.where(self.possible, self.net, np.inf)

    def sigma(self, place: int) -> Floats:
        return self.sigmas[place][~np.isnan(self.sigmas[place])]


@dataclass(frozen=True, eq=False)
class Given:
    """A pool with some hypotheses holding. Its g is then `pushed - w W`, and its G is `G - W'W`."""

    pool: Pool
    chosen: dict[int, Floats]
    pushed: Floats
    w: Floats
    W: Floats
    root: Floats | None = None  # of the free amounts' covariance; only `Pool.given` has it

    @cached_property
    def amounts(self) -> Floats:
        """Of each pooled column."""
        pool, h = self.pool, self.pool.hypotheses
        if self.root is None:
            return pool.given(self.chosen).amounts
        entry = h.entries_of(np.fromiter(self.chosen, int))
        sigma = np.concatenate([np.zeros(0), *self.chosen.values()])
        amounts = _means(h, entry, sigma)
        amounts[sigma > 0] -= self.w @ self.root
        return total(pool.slot[h.column[entry]], amounts, len(pool.g))

    def moments(self, slot: Ints) -> tuple[Floats, Floats]:
        """g and G of these slots, or of each row of them."""
        known = np.moveaxis(self.W[:, slot], 0, -1)
        G = self.pool.G[slot[..., :, None], slot[..., None, :]]
        return self.pushed[slot] - known @ self.w, G - known @ known.swapaxes(-1, -2)

    def scores(self, which: Ints) -> Scores:
        h, count = self.pool.hypotheses, len(which)
        net, fall, possible = np.zeros(count), np.zeros(count), np.zeros(count, bool)
        sizes = h.starts[which + 1] - h.starts[which]
        sigmas = np.full((count, sizes.max(initial=0)), np.nan)
        for size in set(sizes.tolist()):
            at = np.flatnonzero(sizes == size)
            entry = h.starts[which[at], None] + np.arange(size)
            found = evidence(h, entry, *self.moments(self.pool.slot[h.column[entry]]))
            net[at], fall[at], possible[at], sigmas[at, :size] = found
        chosen = np.fromiter(self.chosen, int)
        subject = h.subject[which, None]
        excluded = (which[:, None] == chosen) | ((subject == h.subject[chosen]) & (subject >= 0))
        net += h.prior_costs(which, chosen)
        return Scores(which, net, fall, possible & ~excluded.any(axis=1), sigmas)

    def plus(self, k: int, sigma: Floats) -> Given:
        pool, slot, free = self.pool, self.pool.slots(k), sigma > 0
        mean = _means(pool.hypotheses, pool.hypotheses.entries(k), sigma)
        pushed, w, W = self.pushed + mean @ pool.G[slot], self.w + self.W[:, slot] @ mean, self.W
        if free.any():
            slot = slot[free]
            across = pool.G[slot] - W[:, slot].T @ W
            root = _root(across[:, slot], sigma[free])
            w, W = np.r_[w, root @ (pushed[slot] - w @ W[:, slot])], np.r_[W, root @ across]
        return Given(pool, {**self.chosen, k: sigma}, pushed, w, W)

    def without(self, k: int) -> Given:
        """Of one from `Pool.given`."""
        assert self.root is not None
        pool, slot, sigma = self.pool, self.pool.slots(k), self.chosen[k]
        mean = _means(pool.hypotheses, pool.hypotheses.entries(k), sigma)
        pushed, w, W = self.pushed - mean @ pool.G[slot], self.w - self.W[:, slot] @ mean, self.W
        if sigma.any():
            own = np.linalg.qr(self.root[:, self._owners == k])[0]
            w, W = w - own @ (own.T @ w), W - own @ (own.T @ W)
        return Given(pool, {j: x for j, x in self.chosen.items() if j != k}, pushed, w, W)

    def totals(self, more: Chosen) -> tuple[float, float]:
        """-2 log posterior odds of adding these, and the part that is no fall in the objective."""
        net, cost, given = 0.0, 0.0, self
        for k, sigma in more.items():
            scores, given = given.scores(np.array([k])), given.plus(k, sigma)
            net, cost = net + scores.net[0], cost + scores.net[0] + scores.fall[0]
        return net, cost

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(list(self.chosen), [np.count_nonzero(x) for x in self.chosen.values()])


def inverse_of(G: Floats) -> Floats:
    """Of a symmetric matrix that may be singular, indefinite and badly scaled."""
    size = np.abs(G).max(axis=1).clip(1e-300) ** -0.5
    return np.linalg.pinv(size[:, None] * G * size, 1e-13, True) * np.outer(size, size)


def _means(h: Hypotheses, entry: Ints, sigma: Floats) -> Floats:
    """A reading that was spared has no amount."""
    return h.mean[entry] * ((sigma > 0) | (h.scale[entry] == 0))


def _root(G: Floats, sigma: Floats) -> Floats:
    """R, for which R'R is the covariance of amounts with these priors."""
    values, vectors = np.linalg.eigh(sigma[:, None] * G * sigma)
    return vectors.T * sigma / np.sqrt(1 + values.clip(0))[:, None]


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
