"""Where the child has got to, kept in a mapped file so that it outlives a crash."""

import mmap
import struct
from pathlib import Path

_COUNTS = struct.Struct("<qq")  # steps taken, line number
_SIZE = 4096


class Progress:
    """The child's side. A step costs no system call."""

    def __init__(self, path: Path) -> None:
        with path.open("w+b") as file:
            file.truncate(_SIZE)
            self._page = mmap.mmap(file.fileno(), _SIZE)
        self._steps = 0

    def enter(self, name: str) -> None:
        room = _SIZE - _COUNTS.size
        self._page[_COUNTS.size :] = name.encode(errors="replace")[:room].ljust(room, b"\0")

    def step(self, line: int = 0) -> None:
        self._steps += 1
        _COUNTS.pack_into(self._page, 0, self._steps, line)


def last_step(path: Path) -> tuple[int, str]:
    """The parent's side: the steps taken, and the file and line of the last, if it has any."""
    page = path.read_bytes() if path.exists() else b""
    if len(page) < _SIZE:
        return 0, ""
    steps, line = _COUNTS.unpack_from(page)
    name = page[_COUNTS.size :].rstrip(b"\0").decode(errors="replace")
    return steps, f"{name}, line {line}" if line else ""
