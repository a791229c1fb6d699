"""A historian's export with its tag table, and quality flags."""

import numpy as np
import pandas as pd
import pytest

from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.any_format import load_table

TAGS = """\
tag,kind,element,phase,unit,error_pct,error_fs_pct,full_scale
F1.VA,v,bus.650,a,kV,0.5,,
F1.P,p,line.l1,,MW,1,0.5,4
"""
T1, T2 = "2026-01-05 00:00", "2026-01-05 00:15"
EXPORTS = {
    "words for no reading": f"time,F1.VA,F1.P\n{T1},2.4,1\n{T2},2.5,Bad Input",
    "title and decimal commas": f"Tags;F1.VA\n\nZeit;f1.p;f1.va\n{T1};1;2,4\n{T2};;2,5",
    "named flags": f"time,F1.VA,F1.P,F1.P.Quality\n{T1},2.4,1,Good\n{T2},2.5,junk,Questionable",
    "flags beside": f"time,F1.VA,quality,F1.P,quality\n{T1},2.4,192,1,192\n{T2},2.5,216,9,0",
    "units in headings": f"time,F1.VA [kV],F1.P (MW)\n{T1},2.4,1\n{T2},2.5,",
    "row of units": f"time,F1.VA,F1.P\n,kV,MW\n{T1},2.4,1\n{T2},2.5,",
    "long": f"time,tag,value,quality\n{T1},F1.VA,2.4,ok\n{T1},f1.p,1,ok\n{T1},x,1,ok\n"
    f"{T2},F1.VA,2.5,ok\n{T2},F1.P,9,bad",
}


@pytest.fixture
def load(tmp_path):
    def read(export, tags=TAGS):
        (tmp_path / "export.csv").write_text(export)
        (tmp_path / "tags.csv").write_text(tags)
        return load_table(tmp_path / "export.csv", tags=tmp_path / "tags.csv")

    return read


@pytest.mark.parametrize("form", EXPORTS)
def test_exports(load, form):
    table = load(EXPORTS[form])
    volts, power = table.id == "F1.VA", table.id == "F1.P"
    assert table.times == ("2026-01-05T00:00:00", "2026-01-05T00:15:00")
    np.testing.assert_allclose(table.value[volts], [2400, 2500])
    np.testing.assert_allclose(table.value[power], [1000, np.nan])
    assert [table.sigma[volts][0], table.sigma[power][0]] == pytest.approx([4, 10])


def test_frames_serve_as_export_and_tag_table():
    export = pd.DataFrame({"t1": [1.5, np.nan]}, pd.to_datetime([T1, T2]))
    tags = pd.DataFrame([{"tag": "T1", "kind": "p", "element": "a", "unit": "MW"}])
    np.testing.assert_array_equal(load_table(export, tags=tags).value, [1500, np.nan])


def test_the_export_may_give_a_unit_but_not_contradict_one(load):
    export = f"time,F1.VA\n,V\n{T1},2400"
    with pytest.raises(InputError, match=r"row 2: 'F1\.VA' is in V here, but in kV"):
        load(export)
    assert load(EXPORTS["row of units"], TAGS.replace("kV", "")).value[0] == 2400
    with pytest.raises(InputError, match=r"row 2: 'F1\.VA' is in V here"):
        load(f"time,tag,value,unit\n{T1},F1.VA,2400,V")


def test_what_is_left_over_is_named(load):
    notes = " ".join(load(f"time,F1.VA,F9.X\n{T1},2.4,1").notes)
    assert "ignored: F9.X" in notes
    assert "no column for the tags f1.p" in notes


@pytest.mark.parametrize(
    ("export", "tags", "cause"),
    [
        ("time,F1.VA\n1,2", TAGS.replace("MW", "kV"), r"tags\.csv, row 3: the unit"),
        ("time,F1.VA\n1,2", TAGS.replace("F1.P", "f1.va"), r"tags\.csv, row 3: .* already used"),
        ("time,F1.VA\n1,2", TAGS.replace(",4", ","), r"tags\.csv, row 3: .* full_scale"),
        ("time,F1.VB\n1,2", TAGS, "no column is named after a tag.*did you mean"),
        ("time,F1.VA\n1,y\n2,x", TAGS, r"export\.csv, row 3: the value of 'F1\.VA' is 'x'"),
        ("time,F1.VA\n1,inf", TAGS, r"row 2: the value is infinite \(meter .F1\.VA"),
        ("time,F1.VA,quality\n1,2,0", TAGS, "0 means good in some.*good_quality"),
        ("time,F1.VA,quality\n1,2,1", TAGS, "'1' is not known.*good_quality"),
    ],
)
def test_refusals(load, export, tags, cause):
    with pytest.raises(InputError, match=cause):
        load(export, tags)


def test_good_quality_settles_any_code(load):
    tags = "tag,kind,element,good_quality\nT,p,a,0|7"
    table = load("time,T,T_Q\n1,5,0\n2,6,1\n3,7,7", tags)
    np.testing.assert_array_equal(table.value, [5, np.nan, 7])
    assert "row 3: readings are left out" in table.notes[0]
