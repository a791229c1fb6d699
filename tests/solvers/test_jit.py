"""A read-only install."""

from numba.core import caching

from bcdse_opt.solvers.jit import jit


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def read_only(_):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    doubled = jit()(lambda x: 2 * x)
    assert doubled(21) == 42
    assert doubled.stats.cache_path is None
