"""Anderson's acceleration of a fixed-point iteration."""

from collections.abc import Callable

import numpy as np

from bcdse_opt.arrays import Floats, Ints

DEPTH = 10


def settle(
    improve: Callable[[Floats], None],
    x: Floats,
    watched: Ints,
    weights: Floats,
    tolerance: float,
    most: int,
) -> int:
    """Apply `improve` to `x`, in place, until the `watched` entries stop moving.

    Each new point is the mix of the last few whose moves cancel best, which also converges where
    the plain iteration swings or drifts away. Returns the number of steps, or 0 on failure.
    """
    points, moves = np.empty((DEPTH, len(x))), np.empty((DEPTH, len(watched)))
    products = np.zeros((DEPTH, DEPTH))
    for step in range(most):
        before = x[watched]
        improve(x)
        slot, kept = step % DEPTH, min(step + 1, DEPTH)
        points[slot], moves[slot] = x, (x[watched] - before) * weights
        size = np.sqrt(np.square(moves[slot]).sum())
        if not np.isfinite(size):
            break
        if size < tolerance:
            return step + 1
        products[slot, :kept] = products[:kept, slot] = np.einsum("ij,j", moves[:kept], moves[slot])
        gram = products[:kept, :kept]
        mix = np.linalg.solve(gram + np.diag(1e-6 * np.diag(gram)), np.ones(kept))
        np.einsum("i,ij->j", mix / mix.sum(), points[:kept], out=x)
    return 0
