"""Numba's compiler, with a cache wherever one can be written."""

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

NOTICE = (
    "bcdse-opt is compiling its solver. That takes about half a minute, and the result is kept."
)


class _Notice(event.Listener):
    """Says once why nothing seems to happen. A kernel that comes from the cache starts no event."""

    told = False

    def on_start(self, started: event.Event) -> None:
        if not self.told and started.data["dispatcher"].__module__.startswith(__package__):
            _Notice.told = True
            logging.getLogger("bcdse_opt").warning(NOTICE)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """On a read-only install with no home folder, each process compiles afresh."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder that it may write to
            return njit(**options)(function)

    return compiled
