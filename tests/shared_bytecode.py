"""Compiling Pyomo, pandas and Matplotlib takes longer than most samples do."""

import sys


def share_bytecode(monkeypatch, tmp_path_factory):
    """Where Python keeps no bytecode beside its source, child processes share a folder for it."""
    if sys.dont_write_bytecode:
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))
