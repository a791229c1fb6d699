"""A grid of cells under a header, whatever file it came from."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice, pairwise
from typing import Any

import numpy as np

from bcdse_opt.arrays import Ints
from bcdse_opt.io.sheets.cells import Cells, distinct, text
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.limits import MOST

Record = Sequence[Any]
# How much a record looks like the wanted header: 1 or more if it is, 0 if not at all.
HeaderScore = Callable[[Record], float]
HEADER_WITHIN = 200  # rows from the top
_CELLS_IN_CHUNK = 40_000


@dataclass(frozen=True)
class Sheet:
    source: str  # for messages
    header: Record
    header_row: int  # from 1, or -1 for a DataFrame
    records: Callable[[], Iterator[Record]]  # those below the header, read anew on each call
    delimiter: str = ""  # none in a workbook
    guessed_encoding: str = ""
    rows_at_least: Callable[[], int] = int  # told quickly, to refuse a file past a limit

    @property
    def where(self) -> str:
        return f"{self.source}, row {self.header_row}" if self.header_row > 0 else self.source

    @property
    def point_is_usual(self) -> bool:
        """Whether 1.234 can be trusted. Decimal commas are why files use other delimiters."""
        return self.delimiter in ("", ",")


def find_header(records: Iterable[Record], score: HeaderScore) -> tuple[float, int, Record]:
    """The score, row and cells of the first header, or else of the nearest thing to one."""
    best: tuple[float, int, Record] = (-1.0, 0, ())
    for row, record in enumerate(islice(records, HEADER_WITHIN), start=1):
        if len(record) > MOST["columns"]:  # to be refused, without a look at so many cells
            return 2.0, row, record
        if any(map(text, record)) and (points := score(record)) > best[0]:
            best = points, row, record
            if points >= 1:
                break
    return best


def grids(sheet: Sheet, key: int, faults: Faults) -> Iterator[tuple[Ints, Cells]]:
    """Row numbers and cells, some rows at a time, without empty rows, comments or more headers.

    `key` is a column that every real row fills, so that only the odd rows need a closer look.
    """
    width = len(sheet.header)
    size = max(_CELLS_IN_CHUNK // width, 1)
    heading = [text(cell).lower() for cell in sheet.header]
    records = sheet.records()
    for start in count(sheet.header_row + 1, size):
        batch = list(islice(records, size))
        if not batch:
            return
        rows = np.arange(start, start + len(batch), dtype=np.int32)
        if set(map(len, batch)) != {width}:
            batch = _squared(sheet, batch, rows, faults)
        grid = np.array(batch, object)
        codes, words = distinct(grid[:, key])
        odd = np.array([word[:1] in "#-=" or word.lower() == heading[key] for word in words])
        keep = np.ones(len(rows), bool)
        for k in np.flatnonzero(odd[codes]):
            keep[k] = _holds_data([text(cell).lower() for cell in batch[k]], heading)
        yield (rows, grid) if keep.all() else (rows[keep], grid[keep])


def _holds_data(cells: list[str], heading: list[str]) -> bool:
    """Not a second header, a comment, or a row of nothing but dashes and the like."""
    if cells == heading:
        return False
    comment = cells[0].startswith("#")
    return any(map(str.isalnum, "".join(cells[1:] if comment else cells)))


def _squared(sheet: Sheet, batch: list[Record], rows: Ints, faults: Faults) -> list[Record]:
    """Every record at the header's width. A cell too many may have shifted the others."""
    width = len(sheet.header)
    commonest = Counter(map(len, batch)).most_common(1)[0][0]
    usual = max(width, commonest)
    spilt, cut = np.zeros((2, len(batch)), bool)
    squared: list[Record] = []
    for k, record in enumerate(batch):
        if len(record) != width and record and text(record[0]).startswith("# "):
            record = ()
        if len(record) > width and sheet.delimiter:
            split_number = len(record) > usual and sheet.delimiter == "," and _digits_meet(record)
            spilt[k] = split_number or any(map(text, record[width:]))
        elif sheet.delimiter and 1 < len(record) < width <= commonest:
            cut[k] = any(map(text, record))
        squared.append([*record[:width], *[""] * (width - len(record))])
    faults.refuse(
        spilt,
        rows,
        f"there are more cells than the header's {width}; "
        f"put quotes around a number or name that contains {sheet.delimiter!r}",
    )
    faults.warn(cut, rows, "there are fewer cells than in other rows; is the file cut short?")
    return squared


def _digits_meet(record: Record) -> bool:
    return any(left[-1:].isdigit() and right[:1].isdigit() for left, right in pairwise(record))
