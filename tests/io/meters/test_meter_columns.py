"""Ratios, phase names, phasors, bad cells, and columns that are found by their content."""

import numpy as np
import pytest

import bcdse_opt as bo
from bcdse_opt.io.sheets.limits import MOST


def test_ratios_scale_the_kinds_that_they_bear_on(read):
    rows = [f"{kind},a,1,0.1,200:5,7200/120" for kind in ("v", "i", "p", "pf", "v_angle")]
    meters = read("\n".join(["kind,element,value,sigma,CT ratio,PT ratio", *rows]))
    assert meters.value.tolist() == [60, 40, 2400, 1, 1]
    assert meters.sigma.tolist() == pytest.approx(meters.value / 10)


def test_a_multiplier_may_stand_in_either_table_but_not_differ(read):
    tags = "tag,kind,element,scale\nA,p,a,-40\nB,p,b,\n"
    assert read("time,A,B\n1,2,3\n", tags=tags).value.tolist() == [-80, 3]
    export = "time,tag,value,multiplier\n1,A,2,{}\n1,B,3,10\n"
    assert read(export.format(""), tags=tags).value.tolist() == [-80, 30]
    with pytest.raises(bo.InputError, match=r"row 2: the multiplier is 5 here, but -40"):
        read(export.format(5), tags=tags)
    with pytest.raises(bo.InputError, match=r"tags\.csv, row 2: the multiplier must be"):
        read("time,A\n1,2\n", tags=tags.replace("-40", "0"))


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("B R Y YB B-R RYB", ["c", "a", "b", "bc", "ca", ""]),
        ("R S T ST R-N", ["a", "b", "c", "bc", "an"]),
        ("red blue", ["a", "c"]),
        ("X1 leg2 L1-L2 s12", ["a", "b", "ab", "ab"]),
    ],
)
def test_phase_names(read, given, meant):
    text = "kind,element,value,phase\n" + "".join(f"v,b,1,{x}\n" for x in given.split())
    assert read(text).phase.tolist() == meant


def test_b_is_blue_by_the_whole_tag_table_and_never_by_a_guess(read):
    tags = "tag,kind,element,phase\nVR,v,b,R\nVY,v,b,Y\nVB,v,b,B\n"
    assert read("time,VB\n1,230\n", tags=tags).phase.tolist() == ["c"]
    with pytest.raises(bo.InputError, match="row 4: b may be the second phase or blue"):
        read("kind,element,value,phase\nv,b,1,A\nv,b,1,Y\nv,b,1,B\n")


def test_a_phasor_in_two_parts(read):
    text = "id,kind,element,phase,value,unit,sigma\nU,v_im,b,a,4,kV,0.05\nU,v_re,b,a,-3,kV,0.05\n"
    meters = read(text).set_index("kind")
    assert meters.value.to_dict() == pytest.approx({"v": 5000, "v_angle": 126.8699})
    assert meters.sigma.to_dict() == pytest.approx({"v": 50, "v_angle": 0.5729}, rel=1e-3)
    assert meters.clock.to_dict() == {"v": "feeder", "v_angle": "clock"}
    with pytest.raises(bo.InputError, match="row 2: a phasor needs its real and its imaginary"):
        read(text.replace("v_re", "v"))


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        *[("p", x) for x in ("Arc Off-line", "[-11059] No Good Data", "Tag Is Sulking", "inf")],
        *[("p", x) for x in ("3.4028235E+38", "-9999", "65535")],
        *[("pf", "1.002"), ("pf", "95"), ("status", "Intermediate"), ("status", "3")],
    ],
)
def test_one_bad_cell_is_a_missing_reading(read, kind, cell):
    meters = read(f"time,kind,element,value\n1,{kind},a,{cell}\n1,v,b,230\n2,v,b,231\n")
    np.testing.assert_array_equal(meters.value, [np.nan, 230, 231])
    [warning] = meters.attrs["warnings"]
    assert warning.endswith(f"row 2: a value such as '{cell}' counts as not reported")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Interval End", "2026-03-02 0{}:00"),
        ("Ablesung", "02.03.2026 0{}:00"),
        ("DATE,START TIME", "2026-03-02,{}:00 AM"),
        ("Datum,Uhrzeit", "02.03.2026,0{}:00"),
        ("Day,Hour Ending", "2026-03-02,{}"),
        ("installed,read_time", "2020-01-01 12:00,2026-03-02T0{}:00"),
    ],
)
def test_a_time_column_is_known_by_its_content(read, header, cells):
    rows = [f"v,b,230,{cells.format(hour)}" for hour in (1, 2)]
    meters = read("\n".join([f"kind,element,value,{header}", *rows]))
    assert meters.time.tolist() == ["2026-03-02T01:00:00", "2026-03-02T02:00:00"]


def test_a_zone_in_the_middle_of_a_time(read):
    meters = read("time,kind,element,value\nMon Jan 05 00:15:00 GMT+02:00 2026,v,b,1\n")
    assert meters.time.tolist() == ["2026-01-05T00:15:00+02:00"]


def test_every_ignored_column_is_named_once(read):
    extra = [f"c{k}x" for k in range(12)]
    meters = read(f"kind,type,element,value,{','.join(extra)}\nv,analog,b,1{',' * 12}\n")
    [warning] = meters.attrs["warnings"]
    assert all(warning.count(f"'{name}'") == 1 for name in ("type", *extra))


@pytest.mark.parametrize(
    ("header", "times", "cause"),
    [
        ("time", ["2026-11-01 01:00", "2026-11-01 01:30"] * 2, "--timezone"),
        ("date", ["2026-01-05"] * 6, "Is the time of day missing"),
        ("run", list("abcdef"), "column named 'time'"),
        ("sent,got", ["2026-01-05 01:00,2026-01-05 02:00"], "'sent', 'got' all hold times"),
    ],
)
def test_a_message_names_the_cause_of_repeated_ids(read, header, times, cause):
    with pytest.raises(bo.InputError, match=cause) as error:
        read(f"{header},id,kind,element,value\n" + "".join(f"{t},m,v,b,1\n" for t in times))
    assert "\n" not in str(error.value)


def test_a_file_past_a_limit_is_refused_before_its_rows_are_read(read, monkeypatch):
    monkeypatch.setitem(MOST, "readings", 50)
    monkeypatch.setattr("bcdse_opt.io.meters.table_builder.TableBuilder.add", None)
    with pytest.raises(bo.InputError, match="limit of 50 readings"):
        read("kind,element,value\n" + "v,b,1\n" * 60)
