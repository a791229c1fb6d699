"""Where a meter table has its values: in one column, in one for each interval of a day, or in one
for each of a meter's channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.channels import channel_of
from bcdse_opt.io.meters.headers import column_of, heading_defaults, locate_columns, note_ignored
from bcdse_opt.io.meters.time_columns import stamped_by, time_columns
from bcdse_opt.io.sheets import dates
from bcdse_opt.io.sheets.cells import Cells, Chunk, distinct, folded, text
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.io.sheets.sheet import HeaderScore, Record

_NUMBERED = re.compile(
    r"(?:(k?wh|k?varh)|he|h|hr|hour|i|int|interval|v|value|p|t)?[ _#-]*(\d{1,4})"
)
_CLOCK = re.compile(r"(?:(k?wh|k?varh)[ _]*)?(\d\d?:\d\d[^-–]*?)(?:\s*[-–]\s*\d\d?:\d\d.*)?")


@dataclass(frozen=True)
class Layout:
    columns: dict[str, int]  # those that serve every value of a row
    values: list[int] = field(default_factory=list)  # where there is no column `value`
    of_value: dict[str, Cells] = field(default_factory=dict)  # what their headings say
    defaults: dict[str, str] = field(default_factory=dict)  # for cells that are empty
    zone: str = ""

    def chunk(self, rows: Cells, cells: dict[int, Cells]) -> Chunk:
        """One reading a row, from the cells of some rows by column."""
        chunk = Chunk(rows, {name: cells[k] for name, k in self.columns.items()})
        for name, default in self.defaults.items():
            chunk = with_default(chunk, name, default)
        if not self.values:
            return chunk
        chunk = chunk.take(np.repeat(np.arange(len(rows)), len(self.values)))
        columns = chunk.columns | {k: np.tile(v, len(rows)) for k, v in self.of_value.items()}
        columns["value"] = np.stack([cells[k] for k in self.values], axis=1).ravel()
        if "time" in self.of_value:  # a day on which the clocks go forward has unused columns
            return Chunk(chunk.row, columns).take(columns["value"] != "")
        return Chunk(chunk.row, columns)

    @property
    def used(self) -> list[int]:
        return [*self.columns.values(), *self.values]


def with_default(chunk: Chunk, name: str, default: str) -> Chunk:
    """The chunk, with what a heading says wherever a row leaves that column empty."""
    if name not in chunk.columns:
        return Chunk(chunk.row, chunk.columns | {name: np.full(len(chunk.row), default, object)})
    codes, words = distinct(chunk.columns[name])
    cells = np.array([word or default for word in words], object)[codes]
    return Chunk(chunk.row, chunk.columns | {name: cells})


def header_score(required: Sequence[str]) -> HeaderScore:
    """Scores a record by its share of the required headings, or of what may stand in for them."""

    def score(record: Record) -> float:
        names = {name for name in map(column_of, record) if name}
        if names and "value" in required and "value" not in names:
            names |= _implied_by_headings(record)
        return len(_with_stand_ins(names).intersection(required)) / len(required)

    return score


def _with_stand_ins(names: set[str]) -> set[str]:
    kind = {"kind"} if names & {"unit", "channel"} else set()
    return names | kind | ({"id", "element"} if "meter" in names else set())


def _implied_by_headings(header: Record) -> set[str]:
    free = [k for k, cell in enumerate(header) if not column_of(cell)]
    if intervals := _interval_columns(header, free):
        return {"value", "kind"} if any(unit for _, unit in intervals.values()) else {"value"}
    return {"value", "kind"} if _channel_columns(header, free) else set()


def find_layout(
    header: Record, sample: Sequence[Record], required: Sequence[str], where: str, faults: Faults
) -> Layout:
    """What each column of a table is. Those that are nothing are named in a warning."""
    wide = "value" in required and "value" not in map(column_of, header)
    implied = _implied_by_headings(header) if wide else set()
    present = _with_stand_ins({name for name in map(column_of, header) if name}) | implied
    columns = locate_columns(header, required, present, where)
    if "meter" in columns and (wanted := "id" if "id" in required else "element") not in columns:
        columns[wanted] = columns["meter"]
    else:
        columns.pop("meter", None)
    free = [k for k, cell in enumerate(header) if not column_of(cell)]
    values, of_value = _value_columns(header, free, where) if implied else ([], {})
    named: dict[str, int] = {
        name: columns.pop(name) for name in ("time", "date") if name in columns
    }
    if "value" in required:
        named = time_columns(header, sample, named, sorted(set(free) - set(values)), where)
    columns |= named if "time" in named or not named else {"time": named["date"]}
    unit, zone = heading_defaults(header, columns, where)
    defaults = {"unit": unit, "stamped": stamped_by(header[columns["time"]]) if named else ""}
    if "time" in of_value:
        if not named:
            raise InputError(f"{where}: a column for each interval needs a column 'date' too")
        columns["date"] = columns.pop("time")
    elif values and "id" in columns:
        columns["meter"] = columns["id"]  # which says that an id may have several channels
    layout = Layout(columns, values, of_value, {k: v for k, v in defaults.items() if v}, zone)
    note_ignored(header, layout.used, columns, faults)
    return layout


def _value_columns(
    header: Record, free: list[int], where: str
) -> tuple[list[int], dict[str, Cells]]:
    intervals = _interval_columns(header, free)
    if not intervals:
        channels = _channel_columns(header, free)
        words = np.array(list(channels.values()), object)
        return list(channels), {"kind": words, "by_channel": words}
    marks = [mark for mark, _ in intervals.values()]
    ends, step, stamped = _interval_ends(marks, [text(header[k]) for k in intervals], where)
    said = {
        "time": [f"{end // 3600:02}:{end // 60 % 60:02}" for end in ends],
        "interval": [f"{step}s"] * len(ends),
        "stamped": [stamped] * len(ends),
        "by_day": [""] * len(ends),
    }
    if any(units := [unit for _, unit in intervals.values()]):
        said["unit"] = units
    return list(intervals), {name: np.array(cells, object) for name, cells in said.items()}


def _channel_columns(header: Record, free: list[int]) -> dict[int, str]:
    found = {k: folded(text(header[k])) for k in free}
    channels = {k: channel_of(word) for k, word in found.items()}
    return {k: found[k] for k, x in channels.items() if x and (x.kind or x.energy)}


def _interval_columns(header: Record, free: list[int]) -> dict[int, tuple[timedelta | int, str]]:
    """The columns headed by a time of day or else by a number, with any unit before that."""
    clocks: dict[int, tuple[timedelta | int, str]] = {}
    numbers = clocks.copy()
    for k in free:
        word = folded(text(header[k]))
        if (match := _CLOCK.fullmatch(word)) and (clock := dates.clock(match[2])) is not None:
            clocks[k] = clock, match[1] or ""
        elif match := _NUMBERED.fullmatch(word):
            numbers[k] = int(match[2]), match[1] or ""
    return clocks if len(clocks) > 1 else numbers if len(numbers) >= 12 else {}


def _interval_ends(
    marks: list[timedelta | int], headings: list[str], where: str
) -> tuple[list[int], int, str]:
    """Each column's stamp in seconds of the day, the intervals' length, and which end is meant."""
    if isinstance(marks[0], int):
        if 1440 % len(marks) or marks not in [[*range(k, k + len(marks))] for k in (0, 1)]:
            raise InputError(
                f"{where}: the {len(marks)} columns from '{headings[0]}' to '{headings[-1]}' do "
                "not count the intervals of a day; head them with times such as 00:15"
            )
        step = 86400 // len(marks)
        return [step * (marks[0] + k) for k in range(len(marks))], step, ("start", "end")[marks[0]]
    seconds = [int(mark.total_seconds()) for mark in marks if isinstance(mark, timedelta)]
    if seconds[0] < seconds[-2] and 86400 not in seconds:
        seconds[-1] = seconds[-1] or 86400
    steps = np.diff(np.sort(seconds))
    if steps.min() == 0:
        twice = next(x for k, x in enumerate(headings) if seconds[k] in seconds[:k])
        raise InputError(f"{where}: there are two columns for the time '{twice}'")
    is_range = re.search(r"\d\s*(?:[ap]m)?\s*[-–]\s*\d", headings[0].lower())
    stamped = "start" if is_range or 0 in seconds else "end" if 86400 in seconds else ""
    return seconds, int(steps.min()), stamped
