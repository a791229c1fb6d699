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


@dataclass(frozen=True)
class Pattern:
    """The analysed positions of a matrix's entries. Repeated positions add up."""

    rows: Ints  # one triangle, either one
    columns: Ints
    position: Ints  # of each unknown in the elimination order
    starts: Ints  # first position of each front
    entry_starts: Ints  # the entries, sorted by the front that assembles them
    entry_source: Ints
    entry_low: Ints
    entry_high: Ints

    @property
    def size(self) -> int:
        return len(self.position)


def analyse(rows: Ints, columns: Ints, front: Ints, preference: Ints) -> Pattern:
    """Order the unknowns by their front, and within a front by rising `preference`."""
    position, starts = kernels.positions(front, preference)
    entries = kernels.sort_entries(rows, columns, position, front, len(starts) - 1)
    return Pattern(rows, columns, position, starts, *entries)


class Factor:
    """The factors of `diag(scale) A diag(scale)`, presented as those of A."""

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
        )

    @property
    def nonzeros(self) -> int:
        """The number of stored entries below the diagonal."""
        pairs, _, starts, *_ = self._pivots
        return int(np.diff(starts) @ (1 + (pairs[:, 0] != pairs[:, 1])))

    def null_pivots(self) -> Ints:
        """The unknowns of nonzero scale that had no pivot. Solves leave them at zero."""
        pairs, inverses, *_ = self._pivots
        null = np.zeros(self.pattern.size, bool)
        null[pairs[np.abs(inverses) @ np.ones(3) == 0, 0]] = True
        return np.flatnonzero(null[self.pattern.position] & (self.scale > 0))

    def null_vector(self, unknown: int) -> Floats:
        """The scaled direction that A does not see, for one of `null_pivots`."""
        x = np.zeros(self.pattern.size)
        x[self.pattern.position[unknown]] = 1.0
        kernels.back_substitute(x, *self._pivots)
        return x[self.pattern.position]

    def solve(self, b: Floats) -> Floats:
        """The x of A x = b."""
        return kernels.solve(b, self.pattern.position, self._scale, *self._pivots)

    def inverse_forms(self, forms: sparse.csr_array) -> Floats:
        """g' inv(A) g for each row g, by Takahashi's recurrence where one front holds all of g."""
        at = self.pattern.position[forms.indices]
        result = kernels.inverse_forms(
            forms.indptr.astype(np.int64),
            at,
            forms.data * self._scale[at],
            self.pattern.starts,
            *self._fronts,
            *self._pivots,
        )
        for row in np.flatnonzero(np.isnan(result)):
            g = forms[[row]].toarray()[0]
            result[row] = g @ self.solve(g)
        return result
