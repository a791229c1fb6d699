"""Columns of raw cells, whether from a file or a DataFrame, and their distinct texts."""

import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bcdse_opt.arrays import Bools, Ints

Cells = NDArray[Any]
Item = TypeVar("Item", bound=Hashable)
# White space, and the invisible marks that come with text pasted from elsewhere.
_PADDING = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff\x1a\0"
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


@dataclass(frozen=True)
class Chunk:
    """Some rows of a long table: their numbers in the source, and their cells by column."""

    row: Ints
    columns: dict[str, Cells]

    def take(self, keep: Ints | Bools) -> "Chunk":
        return Chunk(self.row[keep], {name: cells[keep] for name, cells in self.columns.items()})


class Catalogue(Generic[Item]):
    """Numbers distinct items in order of appearance, across the chunks of a table."""

    def __init__(self) -> None:
        self.index: dict[Item, int] = {}

    def codes(self, items: Sequence[Item]) -> NDArray[np.int32]:
        index = self.index
        return np.array([index.setdefault(item, len(index)) for item in items], np.int32)


def text(cell: object) -> str:
    """A cell as stripped text. A spreadsheet's 7.0 is "7", and an absent cell is empty."""
    if isinstance(cell, str):
        cell = cell.strip(_PADDING)
        if not cell.isascii():  # names that look the same must be the same
            cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
        # ="007" is how an export keeps a spreadsheet from making a number of a name.
        return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return str(cell)


def folded(word: str) -> str:
    """A keyword or number in lower case, with full-width characters as plain ones."""
    return word.lower() if word.isascii() else word.translate(_NARROW).lower()


def texts(cells: Cells) -> list[str]:
    """`text` of every cell, with no Python loop when all are clean strings already."""
    items = cells.tolist()
    try:
        joined = "".join(items)
    except TypeError:
        return list(map(text, items))
    if joined.isascii() and not any(mark in joined for mark in '\x1a\0"'):
        return list(map(str.strip, items))
    return list(map(text, items))


def distinct(cells: Cells) -> tuple[NDArray[np.intp], list[str]]:
    """Each cell's index into a list of texts, so that string work is done once for each."""
    try:
        codes, values = pd.factorize(cells, size_hint=min(len(cells), 4096))
    except TypeError:  # a list or the like in a cell
        codes, values = pd.factorize(np.array(texts(cells), object))
    words = texts(values)
    if codes.min(initial=0) < 0:
        codes[codes < 0] = len(words)
        words.append("")
    return codes, words
