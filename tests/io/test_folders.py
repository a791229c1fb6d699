"""Which folders are ours, and what is left when one of their files is locked."""

import json
from pathlib import Path

import pytest

import bcdse_opt as bo
from bcdse_opt.io.folders import MARK, SUMMARY, check_folder, discard_result, new_folder


def write(folder, text):
    with new_folder(folder) as draft:
        for name in ("branches.csv", "findings.csv", "loads.csv", "voltages.csv"):
            (draft / name).write_text(text)
        (draft / SUMMARY).write_text(json.dumps(MARK | {"run": text}))


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "summary",
    [
        {"format_version": 3, "tool": "my load study"},
        {"format_version": 1, "converged": True, "solver": "ipopt", "iterations": 4},
        {"compared_with": "bcdse-opt"},
    ],
)
def test_another_tool_s_summary_is_no_mark(tmp_path, summary):
    (tmp_path / SUMMARY).write_text(json.dumps(summary, indent=2))
    with pytest.raises(bo.InputError, match="no earlier result"):
        check_folder(tmp_path)


def test_a_comparison_of_the_first_release_is_ours(tmp_path):
    index = {"format_version": 1, "methods": {"ipopt": {"iterations": 5}}}
    (tmp_path / "comparison.json").write_text(json.dumps(index, indent=2))
    assert check_folder(tmp_path, "comparison.json") == tmp_path.resolve()


@pytest.mark.parametrize("change", [lambda folder: write(folder, "new"), discard_result])
def test_a_locked_file_leaves_the_earlier_result_whole(tmp_path, monkeypatch, change):
    write(tmp_path, "old")
    before, move = contents(tmp_path), Path.replace

    def as_on_windows(path, target):
        if tmp_path / "loads.csv" in (path, target):
            raise PermissionError(13, "in use by another process")
        return move(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        with pytest.raises(bo.InputError, match=r"loads\.csv cannot be replaced.*close it"):
            change(tmp_path)
    assert {name: text for name, text in contents(tmp_path).items() if text} == before
    write(tmp_path, "next")
    assert contents(tmp_path)["loads.csv"] == "next"
    assert contents(tmp_path).keys() == before.keys()
