"""Readings' ids: made up where the table gives none, and unique within a snapshot."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bcdse_opt.arrays import Ints
from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.logs import numbered, places
from bcdse_opt.io.meters.spellings import phase_text
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.measurements.table import KINDS, MeterTable


def default_ids(table: MeterTable) -> tuple[NDArray[np.object_], bool]:
    """Names such as `bus.650:v:a` and `line.l1/2:p`, and whether they all differ."""
    what = (table.terminal.astype(np.int64) * len(table.phases) + table.phase) * len(KINDS)
    what += table.kind
    what, forms = pd.factorize(what, size_hint=64)
    suffixes = []
    for form in forms.tolist():
        place, kind = divmod(form, len(KINDS))
        terminal, phase = divmod(place, len(table.phases))
        end = f"/{terminal}" if terminal > 1 else ""
        suffixes.append(f"{end}:{KINDS[kind]}:{phase_text(table.phases[phase])}".rstrip(":"))
    what *= len(table.elements)
    what += table.element
    what, meters = pd.factorize(what, size_hint=min(len(what), 20_000))
    suffix, element = np.divmod(meters, len(table.elements))
    names = np.array(table.elements, object)[element] + np.array(suffixes, object)[suffix]
    return names[what], len(names) == len(table)


def by_channel(table: MeterTable, shared: NDArray[np.bool_]) -> NDArray[np.object_]:
    """The ids. That of a meter with several channels gains each one's kind and phase."""
    if not shared.any():
        return table.id
    name = numbered(table.id)
    channel = numbered(name, places(table))
    row = np.zeros(channel.max() + 1, int)
    row[channel] = np.arange(len(channel))
    several = (np.bincount(name[row]) > 1) & (np.bincount(name, shared) > 0)
    ids = table.id[row]
    for k in np.flatnonzero(several[name[row]]).tolist():
        phase = phase_text(table.phases[table.phase[row[k]]])
        ids[k] += f":{KINDS[table.kind[row[k]]]}:{phase}".rstrip(":")
    return ids[channel]


def _mostly_repeated(table: MeterTable, first: int) -> str:
    start = f"{table.source}, row {table.row[first]}: '{table.id[first]}' and most other ids come"
    if table.snapshot is None:
        return f"{start} several times; put the time of each reading in a column named 'time'"
    return (
        f"{start} several times at one time, here {table.times[table.snapshot[first]]}. Is the "
        "time of day missing, or a column 'direction', or are the rows in the file twice?"
    )


def repeats(ids: NDArray[np.object_], snapshot: NDArray[np.int32] | None) -> Ints | None:
    """How often each id has come before in its snapshot; None if no id comes twice."""
    if snapshot is None and len(set(ids.tolist())) == len(ids):
        return None
    # Sorting in place settles the usual case with one array, which matters for a long series.
    key = _keys(ids, snapshot)
    key.sort()
    if (key[1:] != key[:-1]).all():
        return None
    key = _keys(ids, snapshot)
    return pd.Series(key).groupby(key).cumcount().to_numpy()


def _keys(ids: NDArray[np.object_], snapshot: NDArray[np.int32] | None) -> NDArray[np.int64]:
    key = pd.factorize(ids, size_hint=1024)[0].astype(np.int64, copy=False)
    if snapshot is not None:
        key *= int(snapshot.max(initial=0)) + 1
        key += snapshot
    return key


def number_repeats(
    table: MeterTable,
    moment: NDArray[np.int32] | None,
    earlier: Ints,
    made_up: NDArray[np.bool_],
    faults: Faults,
) -> NDArray[np.object_]:
    """Tell apart unnamed meters at one place as `#2`, `#3`; refuse a given id that comes twice."""
    again = earlier > 0
    if 2 * np.count_nonzero(again & ~made_up) >= len(table) > 4:
        raise InputError(_mostly_repeated(table, int(np.argmax(again & ~made_up))))
    key = _keys(table.id, moment)
    first = pd.Series(table.row).groupby(key).transform("first").to_numpy()
    faults.refuse(
        again & ~made_up,
        table.row,
        "the id '{}' is already used in row {}; an id must be unique within a snapshot",
        table.id,
        first,
    )
    twin = again & made_up
    copied = pd.DataFrame({"key": key, "value": table.value}).duplicated().to_numpy()
    faults.warn(
        twin & copied & ~np.isnan(table.value),
        table.row,
        "an earlier reading is repeated, and counts as a second meter",
    )
    if 2 * np.count_nonzero(twin) >= len(table) > 4:
        faults.note(
            "most places are metered several times in one snapshot; if the readings are from "
            "different times, put those in a column named 'time'"
        )
    ids = table.id.copy()
    ids[twin] += np.array([f"#{n + 1}" for n in range(earlier.max() + 1)], object)[earlier[twin]]
    return ids
