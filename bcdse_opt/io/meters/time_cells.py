"""The time cells of a table as it is read: the time, and perhaps its date and its end apart."""

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.arrays import Floats
from bcdse_opt.io.meters.logs import numbered
from bcdse_opt.io.sheets import dates
from bcdse_opt.io.sheets.cells import Catalogue, Chunk, distinct
from bcdse_opt.io.sheets.limits import check_limit

_COLUMNS = ("time", "date", "until")


class TimeCells:
    """Each column is numbered alone, so that a date and a time are joined only once."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._words: dict[str, Catalogue[str]] = {name: Catalogue() for name in _COLUMNS}
        self._codes: dict[str, list[NDArray[np.int32]]] = {}

    def __bool__(self) -> bool:
        return "time" in self._codes

    def add(self, chunk: Chunk) -> None:
        for name in _COLUMNS if "time" in chunk.columns else ():
            if name in chunk.columns:
                codes, words = distinct(chunk.columns[name])
                self._codes.setdefault(name, []).append(self._words[name].codes(words)[codes])
                check_limit(self._source, "snapshots", len(self._words[name].index))

    def finish(self, day_first: bool | None) -> tuple[list[str], NDArray[np.int32], Floats | None]:
        """The distinct times, each reading's index into them, and the seconds to its end."""
        codes = {name: np.concatenate(parts) for name, parts in self._codes.items()}
        self._codes.clear()
        words = {name: list(self._words[name].index) for name in codes}
        if len(codes) == 1:
            return words["time"], codes["time"], None
        code = numbered(*codes.values())
        check_limit(self._source, "snapshots", code.max(initial=0))
        row = np.zeros(code.max(initial=-1) + 1, int)
        row[code] = np.arange(len(code))
        cells = {name: [words[name][k] for k in codes[name][row].tolist()] for name in codes}
        times, seconds = cells["time"], None
        if "until" in cells:
            order = dates.day_comes_first(times) if day_first is None else day_first
            pairs = zip(times, cells["until"], strict=True)
            seconds = np.array([_length(*pair, bool(order)) for pair in pairs])[code]
        if "date" in cells:
            times = list(map(dates.with_date, cells["date"], times))
        joined: Catalogue[str] = Catalogue()
        code = joined.codes(times)[code]
        return list(joined.index), code, seconds


def _length(start: str, end: str, day_first: bool) -> float:
    """Seconds, or 0 if they cannot be told. An interval may be written as 00:00 to 00:14."""
    first, last = dates.clock(start), dates.clock(end)
    if first is not None and last is not None:
        seconds = (last - first).total_seconds() % 86400
    else:
        since, until = (dates.read_date(word, day_first, None) for word in (start, end))
        if since is None or until is None or (since.tzinfo is None) != (until.tzinfo is None):
            return 0.0
        seconds = max((until - since).total_seconds(), 0.0)
    return next((seconds + k for k in (1, 60) if seconds and (seconds + k) % 300 == 0), seconds)
