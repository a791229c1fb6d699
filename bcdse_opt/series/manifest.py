"""A fleet's manifest: a table with one feeder a row."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from bcdse_opt.errors import InputError, listing
from bcdse_opt.hints import FilePath
from bcdse_opt.io.meters.files import open_sheet
from bcdse_opt.io.sheets.cells import text
from bcdse_opt.io.sheets.delimited import ENCODING_OPTION
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.sheet import Record, Sheet, grids

INDEX = "fleet.csv"
_REQUIRED, _OPTIONAL = ("feeder", "meters"), ("name", "tags")
_SPELLINGS = {"feeders": "feeder", "meter": "meters", "measurements": "meters"}
_UNSAFE = re.compile(r'[\x00-\x1f<>:"/\\|?*]|^[. ]|[. ]$')
_LONGEST_NAME = 200  # bytes


@dataclass(frozen=True)
class Member:
    name: str  # of its result folder
    feeder: Path
    meters: tuple[Path, ...]
    tags: Path | None = None


def read_manifest(path: FilePath, encoding: str | None = None) -> list[Member]:
    """Paths are relative to the manifest. A file that is missing fails only its own feeder."""
    path = Path(path).expanduser()
    sheet = open_sheet(path, _score, None, encoding)
    columns, faults = _columns(sheet), Faults(sheet.source)
    rows = {
        int(row): {name: text(cells[k]) for name, k in columns.items()}
        for numbers, grid in grids(sheet, columns["feeder"], faults)
        for row, cells in zip(numbers, grid, strict=True)
        if not text(cells[0]).startswith("#")
    }
    faults.raise_faults()
    if not rows:
        raise InputError(f"{sheet.source}: it lists no feeders")
    if wrong := _garbled(rows, sheet) or _faults(rows):
        raise InputError("\n".join(f"{sheet.source}, {fault}" for fault in wrong[:20]))
    files = [
        {
            name: _located(cell, path.parent)
            for name, cell in row.items()
            if cell and name in ("feeder", "tags")
        }
        for row in rows.values()
    ]
    names = _names([row.get("name", "") for row in rows.values()], [f["feeder"] for f in files])
    meters = [_meter_files(row["meters"], path.parent) for row in rows.values()]
    return [
        Member(name, meters=tables, **paths)
        for name, tables, paths in zip(names, meters, files, strict=True)
    ]


def _heading(cell: object) -> str:
    word = re.sub(r"[\W_]|(file|path)$", "", text(cell).lower())
    return _SPELLINGS.get(word, word)


def _score(record: Record) -> float:
    return len(set(map(_heading, record)).intersection(_REQUIRED)) / len(_REQUIRED)


def _columns(sheet: Sheet) -> dict[str, int]:
    headings = [*map(_heading, sheet.header)]
    for name in (*_REQUIRED, *_OPTIONAL):
        if headings.count(name) > 1:
            raise InputError(f"{sheet.where}: there are two columns named '{name}'")
        if name in _REQUIRED and name not in headings:
            found = listing(filter(None, map(text, sheet.header)))
            raise InputError(f"{sheet.where}: there is no column named '{name}' among {found}")
    return {name: headings.index(name) for name in (*_REQUIRED, *_OPTIONAL) if name in headings}


def _garbled(rows: dict[int, dict[str, str]], sheet: Sheet) -> list[str]:
    """Western text has an accent here and there. A run of them means another code page."""
    return [
        f"row {row}: '{cell}' looks garbled; name the code page with {ENCODING_OPTION}"
        for row, cells in rows.items()
        for cell in cells.values()
        if sheet.guessed_encoding and re.search(r"[^\x00-\x7f]{3}", cell)
    ]


def _faults(rows: dict[int, dict[str, str]]) -> list[str]:
    faults, first = [], {INDEX: 0}
    for row, cells in rows.items():
        faults += [f"row {row}: the cell '{x}' is empty" for x in _REQUIRED if not cells[x]]
        name = cells.get("name", "")
        if _UNSAFE.search(name) or name.lower() == INDEX or len(name.encode()) > _LONGEST_NAME:
            faults.append(f"row {row}: '{name}' cannot be the name of a folder")
        elif name and first.setdefault(name.lower(), row) != row:
            faults.append(f"row {row}: the name '{name}' is taken by row {first[name.lower()]}")
    return faults


def _located(cell: str, folder: Path) -> Path:
    """A manifest written on Windows serves elsewhere too."""
    cell = os.path.expanduser(cell.strip('"'))
    return folder / (cell if os.path.exists(folder / cell) else cell.replace("\\", "/"))


def _meter_files(cell: str, folder: Path) -> tuple[Path, ...]:
    """Several are separated by semicolons, unless a file has that very name."""
    parts = [cell] if os.path.exists(_located(cell, folder)) else cell.split(";")
    return tuple(_located(part.strip(), folder) for part in parts if part.strip())


def _names(given: list[str], feeders: list[Path]) -> list[str]:
    """A feeder with no name takes its file's, or its folder's where all are called Master."""
    homes = Counter(feeder.stem.lower() for feeder in set(feeders))
    taken, names = {INDEX, *map(str.lower, given)}, []
    for name, feeder in zip(given, feeders, strict=True):
        if not name:
            is_shared = homes[feeder.stem.lower()] > 1 or feeder.stem.lower() == "master"
            stem = feeder.absolute().parent.name if is_shared else feeder.stem
            name = stem = _UNSAFE.sub("_", stem[:60]) or "feeder"
            number = 1
            while name.lower() in taken:
                number += 1
                name = f"{stem}-{number}"
            taken.add(name.lower())
        names.append(name)
    return names
