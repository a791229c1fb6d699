"""A result table as CSV text, and back."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

# A spreadsheet runs a cell that begins so. One more apostrophe makes it text, and can be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_TEXT = ("time", "bus", "phase", "element", "id", "kind", "status", "origin", "note")
_ROWS_AT_ONCE = 50_000


def csv_header(frame: pd.DataFrame) -> bytes:
    return _encoded(",".join(map(_cell, frame.columns)) + "\n")


def csv_rows(frame: pd.DataFrame) -> bytes:
    """Ten significant digits. Several times faster than `to_csv`, which would outlast the solve."""
    if frame.empty:
        return b""
    columns = [_cells(column) for _, column in frame.items()]
    return _encoded("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as file:
        file.write(csv_header(frame))
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            file.write(csv_rows(frame.iloc[start : start + _ROWS_AT_ONCE]))


def read_csv(path: Path) -> pd.DataFrame:
    """Names stay text, be they `007`, `NA` or empty."""
    header = pd.read_csv(path, nrows=0).columns
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        if file.read() not in b"\r\n":
            raise ValueError("its last line has no end, so it may be cut short")
    frame = pd.read_csv(
        path,
        dtype=dict.fromkeys(_TEXT, str),
        keep_default_na=False,
        na_values={name: ["", "nan"] for name in header if name not in _TEXT},
        low_memory=False,
    )
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.start:
        raise ValueError("its rows have more cells than its header")
    for name, column in frame.items():
        if name in _TEXT:
            if escaped := {x: x[1:] for x in column.unique() if x[:1] == "'" and _FORMULA.match(x)}:
                frame[name] = column.replace(escaped)
        elif column.dtype.kind == "i" and name != "terminal":
            frame[name] = column.astype(float)
    return frame


def _cells(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        values = (column.to_numpy() + 0.0).tolist()  # no negative zero
        text = ("%r," if column.name == "time" else "%.10g,") * len(values) % tuple(values)
        # Scripts call float() on every tap position, so an unobservable one is spelt out.
        return (text if column.name == "position" else text.replace("nan", "")).split(",")[:-1]
    codes, words = pd.factorize(column)
    return np.array([*map(_cell, words), ""], object)[codes].tolist()


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return f"{value + 0.0:.10g}" if isinstance(value, float) else str(value)
    text = "'" + value if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")
