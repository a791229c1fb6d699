"""Reading meter tables: from CSV, a workbook or a DataFrame; long, or a historian's export."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import chain, filterfalse
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bcdse_opt.errors import InputError
from bcdse_opt.io.feeders.any_format import is_pandapower_net
from bcdse_opt.io.meters import frames, historian
from bcdse_opt.io.meters.files import has_columns, long_chunks, open_sheet, with_unit
from bcdse_opt.io.meters.headers import REQUIRED, column_of, heading_defaults, locate_columns
from bcdse_opt.io.meters.numbers import decimal_mark
from bcdse_opt.io.meters.table_builder import TableBuilder
from bcdse_opt.io.sheets.cells import Chunk
from bcdse_opt.io.sheets.dates import ZONE_OPTION, local_zone
from bcdse_opt.io.sheets.delimited import ENCODING_OPTION
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.sheet import Sheet, grids
from bcdse_opt.measurements.table import MeterTable

FilePath = str | PathLike[str]


@dataclass(frozen=True)
class _Source:
    """A table whose header is understood and whose rows are yet to be read."""

    faults: Faults
    chunks: Callable[[Faults], Iterator[Chunk]]  # starts from the top on each call
    zone: str = ""  # as the heading of the time column gives it
    point_is_usual: bool = True
    guessed_encoding: str = ""
    notes: tuple[str, ...] = ()

    def decimal_mark(self) -> str:
        name = self.faults.source
        return decimal_mark(self.chunks(Faults(name)), name, self.point_is_usual)


def read_measurements(
    path: FilePath,
    *,
    tags: FilePath | pd.DataFrame | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a meter table into a DataFrame with one reading a row, to inspect, edit or estimate.

    Values are in V, A, kW, kvar, kVA and degrees, and `sigma` is filled in from whatever accuracy
    the file states. `attrs["warnings"]` lists what was doubtful.

    Args:
        path: a CSV, TSV or .xlsx file; or a pandapower net or its JSON, for its own readings.
        tags: for a historian's export, the table that says what each tag measures.
        decimal: "." or ",", where the numbers do not show it.
        day_first: whether 01/02/2026 is in February, where the dates do not show it.
        timezone: the zone of times that have no offset, such as "America/Chicago".
        sheet: the name of the sheet, where several hold a table.
        encoding: the code page of a text file that is neither Unicode nor Windows-1252.

    Raises:
        InputError: naming the file, and every bad row with its cause.
    """
    table = load_table(
        path,
        tags=tags,
        decimal=decimal,
        day_first=day_first,
        timezone=timezone,
        sheet=sheet,
        encoding=encoding,
    )
    return frames.to_frame(table)


