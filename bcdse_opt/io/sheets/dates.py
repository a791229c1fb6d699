"""Dates as people write them. The order of day and month is never guessed."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dateutil import parser

ORDER_OPTION = "--day-first or --month-first (in Python, day_first=True or False)"
ZONE_OPTION = "--timezone NAME (in Python, timezone='Europe/Berlin' or the like)"

# Hours east of Greenwich. Abbreviations with several common meanings, such as IST, are left out.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "JST": 9, "KST": 9, "HST": -10}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AKST": -9, "AKDT": -8, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
_ENDS_IN_ZONE = re.compile(
    rf"(.*\d:\d\d(?:[.,]\d+)?(?:\s*[AP]M\b)?)\s*\(?({_OFFSET.pattern}|(?![AP]M\b)[A-Z][\w/+-]*)\)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)[,T ]*(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)(?!\d)日?[,T_ ]*(.*)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T_ ](\d.*)")
_CLOCK = re.compile(r"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\.?)?")
_MONTH = re.compile("JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC", re.IGNORECASE)


def find_zone(name: str) -> tzinfo | None:
    """The zone called Europe/Berlin, CET, UTC+1 or -05:00, if there is one."""
    if match := _OFFSET.fullmatch(name):
        shift = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-shift if match[1] == "-" else shift) if shift.days == 0 else None
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    for spelling in (name, name.title()):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(spelling)
    return None


def local_zone(name: str) -> tzinfo | None:
    """The zone that an option or a heading names. There, CET includes its summer time."""
    if not name:
        return None
    if not _OFFSET.fullmatch(name):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    return find_zone(name.strip())


def looks_dated(word: str) -> bool:
    """Whether text is meant as a date, though it may be an impossible one."""
    numeric = any(form.match(word) for form in (_YEAR_FIRST, _YEAR_LAST, _COMPACT))
    return numeric or (bool(_MONTH.search(word)) and read_date(word, True, None) is not None)


def day_comes_first(words: Sequence[str]) -> bool | str:
    """What the dates show of their order; or, if they leave it open, one that is in doubt."""
    dates = [(int(m[1]), int(m[3]), m[2], m[0]) for m in map(_YEAR_LAST.match, words) if m]
    days_first = sum(first > 12 >= second for first, second, _, _ in dates)
    months_first = sum(second > 12 >= first for first, second, _, _ in dates)
    if days_first or months_first:
        return days_first >= months_first
    # Dots are written only where the day comes first.
    return next((word for a, b, mark, word in dates if a != b and mark != "."), True)


def has_short_year(word: str) -> bool:
    """Whether a date is like 26/01/05, whose year is taken to come last."""
    match = _YEAR_LAST.match(word)
    return match is not None and len(match[4]) == 2


def clock(word: str) -> timedelta | None:
    """The time of day, which may be 24:00."""
    match = _CLOCK.fullmatch(word.upper())
    if not match:
        return None
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (match[4] and hour > 12):
        return None
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "P")
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
    return since_midnight if since_midnight <= timedelta(days=1) else None


def read_date(word: str, day_first: bool, zone: tzinfo | None) -> datetime | None:
    """The moment that text names, with a zone if it has one. `zone` explains abbreviations."""
    if word[4:5] == "-" and word[13:14] in ("", ":"):
        with suppress(ValueError):
            return datetime.fromisoformat(word)
    match = _ENDS_IN_ZONE.fullmatch(word)
    moment = _local(match[1] if match else word, day_first)
    if moment is None or not match:
        return moment
    for fold in (0, 1) if zone else ():
        if (local := moment.replace(tzinfo=zone, fold=fold)).tzname() == match[2].upper():
            return local
    named = find_zone(match[2])
    return moment.replace(tzinfo=named) if named else None


def _local(word: str, day_first: bool) -> datetime | None:
    if match := _YEAR_FIRST.fullmatch(word) or _COMPACT.fullmatch(word):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(word):
        first, _, second, year, rest = match.groups()
        day, month = (first, second) if day_first else (second, first)
        if len(year) == 2:
            year = ("20" if int(year) < 69 else "19") + year
    else:
        return _with_month_name(word)
    with suppress(ValueError, OverflowError):
        if (since_midnight := clock(rest or "0:00")) is not None:
            return datetime(int(year), int(month), int(day)) + since_midnight
        return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{rest.upper()}")
    return None


def _with_month_name(word: str) -> datetime | None:
    """05-Jan-26 and the like. Two defaults expose a date that lacks its day or year."""
    if len(word) > 80:
        return None
    if (midnight := re.sub(r"(?<![\d:])24:00(?=(:00)?(?![\d:]))", "00:00", word)) != word:
        day = _with_month_name(midnight)
        return day + timedelta(days=1) if day and day.year < 9999 else None
    word = re.sub(r"(?i)(?:GMT|UTC)\s*(?=[-+]\d)", "", word)  # dateutil takes GMT+2 for UTC-2
    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        one, other = (
            parser.parse(word, default=default, dayfirst=True, tzinfos=_abbreviation)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        return one if one == other and _MONTH.search(word) else None
    return None


def _abbreviation(name: str | None, seconds: int | None) -> tzinfo | None:
    return find_zone(name or "") if seconds is None else timezone(timedelta(seconds=seconds))


def with_date(date: str, time: str) -> str:
    """One text for separate date and time cells, unless the time already has its date."""
    if looks_dated(time):
        return time
    if time.isdigit() and len(time) < 3:  # a column of hours
        time += ":00"
    if re.fullmatch(r"[45]\d{4}", date):  # a spreadsheet's count of days
        date = f"{datetime(1899, 12, 30) + timedelta(int(date)):%Y-%m-%d}"
    elif re.fullmatch(r"(19|20)\d{6}", date):
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    return f"{re.sub(r'[T ]0?0:00(:00)?$', '', date)} {time}" if date and time else ""
