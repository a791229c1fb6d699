"""The two ways a call fails, and the helpers that word their messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, table, option or model edit cannot be used. The command exits with status 2."""


class EstimationError(RuntimeError):
    """The input was read, but no solution was found. The command exits with status 1."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A clause that offers the closest known name, or nothing."""
    match = get_close_matches(name, list(known), n=1, cutoff=0.6)
    return f"; did you mean '{match[0]}'?" if match else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Distinct names joined by commas, cut off after `most`."""
    distinct = [str(name) for name in dict.fromkeys(names)]
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more