def load_table(
    meters: FilePath | pd.DataFrame | MeterTable,
    *,
    tags: FilePath | pd.DataFrame | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> MeterTable:
    """Checked readings from a file or a DataFrame, with the options of `read_measurements`."""
    if isinstance(meters, MeterTable):
        return meters
    is_json = isinstance(meters, str | PathLike) and Path(meters).suffix.lower() == ".json"
    if is_json or is_pandapower_net(meters):
        from bcdse_opt.io.meters.pandapower import read_pandapower_measurements

        meters = read_pandapower_measurements(meters)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal (in Python, decimal=) must be '.' or ',', not {decimal!r}")
    zone = local_zone(timezone) if isinstance(timezone, str) else timezone
    if timezone is not None and not isinstance(zone, tzinfo):
        raise InputError(f"'{timezone}' is not a time zone; use {ZONE_OPTION}")
    if tags is None:
        source = long_source(meters, REQUIRED, sheet, encoding)
    else:
        source = _export_source(meters, _read_tags(tags, decimal, encoding), sheet, encoding)
    builder = TableBuilder(source.faults, decimal or source.decimal_mark())
    for chunk in source.chunks(source.faults):
        builder.add(chunk)
    table = builder.finish(day_first, zone or local_zone(source.zone))
    notes = source.notes + table.notes + _encoding_notes(source, table)
    return replace(table, notes=tuple(dict.fromkeys(notes)))


def _path(given: object) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(
            f"a meter or tag table must be a path or a DataFrame, not {type(given).__name__}"
        )
    return Path(given).expanduser()


def long_source(
    table: object, required: tuple[str, ...], sheet: str | None, encoding: str | None
) -> _Source:
    if isinstance(table, pd.DataFrame):
        return _frame_source(table, required)
    return _sheet_source(open_sheet(_path(table), has_columns(required), sheet, encoding), required)


def _sheet_source(sheet: Sheet, required: tuple[str, ...]) -> _Source:
    faults = Faults(sheet.source)
    columns = locate_columns(sheet.header, required, sheet.where, faults)
    unit, zone = heading_defaults(sheet.header, columns, sheet.where)
    return _Source(
        faults,
        lambda faults: long_chunks(sheet, columns, unit, faults),
        zone,
        sheet.point_is_usual,
        sheet.guessed_encoding,
    )


def _frame_source(frame: pd.DataFrame, required: tuple[str, ...]) -> _Source:
    name = "the tag DataFrame" if required == historian.TAG_COLUMNS else "the meter DataFrame"
    frame = frames.with_named_index(frame)
    header, faults = frame.columns.tolist(), Faults(name)
    columns = locate_columns(header, required, name, faults)
    unit, zone = heading_defaults(header, columns, name)
    chunk = frames.without_empty_rows(frames.frame_chunk(frame, columns), required)
    file, chunk, notes = frames.traced(frame, with_unit(chunk, unit))
    faults.source = file or name
    return _Source(faults, lambda _: iter([chunk]), zone, notes=notes)


def _read_tags(tags: object, decimal: str | None, encoding: str | None) -> historian.Tags:
    source = long_source(tags, historian.TAG_COLUMNS, None, encoding)
    chunks = list(source.chunks(source.faults))
    if not any(len(chunk.row) for chunk in chunks):
        raise InputError(f"{source.faults.source}: the tag table has no tags")
    whole = Chunk(
        np.concatenate([chunk.row for chunk in chunks]),
        {name: np.concatenate([c.columns[name] for c in chunks]) for name in chunks[0].columns},
    )
    # The option is about the export. It serves the tag table only where that is in doubt too.
    try:
        decimal = source.decimal_mark()
    except InputError:
        if decimal is None:
            raise
    return historian.check_tags(whole, decimal, source.faults)


def _export_source(
    export: object, tags: historian.Tags, name: str | None, encoding: str | None
) -> _Source:
    if isinstance(export, pd.DataFrame):
        sheet = frames.frame_sheet(export)
    else:
        sheet = open_sheet(_path(export), tags.score, name, encoding)
    if {"id", "value"} <= set(map(column_of, sheet.header)):
        long = _sheet_source(sheet, ("id", "value"))
        return replace(
            long,
            chunks=lambda faults: historian.describe(long.chunks(faults), tags, faults),
            notes=tags.notes,
        )
    faults = Faults(sheet.source)
    sheet, layout = historian.wide_layout(sheet, tags, faults)

    def chunks(faults: Faults) -> Iterator[Chunk]:
        for rows, grid in grids(sheet, layout.times.get("time", 0), faults):
            yield historian.unpivot(rows, grid, layout, tags)

    _, zone = heading_defaults(sheet.header, layout.times, sheet.where)
    return _Source(faults, chunks, zone, sheet.point_is_usual, sheet.guessed_encoding, tags.notes)


def _encoding_notes(source: _Source, table: MeterTable) -> tuple[str, ...]:
    """A guessed code page matters only if it decides how a name reads."""
    names = chain(table.elements, table.id) if source.guessed_encoding else ()
    example = next(filterfalse(str.isascii, names), None)
    if example is None:
        return ()
    return (
        f"{source.faults.source}: read as {source.guessed_encoding}; if '{example}' is garbled, "
        f"name the code page with {ENCODING_OPTION}",
    )
