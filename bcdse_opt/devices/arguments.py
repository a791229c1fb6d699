"""From the arguments that people write to the values that elements hold."""

from collections.abc import Iterable
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bcdse_opt.errors import InputError, listing, nearest
from bcdse_opt.network.elements import PHASE_NAMES, Matrix, NodePair

Name = str | int
NEUTRAL = 4
_NODES = {letter: node for node, letter in PHASE_NAMES.items()}


def lower(name: Name) -> str:
    """A name as networks hold it."""
    return str(name).strip().lower()


def choice(who: str, argument: str, value: str, known: Iterable[str]) -> str:
    """One of the `known` words, however it was capitalised or hyphenated."""
    word, known = lower(value).replace("-", "_").replace(" ", "_"), list(known)
    if word not in known:
        raise InputError(
            f"{who}: {argument} is {value!r}, not one of {listing(known)}{nearest(word, known)}"
        )
    return word


def positive(who: str, argument: str, value: float) -> float:
    """A number that is about to be divided by."""
    (number,) = numbers(who, argument, value, 1)
    if not (isfinite(number) and number > 0):
        raise InputError(f"{who}: {argument} must be a positive number, not {value!r}")
    return number


def numbers(who: str, argument: str, value: Any, count: int) -> tuple[float, ...]:
    """`count` numbers, from as many or from one that stands for all."""
    try:
        values = [value] * count if np.ndim(value) == 0 else list(value)
        result = tuple(float(item) for item in values)
    except (TypeError, ValueError):
        raise InputError(f"{who}: {argument} must be numeric, not {value!r}") from None
    if len(result) != count:
        raise InputError(f"{who}: {argument} has {len(result)} values where {count} are needed")
    return result


def nodes_of(who: str, phases: str) -> tuple[int, ...]:
    """Node numbers, in the order of the letters."""
    letters = lower(phases)
    if not letters or set(letters) - set(_NODES) or len(set(letters)) < len(letters):
        raise InputError(f"{who}: phases must be distinct letters of 'abcn', not {phases!r}")
    return tuple(_NODES[letter] for letter in letters)


def branches_of(who: str, phases: str, connection: str) -> tuple[NodePair, ...]:
    """The node pairs of a wye (to ground, or to the neutral if it is listed) or a delta."""
    nodes = nodes_of(who, phases)
    live = [node for node in nodes if node != NEUTRAL]
    if choice(who, "connection", connection, ("wye", "delta")) == "wye":
        if not live:
            raise InputError(f"{who}: phases must include a, b or c")
        return tuple((node, NEUTRAL if NEUTRAL in nodes else 0) for node in live)
    if len(live) < 2 or NEUTRAL in nodes:
        raise InputError(f"{who}: a delta takes two or three of 'abc', not {phases!r}")
    ring = tuple(zip(live, live[1:] + live[:1], strict=True))
    return ring if len(live) == 3 else ring[:1]


def matrix(values: ArrayLike) -> Matrix:
    """A square array as nested tuples of plain numbers."""
    return tuple(map(tuple, np.asarray(values, dtype=complex).tolist()))


def from_sequences(first: complex, zero: complex, size: int = 3) -> Matrix:
    """The phase matrix of a transposed device, from its positive- and zero-sequence values."""
    mutual = complex(zero - first) / 3
    own = complex(first) + mutual
    return tuple(tuple(own if i == j else mutual for j in range(size)) for i in range(size))
