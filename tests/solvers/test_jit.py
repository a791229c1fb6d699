"""When kernels are compiled, and what the user is told."""

import subprocess
import sys

import numpy as np
from numba import njit
from numba.core import caching

from bcdse_opt.solvers.jit import NOTICE, _Notice, jit
from bcdse_opt.solvers.ldl import kernels


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def read_only(_):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    doubled = jit()(lambda x: 2 * x)
    assert doubled(21) == 42
    assert doubled.stats.cache_path is None


def test_the_demo_never_loads_the_compiler(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "bcdse_opt", "demo", "--out", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "pyomo" in loaded
    assert "numba" not in loaded


def test_compiling_a_kernel_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(_Notice, "told", False)
    for _ in range(2):
        fresh = njit(kernels._with_room.py_func)
        fresh(np.zeros(1), 2)
    assert caplog.messages == [NOTICE]
