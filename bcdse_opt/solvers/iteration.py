"""What either solver records of each step."""

from typing import NamedTuple


class Iteration(NamedTuple):
    objective: float
    infeasibility: float
    step: float
