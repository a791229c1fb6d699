"""Hachtel's augmented matrix `[[W, J'], [J, -R]]`, analysed once and refilled.

J holds the derivatives of readings (R is their variance) and of constraints (R is zero). W is the
curvature of an objective that is not written as readings; for the built-in problem it is empty.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.solvers import ldl
from bcdse_opt.solvers.jit import jit
from bcdse_opt.solvers.ldl.ordering import elimination_ranks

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
        diagonal = np.arange(n, n + self.rows)
        rows = np.concatenate(
            [jacobian[0], curvature[0], diagonal], dtype=np.uint32, casting="unsafe"
        )
        rows[:count] += n
        columns = np.concatenate(
            [jacobian[1], curvature[1], diagonal], dtype=np.uint32, casting="unsafe"
        )
        preference = np.concatenate([np.full(n, OTHER + 1), row_preference])
        self._entries = rows[:count], columns[:count]
        group = np.concatenate(groups)
        group[shared] = -1
        ranks = elimination_ranks(rows, columns, group)
        front = np.r_[ranks, len(ranks)][group]
        _move_branches_forward(*self._entries, preference == KIRCHHOFF, front)
        self.pattern = ldl.analyse(rows, columns, front, preference)

    def factor(
        self,
        jacobian: Floats,
        curvature: Floats,
        variance: Floats,
        scale: Floats,
        active: Bools,
    ) -> ldl.Factor:
        """A variable of zero `scale` is held, and a row that is not `active` is left out."""
        size = np.concatenate([scale, np.sqrt(variance)])
        _largest_entries(*self._entries, jacobian, size)
        rows = size[self.variables :]
        rows[:] = np.divide(active, rows, out=np.zeros(self.rows), where=rows > 0)
        return ldl.Factor(self.pattern, np.concatenate([jacobian, curvature, -variance]), size)

    def add_transposed_product(self, jacobian: Floats, vector: Floats, out: Floats) -> None:
        """`out[variables] += J' vector[rows]`, both vectors being of the whole matrix's size."""
        add_product(self._entries[1], self._entries[0], jacobian, vector, out)

    def matrix(self, factor: ldl.Factor) -> sparse.csr_array:
        """The scaled matrix that was factorised, without what was held or left out."""
        pattern, scale = self.pattern, factor.scale
        values = factor.values * scale[pattern.rows] * scale[pattern.columns]
        half = sparse.csr_array((values, (pattern.rows, pattern.columns)), (pattern.size,) * 2)
        kept = np.flatnonzero(scale)
        whole = (half + half.T - sparse.diags_array(half.diagonal())).tocsr()[kept][:, kept]
        whole.eliminate_zeros()
        return whole


@jit()
def _move_branches_forward(rows: Ints, columns: Ints, is_kirchhoff: Bools, front: Ints) -> None:
    """Put each line with whichever of its buses goes first, which in a mesh may be either.

    Left behind, its current would widen every front in between, once for each parallel cable.
    """
    earliest, moved = front.copy(), False
    for k in range(len(rows)):
        if is_kirchhoff[rows[k]] and front[rows[k]] < earliest[columns[k]]:
            earliest[columns[k]], moved = front[rows[k]], True
    if not moved:
        return
    at_home = np.zeros(len(front), np.bool_)  # a coil is not, and stays with its core
    for k in range(len(rows)):
        if is_kirchhoff[rows[k]] and front[rows[k]] == front[columns[k]]:
            at_home[columns[k]] = True
    for k in range(len(rows)):
        if (
            at_home[columns[k]]
            and front[columns[k]] == front[rows[k]]
            and not is_kirchhoff[rows[k]]
        ):
            earliest[rows[k]] = min(earliest[rows[k]], earliest[columns[k]])
    # A row follows only if it touches no third bus.
    for k in range(len(rows)):
        if front[columns[k]] != front[rows[k]] and front[columns[k]] != earliest[rows[k]]:
            earliest[rows[k]] = front[rows[k]]
    for k in range(len(rows)):
        front[rows[k]] = earliest[rows[k]]
        if at_home[columns[k]]:
            front[columns[k]] = earliest[columns[k]]


@jit()
def _largest_entries(rows: Ints, columns: Ints, values: Floats, size: Floats) -> None:
    for k in range(len(rows)):
        size[rows[k]] = max(size[rows[k]], abs(values[k]) * size[columns[k]])


@jit()
def add_product(rows: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """`out += A x` for a matrix given by its entries."""
    for k in range(len(rows)):
        out[rows[k]] += values[k] * x[columns[k]]
