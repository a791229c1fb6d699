"""Hachtel's augmented matrix `[[W, J'], [J, -R]]`, analysed once and refilled.

J holds the derivatives of readings (R is their variance) and of constraints (R is zero). W is the
curvature of an objective that is not written as readings; for the built-in problem it is empty.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.solvers import small
from bcdse_opt.solvers.factor import Factor

if TYPE_CHECKING:
    from bcdse_opt.solvers.ldl import Pattern

READING, KIRCHHOFF, OTHER = range(3)  # the order in which a bus's rows are tried as pivots
TYPICAL = 1e-3  # per unit: about the doubt in a voltage or current, which scales the pivot tests


class Augmented:
    def __init__(
        self,
        jacobian: tuple[Ints, Ints],
        curvature: tuple[Ints, Ints],
        groups: tuple[Ints, Ints],
        row_preference: Ints,
        shared: Ints,
    ) -> None:
        """`groups` gives the bus of each variable and row, and `row_preference` each row's kind.

        The `shared` variables touch rows all over the feeder. They border the matrix: they take no
        part in the ordering, and are eliminated last.
        """
        self.variables, self.rows = map(len, groups)
        n, count = self.variables, len(jacobian[0])
        self.size = n + self.rows
        diagonal = np.arange(n, self.size)
        rows, columns = (
            np.concatenate([jacobian[k], curvature[k], diagonal], dtype=np.int32, casting="unsafe")
            for k in (0, 1)
        )
        rows[:count] += n
        self._triangle, self._entries = (rows, columns), (rows[:count], columns[:count])
        self._transposed = Product(columns[:count], rows[:count], (n, self.size))
        self._preference = np.concatenate([np.full(n, OTHER + 1), row_preference])
        self._group = np.concatenate(groups)
        self._group[shared] = -1
        self._last: Callable[[], Factor | None] = lambda: None  # for as long as it is in use

    def factor(
        self,
        jacobian: Floats,
        curvature: Floats,
        variance: Floats,
        scale: Floats,
        active: Bools,
    ) -> Factor:
        """A variable of zero `scale` is held, and a row that is not `active` is left out."""
        size = np.concatenate([scale, np.sqrt(variance)])
        with np.errstate(invalid="ignore"):
            np.maximum.at(size, self._entries[0], np.abs(jacobian) * scale.take(self._entries[1]))
        rows = size[self.variables :]
        rows[:] = np.divide(active, rows, out=np.zeros(self.rows), where=rows > 0)
        values = np.concatenate([jacobian, curvature, -variance])
        last = self._last()
        if last and np.array_equal(size, last.scale) and np.array_equal(values, last.values):
            return last
        factor: Factor | None = None
        if small.suits(self.size):
            factor = small.factorise(*self._triangle, values, size, self.variables)
        if factor is None:
            from bcdse_opt.solvers import ldl

            factor = ldl.Multifrontal(self._pattern, values, size)
        self._last = weakref.ref(factor)
        return factor

    def transposed_product(self, jacobian: Floats, vector: Floats) -> Floats:
        """`J' vector[rows]`, the vector being of the whole matrix's size."""
        return self._transposed(jacobian, vector)

    def matrix(self, factor: Factor) -> sparse.csr_array:
        """The scaled matrix that was factorised, without what was held or left out."""
        (rows, columns), scale = self._triangle, factor.scale
        values = factor.values * scale[rows] * scale[columns]
        half = sparse.csr_array((values, (rows, columns)), (self.size,) * 2)
        kept = np.flatnonzero(scale)
        whole = (half + half.T - sparse.diags_array(half.diagonal())).tocsr()[kept][:, kept]
        whole.eliminate_zeros()
        return whole

    @cached_property
    def _pattern(self) -> Pattern:
        from bcdse_opt.solvers import ldl
        from bcdse_opt.solvers.ldl.ordering import elimination_ranks, move_branches_forward

        rows, columns = (index.view(np.uint32) for index in self._triangle)
        ranks, count = elimination_ranks(rows, columns, self._group), len(self._entries[0])
        front = np.r_[ranks, len(ranks)][self._group]
        move_branches_forward(rows[:count], columns[:count], self._preference == KIRCHHOFF, front)
        return ldl.analyse(rows, columns, front, self._preference)


class Product:
    """`A x`, for a matrix whose entries keep their places and change their values."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        self._matrix = sparse.coo_array((np.empty(len(rows)), (rows, columns)), shape)

    def __call__(self, values: Floats, x: Floats) -> Floats:
        self._matrix.data = values[: len(self._matrix.data)]
        return np.atleast_1d(self._matrix @ x)
