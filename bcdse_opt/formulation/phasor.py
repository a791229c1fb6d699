"""Complex algebra on Pyomo's real expressions, so that each equation is written once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo


class Phasor:
    """`real + j imag`. Write a phasor to the left of a Pyomo expression that multiplies it."""

    __slots__ = ("imag", "real")
    __array_ufunc__ = None  # a NumPy number on the left leaves the product to us

    def __init__(self, real: Any, imag: Any = 0) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Any) -> Phasor:
        real, imag = _parts(other)
        return Phasor(self.real + real, self.imag + imag)

    def __sub__(self, other: Any) -> Phasor:
        real, imag = _parts(other)
        return Phasor(self.real - real, self.imag - imag)

    def __rsub__(self, other: Any) -> Phasor:
        return -self + other

    def __neg__(self) -> Phasor:
        return Phasor(-self.real, -self.imag)

    def __mul__(self, other: Any) -> Phasor:
        real, imag = _parts(other)
        if _is_zero(imag):
            return Phasor(real * self.real, real * self.imag)
        if _is_zero(real):
            return Phasor(-imag * self.imag, imag * self.real)
        return Phasor(real * self.real + -imag * self.imag, real * self.imag + imag * self.real)

    def __truediv__(self, other: Any) -> Phasor:
        if isinstance(other, Phasor):
            return self * other.conjugate() / other.squared()
        return self * (1 / other)

    __radd__ = __add__
    __rmul__ = __mul__

    def conjugate(self) -> Phasor:
        return Phasor(self.real, -self.imag)

    def squared(self) -> Any:
        """The magnitude squared."""
        return self.real**2 + self.imag**2

    def __abs__(self) -> Any:
        return pyo.sqrt(self.squared())

    @property
    def value(self) -> complex:
        """Its number, at the variables' present values."""
        return complex(pyo.value(self.real), pyo.value(self.imag))


ZERO = Phasor(0, 0)


def total(phasors: Iterable[Phasor]) -> Phasor:
    """A sum, which may be empty."""
    listed = list(phasors)
    return Phasor(sum(p.real for p in listed), sum(p.imag for p in listed))


def phasor_constraint(model: Any, items: Mapping[tuple, Any]) -> Callable[[Callable], Any]:
    """Decorate `equation(item) -> Phasor` to hold it at zero for every item.

    The constraint takes the function's name, and is indexed by an item's key, then "re" or "im".
    """

    def add(equation: Callable[[Any], Phasor]) -> Any:
        sides = {}
        for key, item in items.items():
            phasor = equation(item)
            for part, side in (("re", phasor.real), ("im", phasor.imag)):
                if not isinstance(side, int | float):
                    sides[(*key, part)] = side == 0
        constraint = pyo.Constraint(list(sides), rule=sides, doc=equation.__doc__)
        model.add_component(equation.__name__, constraint)
        return constraint

    return add


def _parts(number: Any) -> tuple[Any, Any]:
    return (number.real, number.imag) if isinstance(number, Phasor | complex) else (number, 0)


def _is_zero(number: Any) -> bool:
    return isinstance(number, int | float) and number == 0
