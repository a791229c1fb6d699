"""Graph questions on edge lists, answered by SciPy's compiled routines."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bcdse_opt.arrays import Bools, Ints, find


def _graph(size: int, a: Ints, b: Ints) -> sparse.csr_array:
    ends = (a.astype(np.int32), b.astype(np.int32))
    return sparse.csr_array((np.ones(len(a)), ends), shape=(size, size))


def components(size: int, a: Ints, b: Ints) -> Ints:
    """A label for each vertex, shared by the vertices that edges join."""
    return csgraph.connected_components(_graph(size, a, b), directed=False)[1].astype(np.int64)


def marked(label: Ints, members: Ints | Bools) -> Bools:
    """Whether each vertex shares its label with one of `members`."""
    hit = np.zeros(len(label), bool)
    hit[label[members]] = True
    return hit[label]


def search_from(roots: Ints, size: int, a: Ints, b: Ints) -> tuple[Ints, Ints]:
    """The vertices reached, nearest first, and each vertex's parent (negative where none)."""
    above = np.full(len(roots), size)
    graph = _graph(size + 1, np.concatenate([a, above]), np.concatenate([b, roots]))
    order, parent = csgraph.breadth_first_order(graph, size, directed=False)
    return order[1:].astype(np.int64), np.where(parent[:size] == size, -1, parent[:size])


def depth_first_ranks(root: int, size: int, a: Ints, b: Ints) -> Ints:
    """A rank for each vertex, under which a run of ranks is a stretch of the graph."""
    order = csgraph.depth_first_order(_graph(size, a, b), root, False, return_predecessors=False)
    rank = np.full(size, size)
    rank[order] = np.arange(len(order))
    return rank


def spanning_forest(size: int, a: Ints, b: Ints) -> Bools:
    """Which edges form a breadth-first forest. Each of the others closes one loop."""
    _, roots = np.unique(components(size, a, b), return_index=True)
    _, parent = search_from(roots, size, a, b)
    child = np.flatnonzero(parent >= 0)
    keys, first = np.unique(np.minimum(a, b) * size + np.maximum(a, b), return_index=True)
    wanted = np.minimum(child, parent[child]) * size + np.maximum(child, parent[child])
    in_tree = np.zeros(len(a), bool)
    in_tree[first[find(keys, wanted)]] = True
    return in_tree


def on_loops(size: int, a: Ints, b: Ints) -> Bools:
    """Which edges lie on a loop, that is, are not bridges."""
    in_tree = spanning_forest(size, a, b)
    looped = ~in_tree
    if not looped.any():
        return looped
    _, roots = np.unique(components(size, a, b), return_index=True)
    order, parent = search_from(roots, size, a[in_tree], b[in_tree])
    rank = np.empty(size, int)
    rank[order] = np.arange(size)
    top = list(range(size))  # skips the part of a path that an earlier loop has covered

    def climb(vertex: int) -> int:
        while top[vertex] != vertex:
            top[vertex] = top[top[vertex]]
            vertex = top[vertex]
        return vertex

    for i, j in zip(a[looped].tolist(), b[looped].tolist(), strict=True):
        while (i := climb(i)) != (j := climb(j)):
            deeper = i if rank[i] > rank[j] else j
            top[deeper] = int(parent[deeper])
    covered = np.array(top) != np.arange(size)
    return looped | covered[np.where(rank[a] > rank[b], a, b)]
