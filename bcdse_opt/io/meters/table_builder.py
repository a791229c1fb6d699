"""Chunks of raw cells become one checked `MeterTable`.

Text is interpreted once for each distinct value, and only compact arrays outlive their chunk.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.errors import nearest
from bcdse_opt.io.meters import spellings
from bcdse_opt.io.meters.ids import default_ids, number_repeats, repeats
from bcdse_opt.io.meters.numbers import (
    STATE,
    UNREADABLE,
    WRITTEN_NAN,
    Numbers,
    number,
    read_numbers,
)
from bcdse_opt.io.meters.quality import QualityFlags
from bcdse_opt.io.meters.timeline import TimeColumn, refuse_repeated_hour, timeline
from bcdse_opt.io.meters.values import ACCURACY_COLUMNS, Readings, check_values, checked_sigma
from bcdse_opt.io.sheets.cells import Catalogue, Cells, Chunk, distinct, folded, texts
from bcdse_opt.io.sheets.dates import with_date
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.limits import check_limit
from bcdse_opt.measurements.accuracy import of_apparent_power
from bcdse_opt.measurements.table import KINDS, STATUS, TAP, MeterTable, V

_DTYPES = {
    "kind": np.int8,
    "element": np.int32,
    "terminal": np.int16,
    "phase": np.int16,
    "value": np.float64,
    "sigma": np.float64,
    "per_unit": np.bool_,
    "row": np.int32,
}


class TableBuilder:
    """Takes a table chunk by chunk; `finish` returns it, or raises all its faults at once."""

    def __init__(self, faults: Faults, decimal: str) -> None:
        self._faults = faults
        self._decimal = decimal
        self._quality = QualityFlags(faults)
        self._elements: Catalogue[str] = Catalogue()
        self._phases: Catalogue[tuple[int, ...]] = Catalogue()
        self._times: Catalogue[str] = Catalogue()
        self._ids: dict[str, str] = {}
        self._parts: defaultdict[str, list[NDArray[Any]]] = defaultdict(list)
        self._count = 0

    def add(self, chunk: Chunk) -> None:
        self._count += len(chunk.row)
        check_limit(self._faults.source, "readings", self._count)
        kind, known = self._kinds(chunk)
        factor, per_unit = self._units(chunk, kind, known)
        value = self._values(chunk, kind, known)
        with np.errstate(over="ignore"):  # what overflows is refused by row
            ids = chunk.columns.get("id")
            readings = Readings(chunk.row, ids, kind, value * factor, factor, per_unit)
            sigma, error_pct = self._sigmas(chunk, readings)
            check_values(readings, sigma, self._faults)
        part: dict[str, NDArray[Any]] = {
            "kind": kind,
            "element": self._element_codes(chunk),
            "terminal": self._terminals(chunk),
            "phase": self._phase_codes(chunk),
            "value": readings.value,
            "sigma": sigma,
            "error_pct": error_pct.astype(np.float32),
            "per_unit": per_unit,
            "row": chunk.row.astype(np.int32),
        }
        if "id" in chunk.columns:
            part["id"] = self._id_texts(chunk.columns["id"], shared="time" in chunk.columns)
        if "time" in chunk.columns:
            part["time"] = self._time_codes(chunk)
        for name, array in part.items():
            self._parts[name].append(array)

    def finish(self, day_first: bool | None = None, zone: tzinfo | None = None) -> MeterTable:
        faults = self._faults
        self._quality.finish()
        timed, named = "time" in self._parts, "id" in self._parts
        table = MeterTable(
            source=faults.source,
            id=self._joined("id", object),
            elements=tuple(self._elements.index),
            phases=tuple(self._phases.index),
            **{name: self._joined(name, dtype) for name, dtype in _DTYPES.items()},
        )
        made_up = table.id == "" if named else np.ones(len(table), bool)
        unique = False
        if made_up.any():
            ids, unique = default_ids(table)
            table = replace(table, id=np.where(made_up, ids, table.id) if named else ids)
        if timed:
            table = self._with_times(table, day_first, zone)
        earlier = None if unique and not named else repeats(table.id, table.snapshot)
        if earlier is not None:
            if table.snapshot is not None:
                refuse_repeated_hour(table.snapshot, table.times, earlier, table.row, table.source)
            table = replace(table, id=number_repeats(table, earlier, made_up, faults))
        faults.raise_faults()
        sigma = of_apparent_power(table, self._joined("error_pct", np.float32))
        return replace(table, sigma=sigma, notes=faults.notes())

    def _with_times(
        self, table: MeterTable, day_first: bool | None, zone: tzinfo | None
    ) -> MeterTable:
        code = self._joined("time", np.int32)
        column = TimeColumn(list(self._times.index), code, table.row, table.id)
        snapshot, times = timeline(column, day_first, zone, self._faults)
        if snapshot is None and not all(word.lower() in spellings.BLANK for word in column.words):
            snapshot = code  # the times are refused, but repeated ids can still be reported
            times = tuple(column.words)
        return replace(table, snapshot=snapshot, times=times)

    def _joined(self, name: str, dtype: Any) -> Any:
        parts = self._parts.pop(name, [np.empty(0, dtype)])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _interpret(
        self, chunk: Chunk, name: str, meaning: Callable[[str], Any], cause: str
    ) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's index into the meanings of a column's words. None marks a fault."""
        if name not in chunk.columns:
            return np.zeros(len(chunk.row), np.intp), [meaning("")]
        codes, words = distinct(chunk.columns[name])
        meanings = [meaning(folded(word)) for word in words]
        if None in meanings:
            bad = np.array([meant is None for meant in meanings])[codes]
            self._faults.refuse(bad, chunk.row, cause, np.array(words, object)[codes])
        return codes, meanings

    def _kinds(self, chunk: Chunk) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
        codes, words = distinct(chunk.columns["kind"])
        kinds = [spellings.kind_code(folded(word)) for word in words]
        known = np.array([kind is not None for kind in kinds], bool)[codes]
        if not known.all():
            causes = np.array([*map(_unknown_kind, words)], object)[codes]
            cause = f"{{}} (the kinds are {', '.join(KINDS)})"
            self._faults.refuse(~known, chunk.row, cause, causes)
        # A tap stands in for an unknown kind, since it brings no further faults of its own.
        return np.array([TAP if kind is None else kind for kind in kinds], np.int8)[codes], known

    def _element_codes(self, chunk: Chunk) -> NDArray[np.int32]:
        codes, words = distinct(chunk.columns["element"])
        if "" in words:
            missing = np.array([not word for word in words])[codes]
            self._faults.refuse(missing, chunk.row, "the element is missing")
        return self._elements.codes(list(map(str.lower, words)))[codes]

    def _terminals(self, chunk: Chunk) -> NDArray[np.int16]:
        cause = "the terminal must be a whole number from 1, not '{}'"
        codes, numbers = self._interpret(chunk, "terminal", spellings.terminal_number, cause)
        return np.array([number or 1 for number in numbers], np.int16)[codes]

    def _phase_codes(self, chunk: Chunk) -> NDArray[np.int16]:
        cause = "unknown phase '{}'; use a, b, c, n, a node number, a pair such as ab, or nothing"
        codes, phases = self._interpret(chunk, "phase", spellings.phase_nodes, cause)
        numbered = self._phases.codes([nodes or () for nodes in phases])
        check_limit(self._faults.source, "different phases", len(self._phases.index))
        return numbered.astype(np.int16)[codes]

    def _units(
        self, chunk: Chunk, kind: NDArray[np.int8], known: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        if "unit" not in chunk.columns:
            return np.ones(len(kind)), np.zeros(len(kind), bool)
        codes, words = distinct(chunk.columns["unit"])
        units = [folded(word) for word in words]
        factors = [[spellings.unit_factor(k, unit) for unit in units] for k in range(len(KINDS))]
        factor = np.array(factors, np.float64)[kind, codes]
        if (misfit := np.isnan(factor)).any():
            self._faults.refuse(
                misfit & known,
                chunk.row,
                "the unit '{}' does not fit the kind '{}'; use {}",
                chunk.columns["unit"],
                np.array(KINDS, object)[kind],
                np.array(spellings.UNIT_ADVICE, object)[kind],
            )
            factor[misfit] = 1.0
        per_unit = np.array([unit in spellings.PER_UNIT for unit in units], bool)[codes]
        return factor, per_unit & (kind == V)

    def _values(
        self, chunk: Chunk, kind: NDArray[np.int8], known: NDArray[np.bool_]
    ) -> NDArray[np.float64]:
        excluded = self._quality.excluded(chunk)
        numbers = read_numbers(chunk.columns["value"], self._decimal)
        bad = (numbers.sort == UNREADABLE) | ((numbers.sort == STATE) & (kind != STATUS) & known)
        self._refuse_text(chunk, "value", bad & ~excluded)
        return np.where(bad | excluded, np.nan, numbers.value)

    def _sigmas(self, chunk: Chunk, readings: Readings) -> tuple[NDArray[np.float64], ...]:
        stated: dict[str, Numbers] = {
            name: read_numbers(chunk.columns[name], self._decimal, percent=name.endswith("pct"))
            for name in ACCURACY_COLUMNS
            if name in chunk.columns
        }
        written_nan = np.zeros(len(chunk.row), bool)
        for name, numbers in stated.items():
            self._refuse_text(chunk, name, (numbers.sort >= STATE) & (readings.kind != STATUS))
            written_nan |= (numbers.sort == WRITTEN_NAN) & (name in ("sigma", "error_pct"))
        values = {name: numbers.value for name, numbers in stated.items()}
        return checked_sigma(readings, values, written_nan, self._faults)

    def _refuse_text(self, chunk: Chunk, name: str, bad: NDArray[np.bool_]) -> None:
        if not bad.any():
            return
        cells, rows = chunk.columns[name][bad], chunk.row[bad]
        causes = np.array([_not_a_number(word, self._decimal) for word in texts(cells)], object)
        ids = texts(chunk.columns["id"][bad]) if "id" in chunk.columns else [""] * len(rows)
        whose = np.array([f"{name} of '{id_}'" if id_ else name for id_ in ids], object)
        self._faults.refuse(bad[bad], rows, "the {} is '{}', {}", whose, cells, causes)

    def _id_texts(self, cells: Cells, shared: bool) -> NDArray[np.object_]:
        if not shared and cells.dtype == object:  # as good as all differ, so skip the hashing
            return np.array(texts(cells), object)
        codes, words = distinct(cells)
        return np.array(list(map(self._ids.setdefault, words, words)), object)[codes]

    def _time_codes(self, chunk: Chunk) -> NDArray[np.int32]:
        codes, words = distinct(chunk.columns["time"])
        if "date" in chunk.columns:
            day, days = distinct(chunk.columns["date"])
            pairs, codes = np.unique(day * len(words) + codes, return_inverse=True)
            words = [with_date(days[k // len(words)], words[k % len(words)]) for k in pairs]
        numbered = self._times.codes(words)
        check_limit(self._faults.source, "snapshots", len(self._times.index))
        return numbered[codes]


def _not_a_number(word: str, decimal: str) -> str:
    if word.startswith("="):
        return "a formula with no stored result; save the file from a spreadsheet"
    if word.endswith("%"):
        return "a percentage, which belongs in 'error_pct' or needs % in the column 'unit'"
    other, mark = (",", "point") if decimal == "." else (".", "comma")
    if number(folded(word), other) is not None:
        return f"but the table has a decimal {mark}; use one throughout (--decimal, decimal=)"
    return "which is not a number"


def _unknown_kind(word: str) -> str:
    if not word:
        return "the kind is missing"
    return f"unknown kind '{word}'{nearest(word.lower(), KINDS)}"
