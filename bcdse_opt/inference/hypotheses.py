"""Every cause that one snapshot could have, as terms added to the rows of its augmented system.

A hypothesis adds `amount * column` to the rows, for one or more columns. Each amount is known (a
bank that is off takes away its own current) or has a heavy-tailed prior (a meter reads anything).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, offsets, runs
from bcdse_opt.inference.explanation import Cause
from bcdse_opt.priors.numbers import RATES

KINDS = tuple(RATES)


@dataclass(frozen=True)
class Hypotheses:
    columns: sparse.csr_array  # one a row, over the unknowns of the augmented system
    baseline: Floats  # amounts that undo the corrections made so far
    kind: Ints
    share: Floats  # among the ways in which its subject can be wrong
    subject: Ints  # those of one subject exclude each other; -1 excludes nothing
    population: Floats  # by kind: how many things could be wrong
    starts: Ints  # of each one's entries
    column: Ints
    mean: Floats  # of each entry's amount,
    scale: Floats  # and the scale of its Cauchy prior: zero where it is known
    low: Floats  # no amount outside these is possible
    high: Floats
    evident: Bools  # a reading of exactly nothing, which is just what a dead meter gives
    makers: Sequence[tuple[int, Callable[[int], Cause]]]

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def entries(self, k: int) -> Ints:
        return np.arange(self.starts[k], self.starts[k + 1])

    def entries_of(self, which: Ints) -> Ints:
        owner, place = runs(self.starts[which + 1] - self.starts[which])
        return self.starts[which][owner] + place

    def cause(self, k: int) -> Cause:
        first, make = next(maker for maker in reversed(self.makers) if maker[0] <= k)
        return make(k - first)

    def prior_costs(self, which: Ints, chosen: Ints) -> Floats:
        """-2 log odds of each, given that the chosen ones hold."""
        counts = np.bincount(self.kind[chosen], minlength=len(KINDS))
        odds = prior_odds(KINDS, self.population, counts)
        return -2 * np.log(odds[self.kind[which]] * self.share[which])


def prior_odds(kinds: Sequence[str], population: ArrayLike, found: ArrayLike) -> Floats:
    """That one more is wrong, of so many with so many found: the beta-binomial's odds."""
    mean, weight = np.array([RATES[kind] for kind in kinds]).T
    sound = np.maximum(np.subtract(population, found) - 1, 0)
    return (weight + found) / (weight * (1 - mean) / mean + sound)


class Builder:
    """Collects columns and hypotheses, many at a call."""

    def __init__(self, size: int, first_law: int | None) -> None:
        self._size, self._first_law = size, first_law
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        self._undo: list[tuple[Ints, Floats]] = []
        self._heads: list[Sequence[np.ndarray]] = []
        self._entries: list[Sequence[np.ndarray]] = []
        self._makers: list[tuple[int, Callable[[int], Cause]]] = []
        self._population = np.zeros(len(KINDS))
        self._columns = self._count = self._subjects = 0

    def new_columns(self, count: int) -> Ints:
        self._columns += count
        return np.arange(self._columns - count, self._columns)

    def on_rows(self, column: ArrayLike, row: ArrayLike, value: ArrayLike) -> None:
        """Terms on rows of the matrix. A row of -1 is not in use."""
        columns, rows, values = np.broadcast_arrays(*np.atleast_1d(column, row, value))
        self._terms.append((columns[rows >= 0], rows[rows >= 0], values[rows >= 0]))

    def on_laws(self, column: ArrayLike, law: Ints, value: Complexes | complex) -> None:
        assert self._first_law is not None
        self.on_rows(column, self._first_law + 2 * law, np.asarray(value).real)
        self.on_rows(column, self._first_law + 2 * law + 1, np.asarray(value).imag)

    def undo(self, column: Ints, amount: Floats) -> None:
        self._undo.append((column, amount))

    def add(
        self,
        kind: str,
        population: int,
        sizes: Ints,
        column: Ints,
        make: Callable[[int], Cause],
        *,
        share: ArrayLike = 1.0,
        subject: Ints | None = None,
        mean: ArrayLike = 0.0,
        scale: ArrayLike = 0.0,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        evident: ArrayLike = False,
    ) -> None:
        """Hypothesis k of this call has `sizes[k]` entries, and `make(k)` says what it means."""
        if not len(sizes):
            return
        subjects = -1 if subject is None else self._subjects + subject
        self._subjects += 0 if subject is None else int(subject.max()) + 1
        self._heads.append(np.broadcast_arrays(KINDS.index(kind), share, subjects, sizes))
        self._entries.append(np.broadcast_arrays(column, mean, scale, low, high, evident))
        self._makers.append((self._count, make))
        self._count += len(sizes)
        self._population[KINDS.index(kind)] += population

    def matrix(self) -> sparse.csr_array:
        column, row, value = map(np.concatenate, zip(*self._terms, strict=True))
        return sparse.csr_array((value, (column, row)), shape=(self._columns, self._size))

    def finish(self) -> Hypotheses:
        kind, share, subject, sizes = map(np.concatenate, zip(*self._heads, strict=True))
        entries = map(np.concatenate, zip(*self._entries, strict=True))
        baseline = np.zeros(self._columns)
        for undone, amount in self._undo:
            baseline[undone] = amount
        heads = (kind, share, subject, self._population, offsets(sizes))
        return Hypotheses(self.matrix(), baseline, *heads, *entries, self._makers)  # type: ignore[call-arg, arg-type]
