"""The likeliest explanation of a snapshot: propose one from the multipliers, solve it, compare."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from bcdse_opt.arrays import Floats
from bcdse_opt.inference.explanation import Cause, Explanation, Weighed
from bcdse_opt.inference.fitting import COLLAPSE, Fit, Poser, fit, tempered
from bcdse_opt.inference.proposals import Proposal, propose
from bcdse_opt.inference.weighing import SMALL
from bcdse_opt.network.network import Network

MOST_ROUNDS = 8  # for one topology
MOST_MISSES = 2  # rounds in a row that bring nothing better
MOST_TOPOLOGIES = 16
WITHIN_REACH = 30.0  # of the best score: a topology further off gets no more rounds
LEVEL = 6.0  # between two scores: odds of twenty to one
WIDER = 1.2  # a fitted spread from which the usual one is tried as well


@dataclass(frozen=True, eq=False, repr=False)
class Found:
    fit: Fit
    weighed: list[Weighed] = field(default_factory=list)
    shifts: list[tuple[float, Floats]] = field(default_factory=list)  # as `proposals.Shifts`
    topologies: list[tuple[float, Fit]] = field(default_factory=list)  # the other possible ones

    @property
    def applied(self) -> list[Weighed]:
        """The causes that the estimate rests on. One that was never weighed counts as even odds."""
        weighed = {x.cause: x for x in self.weighed if x.applied}
        causes = sorted(self.fit.explanation.causes, key=lambda x: (x.ids, x.changes))
        made = [x for cause, x in weighed.items() if cause.changes and cause not in causes]
        return made + [weighed.get(cause) or Weighed(cause, 0.5, True) for cause in causes]


def search(
    pose: Poser,
    records: Network | None,
    adapt: bool,
    strict: bool,
    start: Explanation | None = None,
) -> Found:
    """The most promising topology goes first. `records` and `strict` are those of `propose`."""
    best = first = _Track(pose, start or Explanation(), records, adapt, strict)
    tracks, trials = {first.best.explanation.switched: first}, 0
    while waiting := [x for x in tracks.values() if x.may_beat(best)]:
        track = min(waiting, key=lambda x: (x.rounds > 0 or not x.called_for, x.best.score))
        track.advance()
        best = min(tracks.values(), key=lambda x: x.best.score)
        if track is best and (track.rounds == 1 or track.done):
            offers = track.switchings()
            likeliest = min([odds for odds, _ in offers if np.isfinite(odds)], default=0.0)
            for odds, start in offers:
                old = tracks.get(start.switched)
                if (old is None or (odds < 0 and not old.rounds)) and trials < MOST_TOPOLOGIES:
                    trials += 1
                    new = tracks[start.switched] = _Track(pose, start, records, adapt, strict)
                    new.hopeful = odds < min(likeliest + WITHIN_REACH, 0)
                    new.called_for = not np.isfinite(odds)
            best = min(tracks.values(), key=lambda x: x.best.score)
    if not best.best.score < COLLAPSE:
        # What the feeder cannot carry is refuted, though no other meter says so.
        lenient = _Track(pose, Explanation(), records, adapt, strict=False)
        while not lenient.done:
            lenient.advance()
        best = min(best, lenient, key=lambda x: x.best.score)
        return best.found()
    return _among_topologies(best.found(), [x.rival_of(best) for x in tracks.values()])


class _Track:
    """The search under one topology. Each round chooses afresh, at the last one's estimate."""

    def __init__(
        self, pose: Poser, start: Explanation, records: Network | None, adapt: bool, strict: bool
    ) -> None:
        self._pose, self._records, self._adapt, self._strict = pose, records, adapt, strict
        self.best = self._last = fit(pose, start, adapt)
        self.rounds, self.done, self._misses = 0, False, 0
        self.hopeful = False  # the multipliers foretold that it would win
        self.called_for = False  # and its start has no causes yet, so its score says nothing
        self._near: Proposal | None = None  # the last one made at the best estimate so far
        self._seen = {start}
        self._scores = {start.causes: self.best.score}
        self._proposed: dict[Explanation, Proposal] = {}

    def may_beat(self, leader: _Track) -> bool:
        near = self.best.score < leader.best.score + WITHIN_REACH
        hopeful = self.hopeful and self.rounds < MOST_MISSES
        return not self.done and (self is leader or near or hopeful)

    def rival_of(self, leader: _Track) -> Fit:
        """The best fit. One that ran level with the leader gets the causes that it found later."""
        theirs, mine = leader.best.explanation, self.best.explanation
        level = any(
            abs(score - leader._scores.get(causes, np.inf)) < LEVEL
            for causes, score in self._scores.items()
            if score < COLLAPSE
        )
        if not level or theirs.causes in self._scores:
            return self.best
        alike = replace(mine, causes=theirs.causes, cost=theirs.cost)
        return min(self.best, fit(self._pose, alike, self._adapt), key=lambda x: x.score)

    def switchings(self) -> list[tuple[float, Explanation]]:
        """Each proposal gives them once."""
        near, self._near = self._near, None
        return near.switchings() if near else []

    def advance(self) -> None:
        last = self._last
        point = last.solution if last.sound else tempered(last)
        # A fault makes the loads seem to scatter more, so it is first sought at the usual spread.
        usual = [np.minimum(last.spreads, 1)] * bool(self.rounds < 2 and last.spreads.max() > WIDER)
        for spreads in [*usual, last.spreads]:
            opened = last.backend.at_start(last.opened(spreads), point)
            situation = opened, last.backend.covariance(opened), last.explanation
            proposal = propose(last.backend, *situation, self._records, self._strict)
            kept = (self.best.explanation, proposal.explanation)  # each holds a factorisation
            self._proposed = {x: self._proposed[x] for x in kept if x in self._proposed}
            self._proposed[proposal.explanation] = proposal
            if proposal.explanation not in self._seen:
                break
        self._near = proposal if last is self.best else self._near
        if proposal.explanation == last.explanation and not last.sound:
            # Nothing is to blame, so the solve may only have lost its way.
            again = fit(self._pose, last.explanation, self._adapt, point)
            self.best = min(self.best, again, key=lambda x: x.score)
        self.rounds += 1
        self.done = proposal.explanation in self._seen or self.rounds >= MOST_ROUNDS
        if not self.done:
            self._seen.add(proposal.explanation)
            self._last = fit(self._pose, proposal.explanation, self._adapt)
            self._scores[proposal.explanation.causes] = self._last.score
            self._misses = 0 if self._last.score < self.best.score else self._misses + 1
            self.best = self.best if self._misses else self._last
            self.done = self._misses >= MOST_MISSES and self.best.score < COLLAPSE

    def found(self) -> Found:
        kept = self._proposed.get(self.best.explanation)
        return Found(self.best, *kept.weighing()) if kept else Found(self.best)


def _among_topologies(best: Found, fits: list[Fit]) -> Found:
    if len(fits) == 1 or not np.isfinite(best.fit.score):
        return best
    chances = special.softmax([(best.fit.score - x.score) / 2 for x in fits]).tolist()
    pairs = sorted(zip(chances, fits, strict=True), key=lambda pair: -pair[0])
    others = [(p, x) for p, x in pairs if x is not best.fit and p > SMALL]
    rivals = tuple(
        Weighed(Cause("switch", changes=x.explanation.switched), p, applied=False)
        for p, x in others
        if x.explanation.switched
    )
    made = [
        Weighed(
            Cause("switch", changes=(change,)),
            min(sum(p for p, x in pairs if change in x.explanation.switched), 1.0),
            True,
            tuple(rival for rival in rivals if change not in rival.cause.changes),
        )
        for change in best.fit.explanation.switched
    ]
    return replace(best, weighed=[*(made or rivals), *best.weighed], topologies=others)
