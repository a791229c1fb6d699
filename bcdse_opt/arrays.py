"""Names for array types, and the index arithmetic that replaces loops over elements."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.integer]
Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Numbers = NDArray[np.number]
Labels = NDArray[Any]


def offsets(counts: Ints) -> Ints:
    """Where each of several runs starts when they are laid end to end, and where the last ends."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int64)


def runs(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end: each item's run, and its place in that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - offsets(counts)[run]


def find(sorted_keys: Ints, wanted: Ints) -> Ints:
    """The position of each wanted key among sorted keys, or -1."""
    if not len(sorted_keys):
        return np.full(np.shape(wanted), -1)
    at = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == wanted, at, -1)


def total(index: Ints, values: Numbers | Bools, size: int) -> NDArray[Any]:
    """The sum of the real or complex values that fall on each index."""
    if np.iscomplexobj(values):
        return total(index, values.real, size) + 1j * total(index, values.imag, size)
    return np.bincount(index, values, size).astype(float, copy=False)


def labels(items: Iterable[object]) -> Labels:
    """Strings as an array of objects, which indexing shares and does not copy."""
    return np.array(items, dtype=object)
