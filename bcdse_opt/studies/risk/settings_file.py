"""Reading a table of settings: a CSV file, a workbook or a DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from math import isfinite
from pathlib import Path

import pandas as pd

from bcdse_opt.errors import InputError, nearest
from bcdse_opt.hints import FilePath
from bcdse_opt.io.meters.files import open_sheet
from bcdse_opt.io.sheets.cells import text
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.sheet import Record, grids
from bcdse_opt.studies.risk.settings import COLUMNS, Law, Settings

REMARKS = ("note", "remark", "comment")  # columns that are passed over
Rows = dict[int, dict[str, str]]  # by row number and column, without the empty cells


def read_settings(source: FilePath | pd.DataFrame, columns_of: Mapping[str, set[str]]) -> Settings:
    """`columns_of` gives the columns that apply to each element which can be set."""
    place, rows = _rows(source)
    if not rows:
        raise InputError(f"{place}: it lists no settings")
    seen: set[str] = set()
    set_volts, closed, laws = {}, {}, {}
    for number, cells in _with_points(rows).items():
        try:
            name = _element(cells.pop("element", ""), columns_of)
            if name in seen:
                raise InputError(f"{name} is set twice")
            seen.add(name)
            if not cells or set(cells) - columns_of[name]:
                raise InputError(f"{name} takes {', '.join(sorted(columns_of[name]))}")
            if "set_volts" in cells:
                set_volts[name] = _number("set_volts", cells["set_volts"])
            elif "closed" in cells:
                closed[name] = _state(cells["closed"])
            else:
                curve = _curve(cells.pop("curve", ""))
                laws[name] = Law(**{k: _number(k, x) for k, x in cells.items()}, curve=curve)
        except InputError as error:
            raise InputError(f"{place}, row {number}: {error}") from None
    return Settings(set_volts, closed, laws)


def _rows(source: FilePath | pd.DataFrame) -> tuple[str, Rows]:
    if isinstance(source, pd.DataFrame):
        place, header = "settings", _headings(list(source.columns))
        records = dict(enumerate(source.astype(object).where(source.notna(), "").to_numpy(), 1))
    else:
        sheet = open_sheet(
            Path(source).expanduser(), lambda r: "element" in _headings(r), None, None
        )
        place, header, faults = sheet.source, _headings(sheet.header), Faults(sheet.source)
        key = header.index("element") if "element" in header else 0
        records = {
            int(n): x for part in grids(sheet, key, faults) for n, x in zip(*part, strict=True)
        }
        faults.raise_faults()
    header = ["" if column.rstrip("s") in REMARKS else column for column in header]
    if "element" not in header:
        raise InputError(f"{place}: there is no column 'element'")
    for column in filter(None, header):
        if column not in COLUMNS:
            raise InputError(f"{place}: unknown column '{column}'{nearest(column, COLUMNS)}")
        if header.count(column) > 1:
            raise InputError(f"{place}: there are two columns named '{column}'")
    rows = {
        number: {k: text(x).lower() for k, x in zip(header, cells, strict=True) if k and text(x)}
        for number, cells in records.items()
    }
    return place, {n: x for n, x in rows.items() if x and not x.get("element", "").startswith("#")}


def _headings(record: Record) -> list[str]:
    return ["_".join(text(cell).lower().replace("-", " ").split()) for cell in record]


def _with_points(rows: Rows) -> Rows:
    """A comma is the decimal mark only where no number has a point. Curves are text, and apart."""
    for columns in (COLUMNS[1:-1], COLUMNS[-1:]):
        filled = [(cells, k) for cells in rows.values() for k in columns if k in cells]
        if not any("." in cells[k] for cells, k in filled):
            for cells, k in filled:
                cells[k] = cells[k].replace(",", ".")
    return rows


def _element(name: str, known: Mapping[str, object]) -> str:
    matches = [name] if name in known else [k for k in known if k.partition(".")[2] == name]
    if len(matches) > 1:
        raise InputError(f"'{name}' may be {' or '.join(matches)}")
    if not matches:
        raise InputError(
            f"no regulator with a relay, bank or generator in service is named '{name}'"
            + nearest(name, known)
        )
    return matches[0]


def _number(column: str, cell: str) -> float:
    try:
        if isfinite(value := float(cell.replace("−", "-"))):
            return value
    except ValueError:
        pass
    raise InputError(f"{column} is '{cell}', which is not a number")


def _state(cell: str) -> bool:
    value = {"true": 1.0, "false": 0.0}.get(cell)
    if (value := _number("closed", cell) if value is None else value) not in (0, 1):
        raise InputError(f"closed is '{cell}': give 1 or 0")
    return bool(value)


def _curve(cell: str) -> tuple[tuple[float, float], ...]:
    pairs = [point.partition(":") for point in cell.split()]
    if any(not q for _, _, q in pairs):
        raise InputError(f"curve is '{cell}': give points V:Q, as in '1.02:0 1.05:-0.3'")
    points = tuple((_number("a curve's V", v), _number("a curve's Q", q)) for v, _, q in pairs)
    if any(w <= v for (v, _), (w, _) in pairwise(points)):
        raise InputError(f"curve is '{cell}': its voltages must rise")
    return points
