"""The covariance of an estimate, held as the factors of the augmented matrix.

The variables' block of its inverse is the covariance of the state. The readings' block is minus
the covariance of their multipliers, from which the normalised residuals follow.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.solvers.augmented import Augmented
from bcdse_opt.solvers.ldl import Factor

MOST_KEPT = 64  # each is as long as the state


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    augmented: Augmented
    factor: Factor
    column: Ints  # in the matrix, of each real and imaginary part of the state; or -1
    row: Ints  # of each reading; -1 where it is not used
    sigma: Floats
    score: Floats  # sigma times each reading's multiplier: its residual, under least squares
    taps: Ints  # the real columns of the state that are taps
    rhs: Floats  # of a Gauss-Newton step from this point
    first_law: int | None = None  # where the circuit's laws begin, if they are as built
    _responses: dict[int, Floats] = field(default_factory=dict)

    def variances(self, forms: sparse.csr_array) -> Floats:
        """The variance of each row's product with the real state."""
        return np.maximum(self.factor.inverse_forms(self._in_matrix(forms)), 0)

    def state_response(self, form: Floats) -> Floats:
        """The covariance of the whole real state with `form @ state`."""
        rhs = np.zeros(self.factor.pattern.size + 1)
        rhs[self.column] = form
        return np.r_[self.factor.solve(rhs[:-1]), 0][self.column]

    def tap_response(self, tap: int) -> Floats:
        if tap in self._responses:
            return self._responses[tap]
        form = np.zeros(len(self.column))
        form[self.taps[tap]] = 1
        response = self.state_response(form)
        if len(self._responses) < MOST_KEPT:
            self._responses[tap] = response
        return response

    @cached_property
    def tap_covariance(self) -> Floats:
        columns = [self.tap_response(k)[self.taps] for k in range(len(self.taps))]
        matrix = np.array(columns).reshape(len(self.taps), len(self.taps))
        return (matrix + matrix.T) / 2

    @cached_property
    def redundancy(self) -> Floats:
        """Each score's variance: 0 where nothing checks the reading, 1 where it adds nothing."""
        used = np.flatnonzero(self.row >= 0)
        shape = (len(self.row), self.factor.pattern.size)
        forms = sparse.csr_array((self.sigma[used], (used, self.row[used])), shape=shape)
        return np.maximum(-self.factor.inverse_forms(forms), 0)

    def score_response(self, weights: Floats | Bools) -> Floats:
        """The covariance of every score with this weighted sum of them."""
        rhs, used = np.zeros(self.factor.pattern.size), self.row >= 0
        rhs[self.row[used]] = -(self.sigma * weights)[used]
        return np.where(self.row >= 0, self.factor.solve(rhs)[self.row] * self.sigma, 0)

    def _in_matrix(self, forms: sparse.csr_array) -> sparse.csr_array:
        column = self.column[forms.indices]
        held = (column < 0) | (self.factor.scale[column] == 0)
        entries = (np.where(held, 0, forms.data), column.clip(0), forms.indptr.copy())
        moved = sparse.csr_array(entries, shape=(forms.shape[0], self.factor.pattern.size))
        moved.eliminate_zeros()
        return moved
