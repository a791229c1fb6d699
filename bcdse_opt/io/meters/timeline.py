"""From a table's time column to its snapshots, in order of time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bcdse_opt.arrays import Ints
from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.numbers import number
from bcdse_opt.io.meters.spellings import BLANK
from bcdse_opt.io.meters.stamps import SECOND, Stamps
from bcdse_opt.io.sheets import dates
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.measurements.table import Time

_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?", re.ASCII)
_NEARLY_WHOLE = 999_000  # microseconds


@dataclass(frozen=True)
class TimeColumn:
    words: list[str]  # the distinct texts
    code: NDArray[np.int32]  # each reading's index into them
    row: NDArray[np.int32]
    id: NDArray[np.object_]
    lenient: bool = False  # every day has the same columns, even one on which the clocks change

    def refuse(self, bad: Sequence[bool], cause: str, faults: Faults) -> None:
        """Record a fault in every row that has one of the `bad` words."""
        if any(bad):
            words = np.array(self.words, object)[self.code]
            faults.refuse(np.array(bad)[self.code], self.row, cause, words)


Timeline = tuple[NDArray[np.int32] | None, tuple[Time, ...]]


def timeline(
    column: TimeColumn, day_first: bool | None, zone: tzinfo | None, faults: Faults
) -> Timeline:
    """Each reading's snapshot and each snapshot's label; (None, ()) without usable times."""
    blank = [word.lower() in BLANK for word in column.words]
    if all(blank):
        return None, ()
    column.refuse(blank, "the time is missing", faults)
    if zone is None and (quick := _plain_iso(column)):
        return quick
    if any(map(dates.looks_dated, column.words)):
        return _dated(column, blank, day_first, zone, faults)
    if all(re.fullmatch(r"4\d{4}([.,]\d+)?", word) for word in column.words):
        faults.note(
            f"times such as {column.words[0]} are kept as numbers; if they are a spreadsheet's "
            "dates, format them as dates there"
        )
    return (None, ()) if any(blank) else _ranked(column.code, *_labelled(column.words))


def _plain_iso(column: TimeColumn) -> Timeline | None:
    """The quick way, for a historian that gives every reading a stamp of its own."""
    if not all(map(_PLAIN_ISO.fullmatch, column.words)):
        return None
    try:
        at = np.array(column.words, "datetime64[us]").astype(np.int64)
    except ValueError:
        return None
    at += np.where(at % SECOND >= _NEARLY_WHOLE, -at % SECOND, 0)
    at, rank = np.unique(at, return_inverse=True)
    return rank.astype(np.int32)[column.code], Stamps(at).labels()


def label_order(words: list[str]) -> NDArray[np.int32]:
    """The rank of each of some times that are not dates."""
    code, distinct = pd.factorize(np.array(words, object))
    return _ranked(code, *_labelled(distinct.tolist()))[0]


def _ranked(
    code: NDArray[np.int32], keys: Sequence[Any], labels: Sequence[Time]
) -> tuple[NDArray[np.int32], tuple[Time, ...]]:
    """Words with equal keys are one snapshot, shown as the first of them."""
    label_of = dict(zip(reversed(keys), reversed(labels), strict=True))
    rank = {key: k for k, key in enumerate(sorted(label_of))}
    snapshot = np.array([rank[key] for key in keys], np.int32)[code]
    return snapshot, tuple(label_of[key] for key in rank)


def _labelled(words: list[str]) -> tuple[Sequence[Any], Sequence[Time]]:
    """Sort keys and labels for times that are not dates."""
    if all(re.fullmatch(r"[-+]?\d{1,19}", word) for word in words):
        return ([int(word) for word in words],) * 2
    for mark in ".,":
        values: list[Any] = [number(word.lower(), mark) for word in words]
        if None not in values:
            whole = all(value.is_integer() for value in values)
            return ([*map(int, values)] if whole else values,) * 2
    if None not in (clocks := [dates.clock(word) for word in words]):
        return clocks, words
    pieces = [re.split(r"(\d{1,18})", word) for word in words]
    if len({"".join(piece[::2]).lower() for piece in pieces}) == 1:  # t1, t2, t10
        return [tuple(map(int, piece[1::2])) for piece in pieces], words
    return range(len(words)), words


def _dated(
    column: TimeColumn,
    blank: list[bool],
    day_first: bool | None,
    zone: tzinfo | None,
    faults: Faults,
) -> Timeline:
    order = dates.day_comes_first(column.words) if day_first is None else bool(day_first)
    if isinstance(order, str):
        first = column.row[np.argmax(column.code == column.words.index(order))]
        cause = f"'{{}}' is ambiguous: is the day or the month first? Say {dates.ORDER_OPTION}"
        faults.refuse(np.array([True]), np.array([first]), cause, np.array([order]))
        return None, ()
    read = [dates.read_date(word, order, zone) for word in column.words]
    column.refuse(
        [moment is None and not empty for moment, empty in zip(read, blank, strict=True)],
        "cannot read the time '{}'; write it as 2026-01-31 13:45 or 2026-01-31T13:45+01:00"
        + (f", or check {dates.ORDER_OPTION}" if day_first is not None else ""),
        faults,
    )
    moments = [_whole_second(moment) for moment in read if moment is not None]
    if len(moments) < len(read):
        return None, ()
    if day_first is None and dates.has_short_year(column.words[0]):
        faults.note(f"the year has two digits; '{column.words[0]}' is read as {moments[0]}")
    naive = [moment.tzinfo is None for moment in moments]
    if zone is None and all(naive):
        return _ranked(column.code, moments, [moment.isoformat() for moment in moments])
    if zone is None and any(naive):
        cause = f"'{{}}' has no time zone while other times do; give it with {dates.ZONE_OPTION}"
        column.refuse(naive, cause, faults)
        return None, ()
    return _zoned(column, moments, zone, faults)


def _whole_second(moment: datetime) -> datetime:
    """A spreadsheet stores a date as a fraction of a day, and returns 00:14:59.999."""
    if moment.microsecond >= _NEARLY_WHOLE and moment.year < 9999:
        return moment.replace(microsecond=0) + timedelta(seconds=1)
    return moment


def _zoned(
    column: TimeColumn, moments: list[datetime], zone: tzinfo | None, faults: Faults
) -> Timeline:
    """Local times placed in their zone, across changes of the clock."""
    early, late = ([_fixed(moment, zone, fold) for moment in moments] for fold in (0, 1))
    if column.lenient:
        return _ranked(column.code, early, [instant.isoformat() for instant in early])
    skipped = [a > b for a, b in zip(early, late, strict=True)]
    column.refuse(skipped, f"the clocks skip '{{}}' in {zone or 'its zone'}", faults)
    twice = np.array([a < b for a, b in zip(early, late, strict=True)])
    code, instants = column.code, early
    if twice.any():
        second = _second_time_round(column, moments, twice, faults)
        code, used = pd.factorize(code + second * np.int32(len(moments)))
        instants = np.array(early + late, object)[used].tolist()
    return _ranked(code, instants, [instant.isoformat() for instant in instants])


def _fixed(moment: datetime, zone: tzinfo | None, fold: int) -> datetime:
    """The moment with a plain offset: times that share a named zone compare by the wall clock."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone, fold=fold)
    elif moment.tzinfo is not zone:
        moment = moment.replace(fold=fold)
    offset = moment.utcoffset()
    return moment.replace(tzinfo=timezone(offset) if offset else UTC, fold=0)


