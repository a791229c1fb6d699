"""One table in the forms that people save it in gives one result, or a refusal with its cause."""

from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from bcdse_opt.errors import InputError
from bcdse_opt.io.meters.any_format import load_table, read_measurements
from bcdse_opt.io.sheets import limits as meter_limits

CLEAN = """\
time,id,kind,element,phase,value,sigma
2026-01-15 00:00,m1,v,bus.müller,a,2401.5,4
2026-01-15 00:00,m2,p,line.l1,,-1250.25,0.5
2026-01-15 13:15,m1,v,bus.müller,a,,4
"""
GERMAN = CLEAN.replace(",", ";").replace("1.5", "1,5").replace("0.25", "0,25").replace("0.5", "0,5")
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal comma": "sep=;\n" + GERMAN,
    "thousands dot": GERMAN.replace("2401", "2.401"),
    "thousands space": GERMAN.replace("2401", "2\u202f401"),
    "thousands comma": CLEAN.replace("2401.5", '"2,401.5"'),
    "thousands apostrophe": CLEAN.replace("2401", "2'401"),
    "minus sign": CLEAN.replace("-1250", "−1250"),
    "accounting": CLEAN.replace("-1250.25", "(1250.25)"),
    "full width": CLEAN.replace("2401.5", "２４０１．５"),
    "title": 'Feeder 7, "north; value\n\n,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "ruled": CLEAN.replace("sigma\n", "sigma\n---,---,---,---,---,---,---\n"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "comments": CLEAN + "# end, of, the, export, a, b, c, d\n",
    "two exports": CLEAN.replace("0.5\n", "0.5\n" + CLEAN.splitlines()[0] + "\n"),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "upper case": CLEAN.upper().replace(",M", ",m"),
    "trailing delimiter": CLEAN.replace("4\n", "4,\n").replace("5\n", "5,\n"),
    "extra column": CLEAN.replace("\n", ',"a,\nb"\n').replace('"a,\nb"', "note", 1),
    "reordered": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "protected names": CLEAN.replace("m1", '="m1"'),
    "synonyms": CLEAN.replace("time", "Timestamp").replace("sigma", "Std. dev"),
    "date and time": CLEAN.replace("time", "date,time").replace("-15 ", "-15,"),
} | {word: CLEAN.replace("a,,4", f"a,{word},4") for word in ("NaN", "#N/A", "-", "I/O Timeout")}


@pytest.fixture
def save(tmp_path):
    def write(content, name="meters.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(save, form):
    frame = read_measurements(save(FORMS[form]))
    pd.testing.assert_frame_equal(frame, read_measurements(save(CLEAN)))
    assert frame.value[:2].tolist() == [2401.5, -1250.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        (b"\x89PNG\0\0\0\x01\x02\x03\x04\x05\x06\x07" * 9, "not a text table"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
        (b"PK\x03\x04 cut short", r"not a readable \.xlsx"),
        (CLEAN.replace("value", "valeu"), "row 1: .* 'value' .* did you mean 'valeu'"),
        (CLEAN.replace("sigma", "Value"), "two columns"),
        (CLEAN.replace("sigma", "sigma (%)"), "in a column 'error_pct'"),
        (CLEAN.replace("m1", '"m1', 1), "row 2: a quote is not closed"),
        (CLEAN.replace("2401.5,4", "2401,5,"), "row 2: there are more cells"),
        (CLEAN.replace("2401.5", '"2401,5"'), "row 2: .* decimal point"),
        (CLEAN.encode().replace(b"m2", b"m\xe92"), "row 3: .* not in UTF-8.*--encoding"),
        ("time,T1,T2\n1,2,3\n", "--tags"),
    ],
)
def test_refusals(save, content, cause):
    with pytest.raises(InputError, match=cause):
        load_table(save(content))


def test_missing_files_and_bad_options(save, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_table(tmp_path / "absent.csv")
    for option in ("decimal", "timezone", "encoding"):
        with pytest.raises(InputError, match=f"--{option}"):
            load_table(save(CLEAN), **{option: "nonsense"})


def test_a_file_cut_short_is_suspected(save):
    assert "row 4: there are fewer cells" in load_table(save(CLEAN[:-3] + "24")).notes[0]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_the_option(save, cell, point, comma):
    path = save(f"kind;element;value\np;a;5\np;b;{cell}\n")
    with pytest.raises(InputError, match=r"row 3: .*--decimal.*decimal="):
        load_table(path)
    assert [load_table(path, decimal=mark).value[1] for mark in ".,"] == [point, comma]


def test_the_decimal_mark_may_show_late(save):
    rows = "".join(f"p;l{k};1,234\n" for k in range(14_000))
    assert load_table(save(f"kind;element;value\n{rows}p;b;0,5\n")).value[0] == 1.234


def test_a_guessed_code_page_is_stated(save):
    path = save("kind,element,value\nv,Łódź,1\n".encode("cp1250"))
    assert "--encoding" in load_table(path).notes[0]
    assert load_table(path, encoding="cp1250").elements == ("łódź",)


def test_a_heading_may_give_the_unit(save):
    assert load_table(save("Kind,Element,Value [kV]\nv,a,2.4\n")).value[0] == 2400


@pytest.mark.parametrize(
    "limit", ["bytes", "characters in a line", "columns", "readings", "snapshots"]
)
def test_limits(save, monkeypatch, limit):
    monkeypatch.setitem(meter_limits.MOST, limit, 1)
    with pytest.raises(InputError, match=f"limit of 1 {limit}"):
        load_table(save(CLEAN))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    page = book.create_sheet("January")
    page.append(["Feeder 7"])
    page.append([])
    page.append([None, "Time", "Kind", "Element", "Phase", "Value", "Error %"])
    page.append([None, datetime(2026, 1, 5, 0, 14, 59, 999_000), "v", 7, 1.0, 2400, 0.005])
    page.append([None, datetime(2026, 1, 5, 0, 15), "p", 650.1, None, "1,234.5", 3])
    page.append([None, datetime(2026, 1, 5, 0, 15), "status", "sw", None, True])
    page["D4"].number_format, page["G4"].number_format = "000", "0.0%"
    path = tmp_path / "meters.xlsx"
    book.save(path)
    table = load_table(path)
    assert table.times == ("2026-01-05T00:15:00",)
    assert table.elements == ("007", "650.1", "sw")
    assert table.value.tolist() == [2400, 1234.5, 1]
    assert table.sigma[:2] == pytest.approx([4, 12.345])
    assert table.row.tolist() == [4, 5, 6]

    book.copy_worksheet(page)["F4"] = "=F5*2"
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        load_table(path)
    with pytest.raises(InputError, match=r"'January Copy', row 4: .* formula"):
        load_table(path, sheet="January Copy")
    assert len(load_table(path, sheet="january")) == 3
