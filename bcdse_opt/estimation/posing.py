"""One meter table as the problem that each explanation makes of it."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from bcdse_opt.backends.direct import DirectBackend
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.inference.explanation import Cause, Explanation
from bcdse_opt.inference.fitting import Poser
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.changes import Change
from bcdse_opt.priors.learnt import Learnt
from bcdse_opt.problem.preparer import Preparer
from bcdse_opt.problem.snapshot import Snapshot

MENDED = 7.0  # about what a sound reading adds to the objective, at most
MOST_KEPT = 12  # circuits, and solvers,
MOST_ELEMENTS = 40_000  # or fewer where they are large


class Variants:
    """The feeder under the corrections last tried, and a least-squares solver for each."""

    def __init__(self, preparer: Preparer) -> None:
        self._recorded, network = preparer, preparer.network
        size = len(network.lines) + len(network.transformers) + len(network.loads) + 1
        keep = lru_cache(int(np.clip(MOST_ELEMENTS // size, 2, MOST_KEPT)))
        self._mended = keep(preparer.mended)
        self.solver = keep(lambda structure: DirectBackend(structure, "wls"))

    def preparer(self, changes: tuple[Change, ...]) -> Preparer:
        return self._mended(changes) if changes else self._recorded

    def poser(
        self, table: MeterTable, first: Snapshot, last: Solution | None, hour: int | None
    ) -> Poser:
        """`first` is the table with nothing in doubt, and `last` the snapshot before it."""

        def pose(explanation: Explanation) -> tuple[Backend, Snapshot, Solution | None]:
            changes, ids, snapshot = explanation.changes, explanation.rejected, first
            rows = np.flatnonzero(pd.Index(table.id, object).isin(ids)) if ids else np.zeros(0, int)
            if changes or len(rows):
                snapshot = self.preparer(changes).prepare(table, rows, hour)
            warm = _warm_start(snapshot, last) if snapshot is first else None
            return self.solver(snapshot.structure), snapshot, warm

        return pose


def known_broken(snapshot: Snapshot, learnt: Learnt | None) -> Explanation:
    """The search starts without the meters that history showed broken. It may take them back."""
    if learnt is None or not learnt.broken:
        return Explanation()
    readings = snapshot.structure.readings
    rows = np.flatnonzero(np.isin(readings.places, learnt.broken) & snapshot.used)
    ids = tuple(readings.id[rows])
    return Explanation(frozenset([Cause("meter", ids)] * bool(ids)), cost=MENDED * len(rows))


def _warm_start(snapshot: Snapshot, last: Solution | None) -> Solution | None:
    """The last solution's voltages, unless a power flow has given better."""
    if last is None or last.snapshot.structure is not snapshot.structure:
        return None
    if snapshot.start_is_solved:
        return replace(last, state=snapshot.start, restart=None)
    circuit, state = snapshot.circuit, last.state.copy()
    fed = circuit.injection_states[circuit.live[circuit.injection_states]]
    before, now = (
        np.conj(circuit.across(x)[fed - circuit.equations]) for x in (snapshot.start, state)
    )
    state[fed] = snapshot.start[fed] * before / now
    return replace(last, state=state, restart=None)
