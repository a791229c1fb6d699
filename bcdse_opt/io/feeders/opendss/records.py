"""Reads the parts that all of the engine's records share: terminals and admittance matrices."""

from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np

from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import Matrix

Record = dict[str, Any]
Notes = list[tuple[str, str]]  # (what is the matter, with which element)
SOLID_SIEMENS = 1e6  # what the engine makes of Rneut = Xneut = 0
Terminal = tuple[str, tuple[int, ...]]  # a bus, and the node of each conductor


def terminals(record: Record) -> list[Terminal]:
    phases, conductors = record["phases"], record["conductors"]
    return [terminal(bus, phases, conductors) for bus in record["buses"]]


def terminal(spec: str, phases: int, conductors: int) -> Terminal:
    """Split `bus.1.2`. Phases that it leaves out take their own number, and neutrals ground."""
    bus, _, listed = spec.partition(".")
    try:
        return bus.lower(), _nodes(listed, phases, conductors)
    except ValueError:
        raise InputError(f"the nodes of bus '{spec}' are not whole numbers from 0") from None


@lru_cache(maxsize=1024)
def _nodes(listed: str, phases: int, conductors: int) -> tuple[int, ...]:
    given = [int(node) for node in listed.rstrip(". ").split(".")] if listed.strip(". ") else []
    if any(node < 0 for node in given):
        raise ValueError(listed)
    usual = [*range(1, phases + 1), *[0] * (conductors - phases)]
    return tuple(given + usual[len(given) :])[:conductors]


def yprims(records: list[Record]) -> np.ndarray:
    """The stacked admittance matrices of records that have one size."""
    order = isqrt(len(records[0]["yprim"]) // 16)
    flat = np.frombuffer(b"".join([record["yprim"] for record in records]), complex)
    return flat.reshape(len(records), order, order).transpose(0, 2, 1)


def impedance(y: np.ndarray, name: str) -> Matrix:
    """The inverse of one element's series admittance."""
    if not np.isfinite(y).all() or np.linalg.matrix_rank(y) < len(y):
        raise InputError(f"{name} has an impedance that is zero, infinite or not a number")
    return matrix(np.linalg.inv(y))


def matrix(array: np.ndarray) -> Matrix:
    return tuple(map(tuple, array.tolist()))
