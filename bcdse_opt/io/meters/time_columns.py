"""Which columns hold the times, told by their content where their headings do not say."""

import re
from collections.abc import Sequence

from bcdse_opt.errors import InputError, listing
from bcdse_opt.io.meters.spellings import BLANK
from bcdse_opt.io.sheets import dates
from bcdse_opt.io.sheets.cells import folded, text
from bcdse_opt.io.sheets.sheet import Record

SAMPLE_ROWS = 50
_START = re.compile(r"start|begin|\bfrom\b|^hb$")
_END = re.compile(r"(?<![a-z])end|end(ing|time|date)?\b|\bto\b|until|stop|^he$")
_HOUR = re.compile(r"^(hour|hr|he|hb)\b|^hour(end|begin)")
_TIME = re.compile(r"time|stamp|(interval|period) ?(start|end)")  # of Unix times and the like
# Dates that tell of the meter or of the export, and not of the reading.
_OTHER = re.compile(r"instal|calibr|commission|creat|updat|modif|export|insert|expir|verif|upload")


def stamped_by(heading: object) -> str:
    """Whether a heading such as `Interval End` marks the start or the end of an interval."""
    words = _words(heading)
    return "start" if _START.search(words) else "end" if _END.search(words) else ""


def time_columns(
    header: Record, sample: Sequence[Record], named: dict[str, int], free: Sequence[int], where: str
) -> dict[str, int]:
    """The columns `time`, `date` (if the times lack theirs) and `until` (an interval's end).

    `named` are those that their headings give, and `free` the columns with no other meaning.
    """
    free = [k for k in free if not _OTHER.search(_words(header[k]))]
    sort = {k: _content(header[k], sample, k) for k in (*free, *named.values())}
    found = dict(named)
    dated, clocks = ([k for k in free if sort[k] == wanted] for wanted in ("date", "clock"))
    if "time" not in found:
        # A column of dates, named or not, may have its times of day in another.
        timed = [k for k in dated if any(":" in _cell(r, k).replace("00:00", "") for r in sample)]
        choice = timed or clocks or ([] if "date" in found else dated)
        counts = [] if found else [k for k in free if sort[k] == "count"]
        if choice := choice or counts:
            found |= _chosen(header, choice, where)
    if "time" in found and "date" not in found and sort[found["time"]] != "date" and dated:
        is_clock = sort[found["time"]] == "clock"
        found |= {"date": _chosen(header, dated, where)["time"]} if is_clock else {}
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")
    return found


def _chosen(header: Record, columns: list[int], where: str) -> dict[str, int]:
    by_end = {stamped_by(header[k]): k for k in columns}
    if len(columns) == 1:
        return {"time": columns[0]}
    if len(columns) == 2 and by_end.keys() == {"start", "end"}:
        return {"time": by_end["start"], "until": by_end["end"]}
    if len(in_utc := [k for k in columns if "utc" in _words(header[k])]) == 1:
        return {"time": in_utc[0]}
    names = listing(f"'{text(header[k])}'" for k in columns)
    raise InputError(f"{where}: the columns {names} all hold times; name the readings' own 'time'")


def _content(heading: object, sample: Sequence[Record], k: int) -> str:
    cells = {cell for record in sample if folded(cell := _cell(record, k)) not in BLANK}
    for sort, fits in (
        ("date", dates.looks_dated),
        ("clock", lambda cell: ":" in cell and dates.clock(cell) is not None),
        ("clock", lambda cell: _HOUR.search(_words(heading)) and cell.isdigit() and int(cell) < 25),
        ("count", lambda cell: _TIME.search(_words(heading)) and re.match(r"\d{5}", cell)),
    ):
        if 2 * sum(map(bool, map(fits, cells))) > len(cells):
            return sort
    return ""


def _cell(record: Record, k: int) -> str:
    return text(record[k]) if k < len(record) else ""


def _words(heading: object) -> str:
    return re.sub(r"[\W_]+", " ", folded(text(heading))).strip()
