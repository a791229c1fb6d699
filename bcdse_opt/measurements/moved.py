"""Meters on an element that was found on another phase. They keep the records' labels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bcdse_opt.arrays import labels
from bcdse_opt.measurements.binding import Meters, bind
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.changes import Change
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.elements import phase_name


def bind_moved(circuit: Circuit, table: MeterTable, changes: Iterable[Change]) -> Meters:
    moves = [change for change in changes if change.kind == "phase"]
    if not moves:
        return bind(circuit, table)
    index = {name: k for k, name in enumerate(table.elements)}
    phases, phase = list(table.phases), table.phase.copy()
    for move in moves:
        named = [index[x] for x in (move.element, move.element.partition(".")[2]) if x in index]
        rows = np.flatnonzero(np.isin(table.element, named) & (table.terminal == move.part))
        for row in rows.tolist():
            nodes = tuple(int(move.actual) if k == move.recorded else k for k in phases[phase[row]])
            if nodes not in phases:
                phases.append(nodes)
            phase[row] = phases.index(nodes)
    meters = bind(circuit, replace(table, phases=tuple(phases), phase=phase))
    shown = labels(["".join(map(phase_name, nodes)) for nodes in table.phases])[table.phase]
    return replace(meters, phase=shown)