def _second_time_round(
    column: TimeColumn, moments: list[datetime], twice: NDArray[np.bool_], faults: Faults
) -> NDArray[np.bool_]:
    """Which readings of an hour that the clocks repeat belong to its second pass.

    Only the order of the rows can tell: the clock steps back once, for the whole table if that
    is sorted by time, or else for each meter.
    """
    wall = np.array([moment.replace(tzinfo=None) for moment in moments], "datetime64[us]")
    newest_first = wall[column.code[0]] > wall[column.code[-1]]
    found = np.flatnonzero(twice[column.code])[:: -1 if newest_first else 1]
    hour = pd.DataFrame({"time": wall[column.code[found]], "id": column.id[found]}, found)
    second = np.zeros(len(column.code), bool)
    unknown = np.zeros(len(column.code), bool)
    for _, night in hour.groupby(hour["time"].dt.date):
        back = night["time"].diff() < timedelta(0)
        if back.sum() != 1 or night.assign(late=back.cumsum()).duplicated().any():
            back = night.groupby("id")["time"].diff() <= timedelta(0)
            unknown[night.index] = back.groupby(night["id"]).transform("sum") != 1
            second[night.index] = back.groupby(night["id"]).cumsum() > 0
        else:
            second[night.index] = back.cumsum() > 0
    faults.refuse(
        unknown,
        column.row,
        "'{}' comes twice as the clocks go back, and the order of the rows does not show which "
        "is meant; add the offset from UTC",
        np.array(column.words, object)[column.code],
    )
    return second


def refuse_repeated_hour(
    snapshot: NDArray[np.int32],
    times: Sequence[Any],
    earlier: Ints,
    row: Ints,
    source: str,
) -> None:
    """Refuse a local time at night that alone has its meters twice: the clocks went back."""
    once, again = (np.bincount(snapshot[earlier == n], minlength=len(times)) for n in (0, 1))
    doubled = 2 * again > once
    night = re.compile(r"\d{4}-(?:0[349]|1[01])-\d\dT(?:0[0-3]|23):\d\d:[\d.]+")
    suspects = [k for k in np.flatnonzero(doubled).tolist() if night.fullmatch(str(times[k]))]
    if len(suspects) == len(times):  # with no other time to compare, go by the day of the week
        suspects = [k for k in suspects if datetime.fromisoformat(times[k]).weekday() == 6]
    if suspects and len(suspects) == doubled.sum():
        first = row[np.argmax((snapshot == suspects[0]) & (earlier == 1))]
        raise InputError(
            f"{source}, row {first}: the readings of {times[suspects[0]]} come twice. If the "
            f"clocks went back then, give the time zone with {dates.ZONE_OPTION}"
        )
