"""A sparse LDL' factorisation of symmetric indefinite matrices, with selected inversion.

It is multifrontal with one front for each group of unknowns, in practice a bus. Pivots of order one
and two are chosen by threshold inside a front, and one that fails waits for the parent front. So
equalities need no regularisation, which would blur the variances, and a singular matrix names the
unknowns left without a pivot. No library that pip installs offers pivoting and selected inversion.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.solvers.ldl import kernels

PIVOT_THRESHOLD = 1e-4
FEW_FORMS = 32  # for which solves are quicker than the selected inverse


@dataclass(frozen=True)
class Pattern:
    """The analysed positions of a matrix's entries. Repeated positions add up."""

    position: Ints  # of each unknown in the elimination order
    starts: Ints  # first position of each front
    entry_starts: Ints  # the entries, sorted by the front that assembles them
    entry_source: Ints
    entry_low: Ints
    entry_high: Ints
    room: Ints  # what the factorisations so far have needed, since growing an array is slow

    @property
    def size(self) -> int:
        return len(self.position)


def analyse(rows: Ints, columns: Ints, front: Ints, preference: Ints) -> Pattern:
    """From one triangle. The unknowns go by their front, and within it by rising `preference`."""
    position, starts = kernels.positions(front, preference)
    first, source, low, high = kernels.sort_entries(rows, columns, position, front, len(starts) - 1)
    return Pattern(position, starts, first, source, low, high, len(front) * np.array([12, 1, 3]))


class Multifrontal:
    """A `Factor` of any size, singular or not."""

    def __init__(self, pattern: Pattern, values: Floats, scale: Floats) -> None:
        self.pattern, self.values, self.scale = pattern, values, scale
        self._scale = np.empty(pattern.size)
        self._scale[pattern.position] = scale
        self._fronts, self._pivots = kernels.factorise(
            pattern.starts,
            pattern.entry_starts,
            pattern.entry_source,
            pattern.entry_low,
            pattern.entry_high,
            values,
            self._scale,
            PIVOT_THRESHOLD,
            pattern.room,
        )

    @property
    def nonzeros(self) -> int:
        pairs, _, starts, *_ = self._pivots
        return int(np.diff(starts) @ (1 + (pairs[:, 0] != pairs[:, 1])))

    def null_pivots(self) -> Ints:
        pairs, inverses, *_ = self._pivots
        null = np.zeros(self.pattern.size, bool)
        null[pairs[np.abs(inverses) @ np.ones(3) == 0, 0]] = True
        return np.flatnonzero(null[self.pattern.position] & (self.scale > 0))

    def null_vector(self, unknown: int) -> Floats:
        x = np.zeros(self.pattern.size)
        x[self.pattern.position[unknown]] = 1.0
        kernels.back_substitute(x, *self._pivots)
        return x[self.pattern.position]

    def solve(self, b: Floats) -> Floats:
        return kernels.solve(b, self.pattern.position, self._scale, *self._pivots)

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> Floats:
        result = np.empty((left.shape[0], right.shape[0]))
        kernels.between(
            self._ordered(left), self._ordered(right), self.pattern.size, self._pivots, result
        )
        return result

    def inverse_forms(self, forms: sparse.csr_array) -> Floats:
        """By Takahashi's recurrence where there are many, and one front holds all of a row."""
        result = np.full(forms.shape[0], np.nan)
        if len(result) > FEW_FORMS:
            tree = self.pattern.starts, *self._fronts, *self._pivots
            result = kernels.inverse_forms(*self._ordered(forms), *tree)
        left = np.flatnonzero(np.isnan(result))
        for first in range(0, len(left), FEW_FORMS):
            some = forms[rows := left[first : first + FEW_FORMS]]
            result[rows] = self.between(some, some).diagonal()
        return result

    def _ordered(self, rows: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
        """The starts, unknowns and scaled values of the rows, without what takes no part."""
        scale = self.scale[rows.indices]
        kept = np.flatnonzero(scale)
        starts = np.searchsorted(kept, rows.indptr).astype(np.int64)
        return starts, self.pattern.position[rows.indices[kept]], (rows.data * scale)[kept]
