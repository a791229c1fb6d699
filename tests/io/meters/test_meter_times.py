"""Dates, zones, changes of the clock, and times that are only labels."""

import pandas as pd
import pytest

from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.any_format import load_table, read_measurements


def series(times, element="a"):
    values = range(len(times))
    return pd.DataFrame({"time": times, "kind": "p", "element": element, "value": values})


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-01-15T13:45:00",
        "2026-01-15 13:45",
        "2026-01-15 13.45",
        "2026/1/15 13:45:00.000",
        "20260115T134500",
        "15.01.2026 13:45",
        "15/01/2026, 13:45",
        "15-01-26 13:45",
        "1/15/2026 1:45 PM",
        "1/15/2026 1:45:00 p.m.",
        "15-Jan-26 13:45:00",
        "January 15, 2026 1:45 pm",
        "Thu, 15 Jan 2026 13:45:00",
        "2026年1月15日 13:45",
    ],
)
def test_spellings_of_a_date(spelling):
    assert load_table(series([spelling])).times == ("2026-01-15T13:45:00",)


@pytest.mark.parametrize(
    ("zone", "offset"),
    [
        ("Z", "+00:00"),
        (" UTC", "+00:00"),
        ("+0530", "+05:30"),
        (" -05:00", "-05:00"),
        (" GMT+1", "+01:00"),
        (" EST", "-05:00"),
        (" America/Chicago", "-06:00"),
    ],
)
def test_spellings_of_a_zone(zone, offset):
    for date in ("2026-01-15 13:45:00", "1/15/2026 1:45 PM", "15 Jan 2026 13:45"):
        if zone != "Z" or not date.endswith("M"):
            assert load_table(series([date + zone])).times == ("2026-01-15T13:45:00" + offset,)


@pytest.mark.parametrize(
    ("given", "times"),
    [
        (["10", "2", "1"], (1, 2, 10)),
        ([10.0, 2.0], (2, 10)),
        (["0,5", "0,25"], (0.25, 0.5)),
        (["t10", "t2"], ("t2", "t10")),
        (["10:00", "9:30"], ("9:30", "10:00")),
        (["peak", "night", "may"], ("peak", "night", "may")),
        (["2026-01-15 24:00", "2026-01-15"], ("2026-01-15T00:00:00", "2026-01-16T00:00:00")),
        (["", ""], ()),
    ],
)
def test_order_of_time(given, times):
    assert load_table(series(given)).times == times
    assert load_table(read_measurements(series(given))).times == times


def test_day_or_month_first():
    frame = series(["01/02/2026"])
    with pytest.raises(InputError, match=r"--day-first or --month-first.*day_first="):
        load_table(frame)
    assert load_table(frame, day_first=True).times == ("2026-02-01T00:00:00",)
    assert load_table(frame, day_first=False).times == ("2026-01-02T00:00:00",)
    assert load_table(series(["01/02/2026", "01/13/2026"])).times[0] == "2026-01-02T00:00:00"


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("", "time is missing"),
        ("2026-02-30", "cannot read"),
        ("Total", "cannot read"),
        ("2026-01-15 13:45 IST", "cannot read"),
        ("2026-01-15 13:45", "no time zone.*--timezone"),
    ],
)
def test_bad_times(second, cause):
    with pytest.raises(InputError, match=f"row 1: .*{cause}"):
        load_table(series(["2026-01-15T00:00Z", second]))


def test_one_instant_in_two_zones_is_one_snapshot():
    table = load_table(series(["2026-01-15T01:00+01:00", "2026-01-15T00:00Z"], ["a", "b"]))
    assert table.snapshot.tolist() == [0, 0]


@pytest.mark.parametrize("step", ["30min", "h"])
@pytest.mark.parametrize("order", ["by time", "by meter", "newest first"])
def test_the_clocks_go_back(step, order):
    true = pd.date_range("2026-10-25 01:00", periods=6, freq=step, tz="Europe/Berlin")
    local = true.strftime("%d.%m.%Y %H:%M")
    frame = pd.concat([series(local, "a"), series(local, "b")])
    if order != "by meter":
        frame = frame.sort_values("value", ascending=order == "by time")
    with pytest.raises(InputError, match="--timezone"):
        load_table(frame)
    table = load_table(frame, timezone="Europe/Berlin")
    assert table.times == tuple(time.isoformat() for time in true)
    assert (table.snapshot == table.value).all()
    assert load_table(series(true)).times == table.times
    assert load_table(series(true.strftime("%d.%m.%Y %H:%M %Z"))).times == table.times


@pytest.mark.parametrize(
    ("time", "cause"), [("2026-03-29 02:30", "clocks skip"), ("2026-10-25 02:30", "comes twice")]
)
def test_local_times_that_name_no_single_instant(time, cause):
    with pytest.raises(InputError, match=cause):
        load_table(series([time]), timezone="Europe/Berlin")


def test_doubtful_spellings_are_warned_of():
    assert "spreadsheet's dates" in load_table(series([46027.5])).notes[0]
    assert "read as 2005-01-26" in load_table(series(["26/01/05"])).notes[0]
