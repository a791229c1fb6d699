"""What either solver records of each step."""

from collections.abc import Iterable
from typing import NamedTuple


class Iteration(NamedTuple):
    objective: float
    infeasibility: float
    step: float


def log_of(history: Iterable[Iteration]) -> str:
    rows = (f"{k:4d} {a:15.7e} {b:14.2e} {c:9.2e}" for k, (a, b, c) in enumerate(history, 1))
    return "\n".join(["iter       objective  infeasibility      step", *rows])
