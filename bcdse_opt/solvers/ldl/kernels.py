"""The compiled loops of the factorisation. Unknowns are numbered in elimination order.

A pivot is a pair (p, q), with q = p for one of order one. Its inverse is stored as (pp, pq, qq),
and its two columns of L share one list of rows. Fronts keep their upper triangle only. Indices are
unsigned in the inner loops, which spares Numba's test for a negative index.
"""

from typing import Any

import numpy as np
from numba import njit

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.solvers.jit import jit

NULL = 1e-15  # a column no larger than this, in a matrix scaled to 1, is rounding error
LANES = 8  # right sides that are solved together, by vector instructions
ZERO = (0.0,) * LANES
CROWDED = 64  # entries in a column
RUN = 8  # entries, from which vector instructions pay
# A kernel that another calls is optimised twice, and the cache holds only the second form. With
# fast math the two would round differently, and a first run would not repeat to the digit.
kernel = jit(fastmath=False, error_model="numpy")
outer_kernel = jit(fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")


@kernel
def positions(front: Ints, preference: Ints) -> tuple[Ints, Ints]:
    """A counting sort by front, then preference: each unknown's place, and each front's first."""
    kinds = preference.max() + 1
    cursor = np.zeros((front.max() + 1) * kinds + 1, np.int64)
    for i in range(len(front)):
        cursor[front[i] * kinds + preference[i] + 1] += 1
    for k in range(1, len(cursor)):
        cursor[k] += cursor[k - 1]
    starts = cursor[::kinds].copy()
    position = np.empty(len(front), np.uint32)
    for i in range(len(front)):
        k = front[i] * kinds + preference[i]
        position[i] = cursor[k]
        cursor[k] += 1
    return position, starts


@kernel
def sort_entries(
    rows: Ints, columns: Ints, position: Ints, front: Ints, fronts: int
) -> tuple[Ints, Ints, Ints, Ints]:
    starts = np.zeros(fronts + 1, np.int64)
    for k in range(len(rows)):
        starts[min(front[rows[k]], front[columns[k]]) + 1] += 1
    for f in range(fronts):
        starts[f + 1] += starts[f]
    cursor = starts.copy()
    source = np.empty(len(rows), np.uint32)
    low, high = np.empty_like(source), np.empty_like(source)
    for k in range(len(rows)):
        f = min(front[rows[k]], front[columns[k]])
        i, j, at = position[rows[k]], position[columns[k]], cursor[f]
        source[at], low[at], high[at] = k, min(i, j), max(i, j)
        cursor[f] += 1
    return starts, source, low, high


@kernel
def _with_room(array: Any, needed: int) -> Any:
    if needed <= len(array):
        return array
    larger = np.empty(2 * needed, array.dtype)
    for k in range(len(array)):
        larger[k] = array[k]
    return larger


@kernel
def factorise(
    starts: Ints,
    entry_starts: Ints,
    source: Ints,
    low: Ints,
    high: Ints,
    values: Floats,
    scale: Floats,
    threshold: float,
    room: Ints,
) -> tuple[Any, Any]:
    """`room` is the length to give the arrays that grow. It is updated for the next time."""
    size, fronts = len(scale), len(starts) - 1
    pairs, inverses = np.empty((size, 2), np.uint32), np.empty((size, 3))
    column_starts = np.zeros(size + 1, np.int64)
    below, l_values = np.empty(room[0], np.uint32), np.empty(2 * room[0])
    pivot_starts = np.zeros(fronts + 1, np.int64)
    # What each front passes to its parent: the unknowns, and their dense Schur complement.
    rest_starts, block_starts = np.zeros(fronts + 1, np.int64), np.zeros(fronts + 1, np.int64)
    rest, blocks = np.empty(room[1], np.uint32), np.empty(room[2])
    child, sibling = np.full(fronts, -1, np.int64), np.full(fronts, -1, np.int64)
    front_of = np.empty(size, np.int64)
    for f in range(fronts):
        front_of[starts[f] : starts[f + 1]] = f
    members, local = np.empty(size, np.uint32), np.empty(size, np.uint32)
    seen, alive = np.full(size, -1, np.int64), np.empty(size, np.bool_)
    hits, first, second = np.empty(size, np.uint32), np.empty(size), np.empty(size)
    work = np.empty(4096)

    for f in range(fronts):
        # The front's unknowns: its own, those its children delayed, then the boundary.
        n, end = 0, starts[f + 1]
        for i in range(starts[f], end):
            members[n], seen[i] = i, f
            n += scale[i] != 0.0  # what is held or left out takes no part
        own = n
        for boundary in range(2):
            c = child[f]
            while c >= 0:
                for k in range(rest_starts[c], rest_starts[c + 1]):
                    if seen[rest[k]] != f and (boundary or rest[k] < end):
                        members[n], seen[rest[k]] = rest[k], f
                        n += 1
                c = sibling[c]
            if not boundary:
                own = n
        for k in range(entry_starts[f], entry_starts[f + 1]):
            if seen[high[k]] != f and scale[low[k]] * scale[high[k]] != 0.0:
                members[n], seen[high[k]] = high[k], f
                n += 1
        for k in range(n):
            local[members[k]], alive[k] = k, True

        work = _with_room(work, n * n)
        work[: n * n] = 0.0
        dense = work[: n * n].reshape(n, n)
        for k in range(entry_starts[f], entry_starts[f + 1]):
            weight = scale[low[k]] * scale[high[k]]
            if weight != 0.0:
                dense[local[low[k]], local[high[k]]] += weight * values[source[k]]
        c = child[f]
        while c >= 0:
            at = block_starts[c]
            for k in range(rest_starts[c], rest_starts[c + 1]):
                a = local[rest[k]]
                for m in range(k, rest_starts[c + 1]):
                    b = local[rest[m]]
                    dense[min(a, b), max(a, b)] += blocks[at]
                    at += 1
            c = sibling[c]

        count = pivot_starts[f]
        room[0] = max(room[0], column_starts[count] + own * n)
        below = _with_room(below, column_starts[count] + own * n)
        l_values = _with_room(l_values, 2 * len(below))
        pivots = (pairs, inverses, column_starts, below, l_values)
        scratch = (hits, first, second)
        count = _eliminate(dense, own, members, alive, threshold, count, pivots, scratch)
        pivot_starts[f + 1] = count

        kept, parent = 0, fronts
        for k in range(n):
            if alive[k]:
                hits[kept] = k
                kept += 1
                if k >= own:
                    parent = min(parent, front_of[members[k]])
        room[1] = max(room[1], rest_starts[f] + kept)
        room[2] = max(room[2], block_starts[f] + kept * kept)
        rest = _with_room(rest, rest_starts[f] + kept)
        blocks = _with_room(blocks, block_starts[f] + kept * kept)
        at = block_starts[f]
        for k in range(kept):
            rest[rest_starts[f] + k] = members[hits[k]]
            for m in range(k, kept):
                blocks[at] = dense[hits[k], hits[m]]
                at += 1
        rest_starts[f + 1], block_starts[f + 1] = rest_starts[f] + kept, at
        if parent < fronts:
            sibling[f], child[parent] = child[parent], f

    count = pivot_starts[fronts]
    tree = (pivot_starts, rest_starts, rest, block_starts, child, sibling)
    return tree, (pairs[:count], inverses[:count], column_starts[: count + 1], below, l_values)


@njit(inline="always")
def _column(dense: Floats, p: Any, lowest: Any, out: Floats) -> float:
    """Copy a column from row `lowest` on, without its diagonal, and return its largest entry."""
    largest = 0.0
    for i in range(lowest, p):
        out[i] = dense[i, p]
        largest = max(largest, abs(out[i]))
    out[p] = 0.0
    for i in range(p + np.uint64(1), np.uint64(len(dense))):
        out[i] = dense[p, i]
        largest = max(largest, abs(out[i]))
    return largest


@njit(inline="always")
def _filled(column: Floats, lowest: Any, n: Any) -> int:
    count = 0
    for i in range(lowest, n):
        count += column[i] != 0.0
    return count


@kernel
def _eliminate(
    dense: Floats,
    own: int,
    members: Ints,
    alive: Any,
    threshold: float,
    count: int,
    pivots: Any,
    scratch: Any,
) -> int:
    """Take every acceptable pivot among the first `own` unknowns; return the new pivot count."""
    pairs, inverses, column_starts, below, l_values = pivots
    hits, first, second = scratch
    n, lowest, one = np.uint64(len(dense)), np.uint64(0), np.uint64(1)
    # A pair with a bus's voltage in it would tie all the bus's loads together, so it goes last,
    # and a reading whose own variance will serve as a pivot goes alone.
    progress, patient = True, len(dense) > CROWDED
    while progress or patient:
        patient, progress = patient and progress, False
        for p in range(np.uint64(own)):
            if not alive[p]:
                continue
            while not alive[lowest]:
                lowest += one
            pp, q, pq = dense[p, p], p, 0.0
            largest = _column(dense, p, lowest, first)
            for i in range(lowest, np.uint64(own)):
                if abs(first[i]) > abs(pq):
                    q, pq = i, first[i]

            crowded = False
            if patient and q != p and abs(pp) < 0.1 * abs(pq):
                _column(dense, q, lowest, second)
                crowded = _filled(second, lowest, n) > CROWDED + _filled(first, lowest, n)

            # What must stay small is the update, largest^2 / pp, in a matrix that is scaled to 1.
            bounded = abs(pp) >= threshold * largest * min(largest, 1.0)
            d_pp = d_pq = d_qq = 0.0
            if not max(largest, abs(pp)) > NULL:
                q = p
            elif (crowded or abs(pp) >= 0.1 * abs(pq)) and bounded:
                q, d_pp = p, 1.0 / pp
            elif q == p or crowded:
                continue
            else:
                qq, other = dense[q, q], _column(dense, q, lowest, second)
                first[q] = second[p] = 0.0
                determinant = pp * qq - pq * pq
                growth = max(
                    abs(qq) * largest + abs(pq) * other, abs(pq) * largest + abs(pp) * other
                )
                if not abs(determinant) > max(threshold * growth, 0.1 * pq * pq):
                    continue
                d_pp, d_pq, d_qq = qq / determinant, -pq / determinant, pp / determinant

            filled = np.uint64(0)
            for i in range(lowest, n):
                a, b = first[i], second[i] if q != p else 0.0
                hits[filled], first[filled], second[filled] = i, a, b
                filled += np.uint64((a != 0.0) | (b != 0.0))
            at = np.uint64(column_starts[count])
            for k in range(filled):
                i = hits[k]
                a, b = d_pp * first[k] + d_pq * second[k], d_pq * first[k] + d_qq * second[k]
                below[at], l_values[at + at], l_values[at + at + np.uint64(1)] = members[i], a, b
                at += np.uint64(1)
                gap = hits[filled - one] - (filled - one)
                if filled - k >= RUN and i == k + gap:  # the rest are side by side
                    row = dense[i, gap:]
                    for m in range(k, filled):
                        row[m] -= a * first[m] + b * second[m]
                else:
                    for m in range(k, filled):
                        dense[i, hits[m]] -= a * first[m] + b * second[m]
                # An eliminated unknown leaves zeros behind, so later scans need no flags.
                dense[min(i, p), max(i, p)] = dense[min(i, q), max(i, q)] = 0.0
            pairs[count, 0], pairs[count, 1] = members[p], members[q]
            inverses[count, 0], inverses[count, 1], inverses[count, 2] = d_pp, d_pq, d_qq
            count += 1
            column_starts[count] = at
            alive[p] = alive[q] = False
            progress = True
    return count


@jit(inline="always")
def back_substitute(
    x: Floats, pairs: Ints, inverses: Floats, column_starts: Ints, below: Ints, l_values: Floats
) -> None:
    for k in range(len(pairs) - 1, -1, -1):
        a = b = 0.0
        for at in range(np.uint64(column_starts[k]), np.uint64(column_starts[k + 1])):
            a += l_values[at + at] * x[below[at]]
            b += l_values[at + at + np.uint64(1)] * x[below[at]]
        x[pairs[k, 0]] -= a
        x[pairs[k, 1]] -= b


@outer_kernel
def solve(
    rhs: Floats,
    position: Ints,
    scale: Floats,
    pairs: Ints,
    inverses: Floats,
    column_starts: Ints,
    below: Ints,
    l_values: Floats,
) -> Floats:
    x, result = np.empty(len(rhs)), np.empty(len(rhs))
    for i in range(len(rhs)):
        x[position[i]] = rhs[i] * scale[position[i]]
    for k in range(len(pairs)):
        p, q = pairs[k, 0], pairs[k, 1]
        a, b = x[p], x[q]
        if a != 0.0 or b != 0.0:
            for at in range(np.uint64(column_starts[k]), np.uint64(column_starts[k + 1])):
                x[below[at]] -= l_values[at + at] * a + l_values[at + at + np.uint64(1)] * b
            x[q] = inverses[k, 1] * a + inverses[k, 2] * b
            x[p] = inverses[k, 0] * a + inverses[k, 1] * b
    back_substitute(x, pairs, inverses, column_starts, below, l_values)
    for i in range(len(rhs)):
        result[i] = x[position[i]] * scale[position[i]]
    return result


# The lanes are tuples, which stay in registers: with slices, each store might alter any load.
@njit
def _load(x: Floats, i: Any) -> Any:
    return x[i, 0], x[i, 1], x[i, 2], x[i, 3], x[i, 4], x[i, 5], x[i, 6], x[i, 7]


@njit
def _store(x: Floats, i: Any, y: Any) -> None:
    x[i, 0], x[i, 1], x[i, 2], x[i, 3], x[i, 4], x[i, 5], x[i, 6], x[i, 7] = y


@njit(fastmath={"contract"})
def _less(y: Any, c: float, x: Any) -> Any:
    low = y[0] - c * x[0], y[1] - c * x[1], y[2] - c * x[2], y[3] - c * x[3]
    return low + (y[4] - c * x[4], y[5] - c * x[5], y[6] - c * x[6], y[7] - c * x[7])  # noqa: RUF005


@kernel
def _reach(unknowns: Ints, size: int, pivots: Any) -> Ints:
    """The pivots on the way from these unknowns to the root, in order."""
    pairs, _, column_starts, below, _ = pivots
    marked, found, count = np.zeros(size, np.bool_), np.empty(len(pairs), np.uint32), 0
    for i in unknowns:
        marked[i] = True
    for k in range(len(pairs)):
        if marked[pairs[k, 0]] or marked[pairs[k, 1]]:
            found[count] = k
            count += 1
            for at in range(np.uint64(column_starts[k]), np.uint64(column_starts[k + 1])):
                marked[below[at]] = True
    return found[:count]


@kernel
def between(left: Any, right: Any, size: int, pivots: Any, result: Floats) -> None:
    """Each side is the starts, unknowns and values of sparse rows. Only their reach is solved."""
    (starts, unknowns, values), (right_starts, right_unknowns, right_values) = left, right
    pairs, inverses, column_starts, below, l_values = pivots
    x, wanted = np.zeros((size, LANES)), _reach(right_unknowns, size, pivots)
    for first in range(0, len(result), LANES):
        last = min(first + LANES, len(result))
        for row in range(first, last):
            for m in range(starts[row], starts[row + 1]):
                x[unknowns[m], row - first] += values[m]
        touched = _reach(unknowns[starts[first] : starts[last]], size, pivots)
        for k in touched:
            p, q = pairs[k, 0], pairs[k, 1]
            a, b = _load(x, p), _load(x, q)
            for at in range(np.uint64(column_starts[k]), np.uint64(column_starts[k + 1])):
                y = _less(_load(x, below[at]), l_values[at + at], a)
                _store(x, below[at], _less(y, l_values[at + at + np.uint64(1)], b))
            for j in range(LANES):
                x[q, j] = inverses[k, 1] * a[j] + inverses[k, 2] * b[j]
                x[p, j] = inverses[k, 0] * a[j] + inverses[k, 1] * b[j]
        for m in range(len(wanted) - 1, -1, -1):
            k = wanted[m]
            a, b = _load(x, pairs[k, 0]), _load(x, pairs[k, 1])
            for at in range(np.uint64(column_starts[k]), np.uint64(column_starts[k + 1])):
                y = _load(x, below[at])
                a = _less(a, l_values[at + at], y)
                b = _less(b, l_values[at + at + np.uint64(1)], y)
            _store(x, pairs[k, 1], b)
            _store(x, pairs[k, 0], a)
        for column in range(len(right_starts) - 1):
            y = ZERO
            for m in range(right_starts[column], right_starts[column + 1]):
                y = _less(y, -right_values[m], _load(x, right_unknowns[m]))
            for row in range(first, last):
                result[row, column] = y[row - first]
        for used in (touched, wanted):
            for k in used:
                _store(x, pairs[k, 0], ZERO)
                _store(x, pairs[k, 1], ZERO)


@outer_kernel
def inverse_forms(
    form_starts: Ints,
    form_at: Ints,
    form_values: Floats,
    starts: Ints,
    pivot_starts: Ints,
    rest_starts: Ints,
    rest: Ints,
    block_starts: Ints,
    child: Ints,
    sibling: Ints,
    pairs: Ints,
    inverses: Floats,
    column_starts: Ints,
    below: Ints,
    l_values: Floats,
) -> Floats:
    """Invert front by front from the root down. A form that no front holds whole gets NaN."""
    size, fronts = starts[-1], len(child)
    result = np.zeros(len(form_starts) - 1)
    head, following = np.full(fronts, -1, np.int64), np.full(len(result), -1, np.int64)
    front_of = np.empty(size, np.int64)
    for f in range(fronts):
        front_of[starts[f] : starts[f + 1]] = f
    for g in range(len(result)):
        f = fronts
        for k in range(form_starts[g], form_starts[g + 1]):
            f = min(f, front_of[form_at[k]])
        if f < fronts:
            following[g], head[f] = head[f], g
    blocks, work = np.empty(block_starts[-1]), np.empty(4096)
    local, seen = np.empty(size, np.uint32), np.full(size, -1, np.int64)
    first, second = np.empty(size), np.empty(size)

    for f in range(fronts - 1, -1, -1):
        known = rest_starts[f + 1] - rest_starts[f]
        n = known + 2 * (pivot_starts[f + 1] - pivot_starts[f])
        work = _with_room(work, n * n)
        dense = work[: n * n].reshape(n, n)
        at = block_starts[f]
        for k in range(known):
            local[rest[rest_starts[f] + k]], seen[rest[rest_starts[f] + k]] = k, f
            for m in range(k, known):
                dense[k, m] = dense[m, k] = blocks[at]
                at += 1

        for k in range(pivot_starts[f + 1] - 1, pivot_starts[f] - 1, -1):
            first[:known], second[:known] = 0.0, 0.0
            for at in range(column_starts[k], column_starts[k + 1]):
                i, a, b = local[below[at]], l_values[2 * at], l_values[2 * at + 1]
                for j in range(np.uint64(known)):
                    first[j] -= a * dense[i, j]
                    second[j] -= b * dense[i, j]
            pp, pq, qq = inverses[k, 0], inverses[k, 1], inverses[k, 2]
            for at in range(column_starts[k], column_starts[k + 1]):
                i, a, b = local[below[at]], l_values[2 * at], l_values[2 * at + 1]
                pp, pq, qq = pp - a * first[i], pq - a * second[i], qq - b * second[i]
            first[known], second[known], second[known + 1] = pp, pq, qq
            for side in range(1 if pairs[k, 0] == pairs[k, 1] else 2):
                column = second if side else first
                for j in range(known + 1):
                    dense[known, j] = dense[j, known] = column[j]
                local[pairs[k, side]], seen[pairs[k, side]] = known, f
                known += 1

        g = head[f]
        while g >= 0:
            for k in range(form_starts[g], form_starts[g + 1]):
                if seen[form_at[k]] != f:
                    result[g] = np.nan
            if result[g] == 0.0:
                for k in range(form_starts[g], form_starts[g + 1]):
                    inner = 0.0
                    for m in range(form_starts[g], form_starts[g + 1]):
                        inner += dense[local[form_at[k]], local[form_at[m]]] * form_values[m]
                    result[g] += inner * form_values[k]
            g = following[g]
        c = child[f]
        while c >= 0:
            at = block_starts[c]
            for k in range(rest_starts[c], rest_starts[c + 1]):
                for m in range(k, rest_starts[c + 1]):
                    blocks[at] = dense[local[rest[k]], local[rest[m]]]
                    at += 1
            c = sibling[c]
    return result
