"""Opening a meter or tag file, and reading its rows in chunks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.headers import column_of
from bcdse_opt.io.sheets.cells import Chunk, distinct
from bcdse_opt.io.sheets.delimited import open_delimited
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.limits import check_limit
from bcdse_opt.io.sheets.sheet import HeaderScore, Record, Sheet, grids
from bcdse_opt.io.sheets.workbook import open_workbook


def open_sheet(
    path: Path, score: HeaderScore, sheet: str | int | None, encoding: str | None
) -> Sheet:
    """The table in a file, whose format is told by its content rather than its name."""
    try:
        if not path.is_file():
            problem = "this is not a file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {problem}")
        check_limit(str(path), "bytes", path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(
                f"{path}: this is an old .xls workbook, or has a password; save it as .xlsx or CSV"
            )
        if start == b"PK\x03\x04":
            found = open_workbook(path, score, sheet)
        else:
            found = open_delimited(path, score, encoding)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    check_limit(found.source, "columns", len(found.header))
    return found


def has_columns(required: Sequence[str]) -> HeaderScore:
    """Scores a record by its share of the required headings."""

    def score(record: Record) -> float:
        return len(set(map(column_of, record)).intersection(required)) / len(required)

    return score


def long_chunks(
    sheet: Sheet, columns: dict[str, int], unit: str, faults: Faults
) -> Iterator[Chunk]:
    """The known columns of a table with one reading a row. `unit` serves rows that have none."""
    for rows, grid in grids(sheet, columns.get("kind", columns.get("id", 0)), faults):
        yield with_unit(Chunk(rows, {name: grid[:, k] for name, k in columns.items()}), unit)


def with_unit(chunk: Chunk, unit: str) -> Chunk:
    """The chunk, with the unit from the heading of its values wherever a row states none."""
    if not unit:
        return chunk
    codes, words = distinct(chunk.columns.get("unit", np.full(len(chunk.row), "", object)))
    units = np.array([word or unit for word in words], object)[codes]
    return Chunk(chunk.row, chunk.columns | {"unit": units})
