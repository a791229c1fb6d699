"""A historian's export, wide or long, and the tag table that says what each tag measures."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.errors import InputError, listing, nearest
from bcdse_opt.io.assembly import TableBuilder
from bcdse_opt.io.cells import Cells, Chunk, distinct, text, texts
from bcdse_opt.io.headers import column_of
from bcdse_opt.io.numbers import read_numbers
from bcdse_opt.io.sheet import Record
from bcdse_opt.measurements.checking import ACCURACY_COLUMNS
from bcdse_opt.measurements.findings import Findings

TAG_COLUMNS = ("id", "kind", "element")
_DESCRIBING = (*TAG_COLUMNS, "terminal", "phase", "unit", "good_quality", *ACCURACY_COLUMNS)
_QUALITY = re.compile(r"(.+?)[\s._:/(\[-]+(?:quality|qual|q|flag|status)[)\]]?")
_VALUE = re.compile(r"(.+?)[\s._:/(\[-]+value[)\]]?")


@dataclass(frozen=True)
class Tags:
    source: str
    index: dict[str, int]  # by tag in lower case
    columns: dict[str, Cells]  # of a long table, with one cell for each tag
    notes: tuple[str, ...]

    def score(self, record: Record) -> float:
        """1 for an export's header: a time and some of the tags, or the columns tag and value."""
        if {"id", "value"} <= set(map(column_of, record)):
            return 1.0
        timed = any(column_of(cell) in ("time", "date") for cell in record)
        named = sum(self.heads(cell) is not None for cell in record)
        return 1.0 if timed and named else max(0.25 * timed, named / (named + 1))

    def heads(self, cell: object) -> int | None:
        """The tag whose values stand under this heading."""
        name = text(cell).lower()
        if name not in self.index and (match := _VALUE.fullmatch(name)):
            name = match[1]
        return self.index.get(name)

    def described(self, which: NDArray[np.intp]) -> dict[str, Cells]:
        return {name: cells[which] for name, cells in self.columns.items()}


def check_tags(chunk: Chunk, decimal: str, findings: Findings) -> Tags:
    """The tag table, checked as if each tag had given a reading, so that faults name its rows."""
    columns = {name: cells for name, cells in chunk.columns.items() if name in _DESCRIBING}
    names = np.array([name.lower() for name in texts(columns["id"])], object)
    findings.refuse(names == "", chunk.row, "the tag is missing")
    builder = TableBuilder(findings, decimal)
    builder.add(Chunk(chunk.row, columns | {"id": names, "value": np.ones(len(names))}))
    notes = builder.finish().notes
    for name in columns.keys() & set(ACCURACY_COLUMNS):  # the export may use the other mark
        columns[name] = read_numbers(columns[name], decimal, name.endswith("pct")).value
    return Tags(findings.source, {name: k for k, name in enumerate(names)}, columns, notes)


@dataclass(frozen=True)
class WideLayout:
    """Where things stand in an export with one column for each tag."""

    times: dict[str, int]  # the time column, and the date's if it is separate
    tag: NDArray[np.intp]
    value: NDArray[np.intp]
    quality: NDArray[np.intp]  # -1 for a tag without flags


def wide_layout(header: Record, tags: Tags, where: str, findings: Findings) -> WideLayout:
    """Match the headings to the tags. Whatever is left over on either side is named."""
    values: dict[int, int] = {}
    flags: dict[int, int] = {}
    times: dict[str, int] = {}
    bare_flags, unknown = [], []
    for k, cell in enumerate(header):
        name, column = text(cell), column_of(cell)
        if (tag := tags.heads(cell)) is not None:
            if values.setdefault(tag, k) != k:
                raise InputError(f"{where}: there are two columns named '{name}'")
        elif column in ("time", "date"):
            if times.setdefault(column, k) != k:
                raise InputError(f"{where}: there are several time columns; keep one for all tags")
        elif (match := _QUALITY.fullmatch(name.lower())) and match[1] in tags.index:
            flags[tags.index[match[1]]] = k
        elif column == "quality":
            bare_flags.append(k)
        elif name:
            unknown.append(k)
    if not values:
        close = (nearest(text(header[k]).lower(), tags.index) for k in unknown[:5])
        raise InputError(
            f"{where}: no column is named after a tag of {tags.source} ({listing(tags.index)})"
            + next(filter(None, close), "")
        )
    if not times and (0 in unknown or not text(header[0])):
        times = {"time": 0}
    if "time" not in times and times:
        times = {"time": times["date"]}
    for tag, k in values.items():  # a plain 'quality' serves its neighbour, or alone the whole row
        if len(bare_flags) == 1 or k + 1 in bare_flags:
            flags.setdefault(tag, bare_flags[0] if len(bare_flags) == 1 else k + 1)
    if left := [text(header[k]) for k in unknown if k not in times.values()]:
        findings.note(f"columns that are not in {tags.source} are ignored: {listing(left)}")
    if absent := [name for name, tag in tags.index.items() if tag not in values]:
        findings.note(f"there is no column for the tags {listing(absent)}")
    quality = [flags.get(tag, -1) for tag in values]
    return WideLayout(times, np.array([*values]), np.array([*values.values()]), np.array(quality))


def unpivot(rows: Cells, grid: Cells, layout: WideLayout, tags: Tags) -> Chunk:
    """One reading for each row and tag."""
    width = len(layout.tag)
    columns = tags.described(np.tile(layout.tag, len(rows)))
    columns |= {name: np.repeat(grid[:, k], width) for name, k in layout.times.items()}
    columns["value"] = grid[:, layout.value].ravel()
    if (layout.quality >= 0).any():
        columns["quality"] = np.where(layout.quality >= 0, grid[:, layout.quality], "").ravel()
    return Chunk(np.repeat(rows, width), columns)


def describe(chunks: Iterator[Chunk], tags: Tags, findings: Findings) -> Iterator[Chunk]:
    """The rows of a long export (time, tag, value), each with what its tag measures."""
    unknown: dict[str, None] = {}
    matched = False
    for chunk in chunks:
        codes, names = distinct(chunk.columns["id"])
        unknown |= dict.fromkeys(name for name in names if name.lower() not in tags.index)
        tag = np.array([tags.index.get(name.lower(), -1) for name in names], np.intp)[codes]
        known = chunk.take(tag >= 0)
        matched |= len(known.row) > 0
        yield Chunk(known.row, known.columns | tags.described(tag[tag >= 0]))
    if unknown and not matched:
        raise InputError(f"{findings.source}: none of {listing(unknown)} is in {tags.source}")
    if unknown:
        findings.note(f"tags that are not in {tags.source} are ignored: {listing(unknown)}")
