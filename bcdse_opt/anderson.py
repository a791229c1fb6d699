"""Anderson's acceleration of a fixed-point iteration."""

from collections.abc import Callable

import numpy as np

from bcdse_opt.arrays import Floats, Ints

DEPTH = 10


class Mixer:
    """Of the last few points, the mix whose moves cancel best.

    That also converges where the plain iteration swings, creeps or drifts away.
    """

    def __init__(self, size: int, watched: int) -> None:
        self._points, self._moves = np.empty((DEPTH, size)), np.empty((DEPTH, watched))
        self._products, self.count = np.zeros((DEPTH, DEPTH)), 0

    def mixed(self, point: Floats, move: Floats) -> Floats:
        """`point` is where the latest step led, and `move` its weighted part that counts."""
        slot, kept = self.count % DEPTH, min(self.count + 1, DEPTH)
        self._points[slot], self._moves[slot] = point, move
        self.count += 1
        self._products[slot, :kept] = self._products[:kept, slot] = self._moves[:kept] @ move
        gram = self._products[:kept, :kept]
        mix = np.linalg.solve(gram + np.diag(1e-6 * np.diag(gram) + 1e-300), np.ones(kept))
        return mix / mix.sum() @ self._points[:kept]


def settle(
    improve: Callable[[Floats], None],
    x: Floats,
    watched: Ints,
    weights: Floats,
    tolerance: float,
    most: int,
) -> int:
    """Apply `improve` to `x`, in place, until the `watched` entries stop moving.

    Returns the number of steps, or 0 on failure.
    """
    mixer = Mixer(len(x), len(watched))
    for step in range(most):
        before = x[watched]
        improve(x)
        move = (x[watched] - before) * weights
        size = np.linalg.norm(move)
        if not np.isfinite(size):
            break
        if size < tolerance:
            return step + 1
        x[:] = mixer.mixed(x, move)
    return 0
