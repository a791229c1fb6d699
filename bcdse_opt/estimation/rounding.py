"""Whole taps where a model's snapshots must be rounded together, or its objective is its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.backends.modelled import ModelBackend, solve_together
from bcdse_opt.backends.solution import Solution
from bcdse_opt.inference.whole_taps import TapEstimate, candidates, continuous_taps
from bcdse_opt.network import topology
from bcdse_opt.solvers.covariance import Covariance
from bcdse_opt.solvers.iteration import Iteration

WHOLE = 1e-4  # steps from a whole number
RELATED = 0.02  # the correlation from which two taps are chosen together


class _Rounding:
    """The taps of all snapshots laid end to end, of which the `free` ones are to be made whole."""

    def __init__(
        self, backends: Sequence[ModelBackend], relaxed: list[Solution], seen: Floats
    ) -> None:
        self._backends, self.relaxed = backends, relaxed
        self._held = np.concatenate([x.snapshot.fixed_taps for x in relaxed])
        self.ends = np.cumsum([len(x.taps) for x in relaxed])
        self.free = np.flatnonzero(np.isnan(self._held) & ~np.isnan(seen))
        limits = backends[0].whole.tap_limits
        self.low = np.ceil(limits.low[self.free] - 1e-6)
        self.high = np.floor(limits.high[self.free] + 1e-6)
        self.history: tuple[Iteration, ...] = ()

    def taps(self, solutions: list[Solution]) -> Floats:
        return np.concatenate([x.taps for x in solutions])[self.free]

    def nearest(self, solutions: list[Solution]) -> Floats:
        return self.taps(solutions).round().clip(self.low, self.high) + 0.0  # no negative zero

    def solve(self, positions: Floats, warm: list[Solution]) -> list[Solution]:
        """A tap whose position is NaN stays continuous."""
        held = self._held.copy()
        held[self.free] = positions
        parts = zip(self.relaxed, np.split(held, self.ends[:-1]), strict=True)
        snapshots = [replace(x.snapshot, fixed_taps=fixed) for x, fixed in parts]
        solutions = solve_together(self._backends, snapshots, warm[0])
        self.history += solutions[0].history
        return solutions

    def whole(self, first: Floats | None) -> list[Solution]:
        """At the `first` choice if that can be. Otherwise each tap in turn goes the better way."""
        if not len(self.free):
            return self.relaxed
        if first is not None and not (now := self.solve(first, self.relaxed))[0].failure:
            return now
        now, fixed = self.relaxed, np.full(len(self.free), np.nan)
        while np.isnan(fixed).any() and not now[0].failure:
            taps, nearest = self.taps(now), self.nearest(now)
            off = np.where(np.isnan(fixed), np.abs(taps - nearest), np.inf)
            if (off[np.isnan(fixed)] < WHOLE).all():
                return self.solve(nearest, now)
            k, trials = np.where(off < WHOLE, np.inf, off).argmin(), []
            for way in np.unique(
                np.clip(np.floor(taps[k]) + np.arange(2), self.low[k], self.high[k])
            ):
                fixed[k] = way + 0.0
                trials.append(self.solve(fixed, now))
            now = min(trials, key=lambda x: (bool(x[0].failure), x[0].objective))
            fixed[k] = self.taps(now)[k]
        return now


def untested_taps(
    backends: Sequence[ModelBackend], relaxed: list[Solution], rounding: str | None
) -> tuple[list[Solution], list[TapEstimate]]:
    """With no covariance, and so no sigma. Without a `rounding` they stay continuous."""
    solutions, history = relaxed, tuple[Iteration, ...]()
    if rounding is not None:
        taps = _Rounding(backends, relaxed, np.concatenate([x.taps for x in relaxed]))
        solutions = taps.whole(taps.nearest(relaxed) if rounding == "nearest" else None)
        history = taps.history
    estimates = []
    for before, after in zip(relaxed, solutions, strict=True):
        own, position = continuous_taps(before, None), continuous_taps(after, None).position
        estimates.append(replace(own, position=position, sigma=own.probability, history=history))
    return solutions, estimates


def coupled_taps(
    backends: Sequence[ModelBackend],
    relaxed: list[Solution],
    covariances: Sequence[Covariance],
    rounding: str,
) -> tuple[list[Solution], list[TapEstimate]]:
    """As `integer_taps`, in the metric of the covariance of every snapshot's taps."""
    estimates = [continuous_taps(*pair) for pair in zip(relaxed, covariances, strict=True)]
    taps = _Rounding(backends, relaxed, np.concatenate([x.position for x in estimates]))
    if not len(free := taps.free):
        return relaxed, estimates
    every = _tap_covariance(covariances)
    spread = every[np.ix_(free, free)] + 1e-7 * np.eye(len(free))
    centre = taps.taps(relaxed) + every[free] @ np.concatenate([x.tap_pressure for x in relaxed])
    sigma, best, clusters = np.sqrt(np.diag(spread)), np.empty(len(free)), []
    label = topology.components(
        len(free), *np.nonzero(np.abs(spread) > RELATED * np.outer(sigma, sigma))
    )
    for members in (np.flatnonzero(label == k) for k in range(label.max() + 1)):
        box = taps.low[members], taps.high[members]
        choices, cost = candidates(centre[members], spread[np.ix_(members, members)], *box)
        best[members] = choices[0] + 0.0
        clusters.append((members, choices, np.exp((cost[0] - cost) / 2)))
    solutions = taps.whole(best if rounding == "joint" else taps.nearest(relaxed))

    chosen, chance, doubt = taps.taps(solutions), np.zeros(len(free)), np.zeros_like(spread)
    for members, choices, odds in clusters:
        error, weight = choices - chosen[members], odds / odds.sum()
        chance[members] = (weight @ (error == 0)).clip(max=1)
        doubt[np.ix_(members, members)] = error.T @ (weight[:, None] * error)

    def rounded(own: TapEstimate, end: int) -> TapEstimate:
        first = end - len(own.position)
        mine: Ints = np.flatnonzero((free >= first) & (free < end))
        at, position, probability = free[mine] - first, own.position.copy(), own.probability.copy()
        position[at], probability[at] = chosen[mine], chance[mine]
        spread = doubt[np.ix_(mine, mine)]
        return TapEstimate(
            position, own.continuous, own.sigma, probability, at, spread, taps.history
        )

    return solutions, list(map(rounded, estimates, taps.ends))


def _tap_covariance(covariances: Sequence[Covariance]) -> Floats:
    columns, factor = np.concatenate([x.column[x.taps] for x in covariances]), covariances[0].factor
    units = (np.eye(1, len(factor.scale), k)[0] for k in columns)
    matrix = np.array([factor.solve(unit)[columns] for unit in units])
    return (matrix + matrix.T) / 2
