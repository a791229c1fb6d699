"""The project's JSON: nothing lost, nothing misread, and old files still open."""

import json
from dataclasses import MISSING, fields, is_dataclass, replace
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bcdse_opt as bo
from bcdse_opt.io.feeders import any_format as networks
from bcdse_opt.io.feeders.own_json import network_from_document, network_to_json
from bcdse_opt.network import elements as e

SAMPLE = Path(__file__).parents[2] / "samples" / "network_v1.json"
ONE = ((0.1 + 0.2j,),)
RESPONSE = e.VoltageResponse(((0.5, 1.0), (0.5, 2.0)), ((1.0, 2.0),), 0.95, 1.05, 0.5, 1.0)
CONTROL = e.TapControl(122.0, 2.0, 60.0, 1, (2, 1), "max", 300.0, 3.0, 9.0, "é", ((1, 0), (2, 0)))

# What the sample means. It sets every field of version 1, and leaves every default in use too.
VERSION_1 = bo.Network(
    name="Côte-Nord",
    sources=(
        e.Source("grid", "a", 12.47, ((1j, 0j, 0j), (0j, 1j, 0j), (0j, 0j, 1j))),
        e.Source("spare", "a", 12.47, ONE, (2,), 1.02, (-120.0,), False),
    ),
    lines=(
        e.Line("plain", "a", "é", ((1 + 0j, 0j, 0j), (0j, 1 + 0j, 0j), (0j, 0j, 1 + 0j))),
        e.Line("x", "a", "c", ONE, (1,), (2,), ((1e-6j,),), 90.0, 0.3, ((2, 1),), False, "reactor"),
    ),
    transformers=(
        e.Transformer(
            "plain",
            (e.Winding("a", ((1, 0),), 7.2), e.Winding("d", ((1, 0),), 7.2)),
            50.0,
            (2.0,),
            taps=(e.TapChanger(control=e.TapControl(120.0, 2.0, 60.0)),),
        ),
        e.Transformer(
            "full",
            (
                e.Winding("a", ((1, 2), (3, 2)), 12.47, 0.1, 1.025, "f", ((4, 0.2 - 1j),), 75.0),
                e.Winding("f", ((1, 2), (3, 2)), 12.47),
            ),
            500.0,
            (1 / 3,),
            0.2,
            0.5,
            (e.TapChanger(1, -0.01, -8, 9, 2.5, (2,), "cb", True, CONTROL),),
            (2,),
            ((2, 3),),
            False,
        ),
    ),
    shunts=(
        e.Shunt("plain", "a", ((0.01j, 0j, 0j), (0j, 0.01j, 0j), (0j, 0j, 0.01j))),
        e.Shunt("full", "a", ONE, (3,), False, False, "reactor"),
    ),
    loads=(
        e.Load("plain", "é", ((1, 0),), (1.0,), (0.5,), response=e.VoltageResponse(v_low=0.1)),
        e.Load("full", "é", ((1, 2),), (1.0,), (-0.0,), 12.47, RESPONSE, 25.0, 900.0, 3.0, False),
    ),
    generators=(
        e.Generator("plain", "é", ((1, 0),), (1.0,), (0.0,)),
        e.Generator(
            *("full", "é", ((1, 0),), (5.0,), (1.0,), 7.2, RESPONSE, 10.0, (0.0, inf), (-inf, 2.0)),
            *(True, 1.01, False, "storage"),
        ),
    ),
    buses=(e.Bus("a"), e.Bus("é", 12.47, -0.0, 1e-300)),
    base_mva=2.0,
    notes=('a "note"',),
)


def records(value):
    if is_dataclass(value):
        yield value
        value = tuple(getattr(value, field.name) for field in fields(value))
    if isinstance(value, tuple):
        for item in value:
            yield from records(item)


def test_version_1_opens_and_means_what_it_did():
    assert repr(vars(bo.read_network(SAMPLE))) == repr(vars(VERSION_1))


def test_version_2_adds_a_lines_type_and_whether_it_is_a_switch():
    plain, other = VERSION_1.lines
    lines = (replace(plain, code="4/0 acsr"), replace(other, switch=True))
    assert bo.read_network(SAMPLE.with_name("network_v2.json")) == replace(VERSION_1, lines=lines)


def test_defaults_that_files_rely_on_do_not_change():
    pinned = json.loads(SAMPLE.with_name("network_v1_defaults.json").read_text())
    now = {
        f"{type(record).__name__}.{field.name}": repr(field.default)
        for record in records(VERSION_1)
        for field in fields(record)
        if field.default is not MISSING and not is_dataclass(field.default)
    }
    assert pinned.items() <= now.items()


def test_every_field_survives_writing(tmp_path):
    bo.write_network(VERSION_1, tmp_path / "new" / "a.json")
    assert bo.read_network(tmp_path / "new" / "a.json") == VERSION_1
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["a.json"]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.complex_numbers(allow_nan=False, allow_infinity=False), st.floats(allow_nan=False))
def test_numbers_keep_every_bit(z, x):
    network = bo.Network(
        lines=(e.Line("l", "a", "b", ((z,),), length_km=x),),
        transformers=(e.Transformer("t", (), 1.0, (), no_load_loss_pct=x),),
    )
    again = network_from_document(json.loads(network_to_json(network)))
    assert repr((again.lines, again.transformers)) == repr((network.lines, network.transformers))


