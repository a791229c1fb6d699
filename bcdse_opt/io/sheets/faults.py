"""Faults and warnings gathered over a whole table, so that one message reports them all."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.arrays import Ints, Labels
from bcdse_opt.errors import InputError, listing

_MOST_KEPT = 10_000  # faults worded; the rest are only counted
_MOST_SINGLY = 30  # beyond this, rows with the same cause share a line
_MOST_LINES = 200


class Faults:
    """What is wrong or doubtful in one table, by row."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._faults: list[tuple[int, str]] = []
        self._unworded = 0
        self._warned_rows: dict[str, list[int]] = {}
        self._warned_count: Counter[str] = Counter()

    def refuse(
        self,
        bad: NDArray[np.bool_],
        rows: Ints,
        cause: str,
        *cells: NDArray[np.generic],
        ids: Labels | None = None,
    ) -> None:
        """Record a fault wherever `bad` holds. That row of `cells` fills the braces of `cause`.

        `ids` name the meters, since a row of a wide export holds many.
        """
        found = np.flatnonzero(bad)
        kept = found[: _MOST_KEPT - len(self._faults)]
        self._unworded += len(found) - len(kept)
        for k in kept:
            worded = cause.format(*(_shown(column[k]) for column in cells))
            if ids is not None and isinstance(ids[k], str) and ids[k]:
                worded += f" (meter '{_shown(ids[k])}')"
            self._faults.append((int(rows[k]), worded))

    def warn(self, doubtful: NDArray[np.bool_], rows: Ints, cause: str) -> None:
        """Record a warning about the rows where `doubtful` holds."""
        if doubtful.any():
            found = np.unique(rows[doubtful])
            self._warned_count[cause] += len(found)
            first = self._warned_rows.setdefault(cause, [])
            first += found[: 8 - len(first)].tolist()

    def note(self, cause: str) -> None:
        """Record a warning about the table as a whole."""
        self._warned_rows.setdefault(cause, [])

    def notes(self) -> tuple[str, ...]:
        """The warnings, one for each cause."""
        notes = []
        for cause, rows in self._warned_rows.items():
            more = self._warned_count[cause] - len(rows)
            where = f", {_rows(rows)}" if rows else ""
            notes.append(f"{self.source}{where}{f' and {more} more' if more else ''}: {cause}")
        return tuple(notes)

    def raise_faults(self) -> None:
        """Raise one error for every fault so far, if there is any."""
        faults = sorted(dict.fromkeys(self._faults), key=lambda fault: fault[0])
        if not faults:
            return
        groups = [(cause, [row]) for row, cause in faults]
        if len(faults) > _MOST_SINGLY:
            by_cause: dict[str, list[int]] = {}
            for row, cause in faults:
                by_cause.setdefault(cause, []).append(row)
            groups = list(by_cause.items())
        lines = [f"{self.source}, {_rows(rows)}: {cause}" for cause, rows in groups[:_MOST_LINES]]
        if more := self._unworded + sum(len(rows) for _, rows in groups[_MOST_LINES:]):
            lines.append(f"{self.source}: and {more:,} more faults")
        raise InputError("\n".join(lines))


def _rows(rows: list[int]) -> str:
    return f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows, most=100)}"


def _shown(cell: object) -> str:
    text = f"{cell:.10g}" if isinstance(cell, float) else " ".join(str(cell).split())
    return text if len(text) <= 120 else text[:117] + "..."
