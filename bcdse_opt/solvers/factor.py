"""What the solvers ask of a factorised symmetric matrix."""

from __future__ import annotations

from typing import Protocol

from scipy import sparse

from bcdse_opt.arrays import Floats, Ints


class Factor(Protocol):
    """The factors of `diag(scale) A diag(scale)`, presented as those of A.

    An unknown of zero scale takes no part, and is zero in every solution.
    """

    values: Floats  # of A's entries
    scale: Floats

    @property
    def nonzeros(self) -> int:
        """The number of stored entries below the diagonal."""
        ...

    def null_pivots(self) -> Ints:
        """The unknowns of nonzero scale that had no pivot. Solves leave them at zero."""
        ...

    def null_vector(self, unknown: int) -> Floats:
        """The scaled direction that A does not see, for one of `null_pivots`."""
        ...

    def solve(self, b: Floats) -> Floats:
        """The x of A x = b."""
        ...

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> Floats:
        """`left @ inv(A) @ right.T`. The work grows with the rows of `left`."""
        ...

    def inverse_forms(self, forms: sparse.csr_array) -> Floats:
        """g' inv(A) g for each row g."""
        ...