def test_numpy_numbers_are_written(tmp_path):
    load = e.Load("n", "a", ((np.int64(1), 0),), (np.float32(0.5),), (2,), enabled=np.False_)
    network = replace(VERSION_1, loads=(load,))
    bo.write_network(network, tmp_path / "a.json")
    assert bo.read_network(tmp_path / "a.json") == network


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings(tmp_path, encoding):
    text = SAMPLE.read_text("utf-8").replace("\n", "\r\n")
    (tmp_path / "feeder.txt").write_bytes(text.encode(encoding))
    assert bo.read_network(tmp_path / "feeder.txt") == VERSION_1


def test_a_windows_code_page_is_read_with_a_note(tmp_path):
    (tmp_path / "a.JSON").write_bytes(SAMPLE.read_text("utf-8").encode("cp1252"))
    network = bo.read_network(tmp_path / "a.JSON")
    assert "Windows-1252" in network.notes[-1]
    assert replace(network, notes=network.notes[:-1]) == VERSION_1


@pytest.mark.parametrize("name", ["Москва".encode("cp1251"), "é".encode() + b" \xe9"])
def test_other_code_pages_and_damaged_text_are_not_guessed(tmp_path, name):
    (tmp_path / "a.json").write_bytes(b'{\n"name": "' + name + b'"}')
    with pytest.raises(bo.InputError, match="line 2 is not utf-8"):
        bo.read_network(tmp_path / "a.json")


def test_comments_and_trailing_commas_are_forgiven_outside_names(tmp_path):
    path = edited(tmp_path, '"a \\"note\\""', '"a // \\"b,]", // why "so')
    assert bo.read_network(path) == replace(VERSION_1, notes=('a // "b,]',))


def edited(tmp_path, old, new):
    text = SAMPLE.read_text("utf-8")
    assert old in text
    (tmp_path / "a.json").write_text(text.replace(old, new, 1), "utf-8")
    return tmp_path / "a.json"


def test_names_typed_in_any_case_are_the_same(tmp_path):
    assert bo.read_network(edited(tmp_path, '"to_bus": "é"', '"to_bus": " É"')) == VERSION_1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 3', "version 3.*upgrade"),
        ('"format_version": 1', '"format_version": "1"', "whole number"),
        ('"bcdse-network"', '"other"', "not a network"),
        ('"length_km"', '"lenght_km"', r"lines\[1\] \(in 'x'\): unknown key.*'length_km'"),
        ('"kv": 7.2', '"kv": "7,2"', r"transformers\[0\].windings\[0\].kv.*expected a number"),
        ('"kv": 7.2', '"kv": true', "expected a number, found true"),
        ('"kv": 7.2', '"kv": NaN', "transformer.plain: winding 1: kv must be a positive"),
        ('"kv": 7.2', '"kv": 7.2, "kv": 7.3', "'kv' is given twice"),
        ('"kv": 7.2', '"kv": 7,2', r"line \d+, column \d+: not valid JSON"),
        ('"kva": 50.0, ', "", "lacks kva"),
        ('"enabled": false', '"enabled": 0', "true or false"),
        ('"low": -8', '"low": -8.5', "whole number"),
        ('"max"', '"most"', "one of mean, min, max"),
        ("[[[0.1, 0.2]]]", "[[0.1]]", r"z_ohms\[0\]\[0\].*real, imaginary"),
        ("[[1, 0]]", "[[1]]", "a list of 2"),
        ("2.0", "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_name_the_file_and_the_place(tmp_path, old, new, message):
    with pytest.raises(bo.InputError, match=f"a.json: .*{message}"):
        bo.read_network(edited(tmp_path, old, new))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", "", "empty"),
        ("a.json", "[1]", "no JSON object"),
        ("meters.csv", "a,b", "comes before the meters"),
        ("meters.txt", "kind\telement\tvalue", "comes before the meters"),
        ("net.p", "x", "pickle"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(bo.InputError, match=message):
        bo.read_network(tmp_path / name)


def test_wrong_arguments(tmp_path, monkeypatch):
    (tmp_path / "Master.dss").touch()
    with pytest.raises(bo.InputError, match=r"is a folder.*Master\.dss"):
        bo.read_network(tmp_path)
    with pytest.raises(bo.InputError, match=r"no such file; did you mean 'Master\.dss'"):
        bo.read_network(tmp_path / "Mastr.dss")
    with pytest.raises(bo.InputError, match="feeder comes first"):
        bo.read_network(pd.DataFrame())
    with pytest.raises(bo.InputError, match="a Network, then a path"):
        bo.write_network("a.json", VERSION_1)
    with pytest.raises(bo.InputError, match=r"ending in \.json"):
        bo.write_network(VERSION_1, tmp_path / "Master.dss")
    with pytest.raises(bo.InputError, match="cannot be written"):
        bo.write_network(VERSION_1, tmp_path / "Master.dss" / "a.json")
    monkeypatch.setattr(networks, "MAX_JSON_BYTES", 100)
    with pytest.raises(bo.InputError, match="limit of 100 bytes"):
        bo.read_network(SAMPLE)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(bo.InputError, match="No space"):
        bo.write_network(VERSION_1, tmp_path / "a.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
