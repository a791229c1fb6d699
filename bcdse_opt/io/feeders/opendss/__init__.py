"""Reads a feeder from an OpenDSS script.

A child process runs the script in the OpenDSS engine (`process`, `child`, `script`) and returns
plain records (`extract`). This process turns them into elements (`assemble`).
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bcdse_opt.network.network import Network

__all__ = ["read_opendss"]


def read_opendss(path: str | os.PathLike[str]) -> Network:
    """The feeder as the script leaves it. Raises InputError with the file, line and cause."""
    # The child imports this package too, and must not pay for NumPy or the elements.
    from bcdse_opt.io.feeders.opendss.process import engine_process

    with engine_process(path) as wait:
        from bcdse_opt.io.feeders.opendss.assemble import assemble  # loads while the engine works

        return assemble(wait(), os.fspath(path))
