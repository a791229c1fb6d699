"""The hypotheses that a meter lies, or that an assumption does not hold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Floats, Ints, offsets
from bcdse_opt.backends.solution import Solution
from bcdse_opt.inference.explanation import Cause
from bcdse_opt.inference.hypotheses import Builder
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.readings import METER, SET_POINT, Readings
from bcdse_opt.priors import numbers
from bcdse_opt.priors.factors import LINE, LINE_TYPE
from bcdse_opt.solvers.covariance import Covariance

LEAST_SIZE = 0.01  # of the nominal power behind a meter


def add_reading_faults(
    builder: Builder, readings: Readings, point: Solution, covariance: Covariance
) -> Ints:
    """Returns the column of each reading, whose amount is an error in sigmas."""
    snapshot, used = point.snapshot, covariance.row >= 0
    columns = builder.new_columns(len(used))
    builder.on_rows(columns, covariance.row, covariance.sigma)
    own = np.arange(len(used)) < len(snapshot.table)
    _add_meters(builder, readings, point, np.flatnonzero(used & own), columns)

    def singly(kind: str, rows: Ints, **prior: Floats | float) -> None:
        def make(k: int) -> Cause:
            return Cause(kind, (readings.id[rows[k]],))

        builder.add(kind, len(rows), np.ones(len(rows), int), columns[rows], make, **prior)  # type: ignore[arg-type]

    added = np.flatnonzero(used & ~own & (readings.origin == METER))
    singly("meter", added, scale=numbers.TAIL_SIGMAS)
    relays = np.flatnonzero(used & (readings.origin == SET_POINT))
    singly("regulator", relays, scale=numbers.TAIL_SIGMAS)
    assumed = used & ~np.isin(readings.origin, (METER, SET_POINT))
    on_impedance = np.isin(readings.kind, (LINE, LINE_TYPE))
    singly("assumption", np.flatnonzero(assumed & ~on_impedance), scale=numbers.TAIL_SIGMAS)
    # The row is `factor - 1`, so an amount takes that much from the factor.
    rows = np.flatnonzero(assumed & on_impedance)
    (least, most), sigma = numbers.GROSS_FACTORS, snapshot.sigma[rows]
    singly("impedance", rows, scale=1 / sigma, low=(1 - most) / sigma, high=(1 - least) / sigma)
    return columns


def _add_meters(
    builder: Builder, readings: Readings, point: Solution, rows: Ints, columns: Ints
) -> None:
    """A device fails as a whole, on one phase, in one kind of reading, or in one reading."""
    if not len(rows):
        return
    snapshot = point.snapshot
    kind = snapshot.structure.meters.kind[rows]
    device = devices_of(point, rows)
    phase = pd.factorize(device * len(snapshot.table.phases) + snapshot.table.phase[rows])[0]
    alike = pd.factorize(device * len(kinds.KINDS) + kind)[0]
    value, sigma = snapshot.value[rows], snapshot.sigma[rows]

    # P and Q are doubted in proportion to the apparent power.
    size = np.maximum(np.abs(value), np.abs(point.estimate[rows]))
    power = np.isin(kind, (kinds.P, kinds.Q))
    size[power] = np.sqrt(np.bincount(phase, power * size**2))[phase[power]]
    scale = np.array([numbers.METER_FAULTS.get(name, 0.0) for name in kinds.KINDS])[kind]
    sized = np.isin(kind, (kinds.V, kinds.I, kinds.P, kinds.Q, kinds.S))
    silent = np.bincount(phase, ~sized | (np.abs(value) > 3 * sigma))[phase] == 0
    # A meter that reads far too little also drags its estimate down, and would hide its fault.
    size = np.fmax(size, snapshot.expected[rows] * np.where(silent, 1, LEAST_SIZE))
    scale = np.maximum(scale * np.where(sized, size, 1) / sigma, numbers.TAIL_SIGMAS)

    # A grouping that repeats a finer one only adds its share to that.
    groups = []
    for group, chance in zip(
        (np.arange(len(rows)), phase, alike, device), numbers.METER_PARTS, strict=True
    ):
        count = np.bincount(group)
        first = np.unique(group, return_index=True)[1]
        last = len(group) - 1 - np.unique(group[::-1], return_index=True)[1]
        parts = np.bincount(device[first])[device[first]]
        groups.append((np.argsort(group, kind="stable"), count, first, last, chance / parts))
    members, count, first, last, share = map(np.concatenate, zip(*groups, strict=True))
    keys = (first * len(rows) + last) * (count.max() + 1) + count
    _, kept, same = np.unique(keys, return_index=True, return_inverse=True)
    distinct = np.isin(np.arange(len(keys)), kept)
    share = np.bincount(same, share)[same][distinct]
    members, starts = members[np.repeat(distinct, count)], offsets(count[distinct])

    def make(k: int) -> Cause:
        return Cause("meter", tuple(readings.id[rows[members[starts[k] : starts[k + 1]]]]))

    builder.add(
        "meter",
        int(device.max()) + 1,
        count[distinct],
        columns[rows[members]],
        make,
        share=share,
        mean=_from_usual(point, rows)[members],
        scale=scale[members],
        evident=silent[members],
    )


def _from_usual(point: Solution, rows: Ints) -> Floats:
    """How far a load's P lies from its usual share, in sigmas: the likely error, if it has one.

    That tells which of many customers' meters is wrong, once other meters show that one is.
    """
    snapshot, state = point.snapshot, point.state.copy()
    circuit, meters, off = snapshot.circuit, snapshot.structure.meters, np.zeros(len(rows))
    load = meters.element[rows] - circuit.first_injector
    own = (meters.kind[rows] == kinds.P) & (load >= 0) & (load < len(circuit.network.loads))
    if own.any():
        across = circuit.across(state)
        state[circuit.injection_states] = np.conj(
            circuit.injections.nominal / np.where(across, across, 1)
        )
        value, nominal = snapshot.value[rows[own]], meters.quantities.take(rows[own]).values(state)
        level = np.median(value[nominal > 0] / nominal[nominal > 0]) if (nominal > 0).any() else 0
        off[own] = (value - level * nominal) / snapshot.sigma[rows[own]]
    return off


def devices_of(point: Solution, rows: Ints) -> Ints:
    """A number for each reading's instrument: flows share a current transformer, voltages a PT."""
    meters, table = point.snapshot.structure.meters, point.snapshot.table
    family = np.digitize(meters.kind[rows], [kinds.I, kinds.TAP])
    place = (
        pd.factorize(meters.name[rows])[0] * (int(table.terminal.max()) + 1) + table.terminal[rows]
    )
    # A reading that is given twice comes from two instruments.
    same = pd.DataFrame({"at": place, "kind": meters.kind[rows], "phase": table.phase[rows]})
    repeat = same.groupby(["at", "kind", "phase"]).cumcount().to_numpy()
    return pd.factorize((place * 3 + family) * (repeat.max(initial=0) + 1) + repeat)[0]
