"""Every notebook runs from top to bottom, and is stored with the outputs of such a run.

`python notebooks/refresh.py` stores them.
"""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from shared_bytecode import share_bytecode

from bcdse_opt.solvers.jit import NOTICE

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

MOST_BYTES = 150_000
PLAIN = {"text/plain", "text/html", "image/png"}  # a widget or a script needs a kernel to be seen
OF_ONE_MACHINE = re.compile(r"""(?:^|[\s"'(=])(?:/\w+/\w|[A-Z]:\\)| at 0x[0-9a-f]+""")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def forms(notebook):
    """Whether each cell prints, and the formats that it shows. Numbers and times may vary."""
    return [
        {form for output in cell.outputs for form in output.get("data") or [output.get("name")]}
        - {"stderr"}
        for cell in code_cells(notebook)
    ]


@each_notebook
def test_it_is_stored_with_the_outputs_of_one_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert any(forms(notebook))
    assert path.stat().st_size < MOST_BYTES


@each_notebook
def test_it_holds_nothing_of_the_machine_that_ran_it(path):
    notebook = nbformat.read(path, as_version=4)
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    assert not [cell.metadata for cell in notebook.cells if cell.metadata]
    for output in (output for cell in code_cells(notebook) for output in cell.outputs):
        shown = output.get("data", {})
        assert output.get("name") == "stdout" or set() < set(shown) <= PLAIN
        assert not output.get("metadata")
        for text in (output.get("text"), shown.get("text/plain"), shown.get("text/html")):
            assert not OF_ONE_MACHINE.search(text or "")


@each_notebook
def test_it_runs_with_no_warning(path, tmp_path, tmp_path_factory, monkeypatch):
    share_bytecode(monkeypatch, tmp_path_factory)
    for folder in ("data", "models", "notebooks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # a kernel draws inline
    notebook = nbformat.read(path, as_version=4)
    stored = forms(notebook)
    # The time allows for Numba, which compiles its kernels on first use.
    client = NotebookClient(notebook, timeout=600, startup_timeout=120)
    client.execute(cwd=tmp_path / "notebooks")

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    said = [output.text for output in outputs if output.get("name") == "stderr"]
    assert [text for text in said if "font cache" not in text and NOTICE not in text] == []
    assert forms(notebook) == stored, "run notebooks/refresh.py"
