"""Every notebook runs from top to bottom, and is stored clean."""

import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from shared_bytecode import share_bytecode

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_it_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not [cell for cell in code_cells(notebook) if cell.outputs or cell.execution_count]


@each_notebook
def test_it_runs_with_no_warning(path, tmp_path, tmp_path_factory, monkeypatch):
    share_bytecode(monkeypatch, tmp_path_factory)
    for folder in ("data", "models", "notebooks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # a kernel draws inline
    notebook = nbformat.read(path, as_version=4)
    # The time allows for Numba, which compiles its kernels on first use.
    client = NotebookClient(notebook, timeout=600, startup_timeout=120)
    client.execute(cwd=tmp_path / "notebooks")

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert outputs
    said = [output.text for output in outputs if output.get("name") == "stderr"]
    assert [text for text in said if "font cache" not in text] == []
