"""How far to move each control, given its error and every control's effect on every other."""

from __future__ import annotations

import numpy as np

from bcdse_opt.arrays import Floats

DEPENDENT = 1e-4  # of the strongest joint effect: below it, controls hold one and the same voltage
SLACK = 1e-9


def bounded_step(
    gain: Floats, error: Floats, half_band: Floats, down: Floats, up: Floats
) -> Floats:
    """The step within `down..up` that cancels each error, as far as the limits allow.

    Each control raises its own voltage. One stays at a limit only while its error pushes it there,
    which makes this a complementarity problem. It is solved by principal pivoting.
    """
    side = np.zeros(len(error), int)  # at the lower limit, free, or at the upper limit
    seen = set()
    for _ in range(20 + 5 * len(error)):
        free = side == 0
        step = np.where(side > 0, up, np.where(free, 0.0, down))
        step[free] = _cancel(gain[free][:, free], (error + gain @ step)[free], half_band[free])
        wanted = np.where(step > up + SLACK, 1, np.where(step < down - SLACK, -1, side))
        wanted[side * (error + gain @ step) > SLACK] = 0
        wrong = np.flatnonzero(wanted != side)
        if not len(wrong):
            break
        if side.tobytes() in seen:  # changing all at once can cycle; Murty's rule changes one
            wrong = wrong[:1]
        seen.add(side.tobytes())
        side[wrong] = wanted[wrong]
    return step.clip(down, up)


def _cancel(gain: Floats, error: Floats, half_band: Floats) -> Floats:
    """Controls in parallel move alike. If their bands do not overlap, they run apart."""
    if not len(error):
        return error
    own = np.maximum(np.abs(gain.diagonal()), 1e-12)
    # Each independent way in which the errors can change is also a way to move the settings.
    ways, strength, _ = np.linalg.svd(gain / own)
    ways = ways[:, strength > DEPENDENT * strength[0]]
    step = ways @ np.linalg.lstsq(ways.T @ gain @ ways, -error @ ways)[0]
    left = error + gain @ step
    if (np.abs(left) > half_band + 1e-6).any():
        step -= left / own / DEPENDENT
    return step


def whole_steps(gain: Floats, error: Floats, half_band: Floats, down: Floats, up: Floats) -> Floats:
    """What relays do: the first one out of its band takes a step, until none would gain by it."""
    moves, error, own = np.zeros(len(error)), error.copy(), gain.diagonal()
    for _ in range(int(2 * (up - down).sum()) + 1):
        way = -np.sign(error * own)
        acts = np.abs(error) > np.maximum(half_band + SLACK, np.abs(own) / 2)
        acts &= (way != 0) & (moves + way <= up) & (moves + way >= down)
        if not acts.any():
            break
        k = acts.argmax()
        moves[k] += way[k]
        error += gain[:, k] * way[k]
    return moves
