"""How likely each chosen hypothesis is, against its rivals and against nothing being wrong."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcdse_opt.arrays import Bools, Floats
from bcdse_opt.inference.explanation import Weighed
from bcdse_opt.inference.pool import Chosen, Pool, Scores
from bcdse_opt.inference.selection import NOTABLE

SMALL = 0.003  # an alternative less likely than this counts for nothing
UNPROVEN = 0.45  # the most that a hypothesis which was not chosen is given
EXPLAINED = 2.0  # the loss in its odds that shows a hypothesis to be another's rival


def weigh(
    pool: Pool, chosen: Chosen, allowed: Bools
) -> tuple[list[Weighed], list[tuple[float, Chosen]]]:
    """The chosen causes with their rivals, then the other possible ones; and each other choice."""
    given, members = pool.given(chosen), pool.members
    scored, weighed = given.scores(members), []
    now, others = scored.odds, list[tuple[float, Chosen]]()
    unclaimed = now < NOTABLE

    def note(p: float, rest: Chosen, scores: Scores, place: int) -> Weighed:
        k, sigma = int(scores.which[place]), scores.sigma(place)
        others.append((p, {**rest, k: sigma}))
        return Weighed(pool.cause(k, sigma), float(p), applied=False)

    for k, sigma in chosen.items():
        rest, cause = given.without(k), pool.cause(k, sigma)
        scores = rest.scores(pool.alike(k))
        own, at = scores.net[scores.which == k][0], np.searchsorted(members, scores.which)
        least, net = min(own, 0.0), scores.odds
        near = (net < least + NOTABLE + EXPLAINED) & (now[at] > net + EXPLAINED)
        place = np.flatnonzero(near & (scores.which != k))
        net = np.where(allowed[scores.which[place]], net[place], net[place].clip(least + 0.5))
        absent, sure, *chances = special.softmax(np.r_[0, own, net] / -2)
        unclaimed[at[place]], rivals = False, []
        for p, j in sorted(zip(chances, place.tolist(), strict=True), reverse=True):
            other = note(p, rest.chosen, scores, j)
            if set(other.cause.ids) & set(cause.ids):
                sure += p  # the same device, with more or fewer of its readings
            else:
                rivals.append(other)
        others.append((absent, rest.chosen))
        weighed.append(Weighed(cause, min(float(sure), 1.0), True, tuple(rivals)))
    # Of the possible ones, those that explain the same misfit share its probability.
    while len(left := np.flatnonzero(unclaimed)):
        best = int(left[now[left].argmin()])
        after: Floats = (
            given.plus(int(members[best]), scored.sigma(best)).scores(members[left]).odds
        )
        place = left[after > now[left] + EXPLAINED]
        shares = special.softmax(np.r_[0, now[place]] / -2)[1:]
        shares *= min(1, UNPROVEN / shares.max())
        unclaimed[place] = False
        weighed += [note(p, chosen, scored, j) for p, j in zip(shares, place.tolist(), strict=True)]
    return weighed, [(p, other) for p, other in others if p > SMALL]
