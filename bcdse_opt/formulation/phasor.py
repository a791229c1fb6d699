"""Complex algebra on Pyomo's real expressions, so that each equation is written once."""

from __future__ import annotations

from cmath import polar
from collections.abc import Callable, Iterable, Mapping
from math import degrees
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue

from bcdse_opt.hints import Item

Expr: TypeAlias = NumericValue | float  # a real Pyomo expression, or a number
Operand: TypeAlias = "Phasor | NumericValue | complex"


class Phasor:
    """`real + j imag`. Write a phasor to the left of a Pyomo expression that multiplies it."""

    __slots__ = ("imag", "real")
    __array_ufunc__ = None  # a NumPy number on the left leaves the product to us

    def __init__(self, real: Expr, imag: Expr = 0) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Operand) -> Phasor:
        real, imag = _parts(other)
        return Phasor(self.real + real, self.imag + imag)

    def __sub__(self, other: Operand) -> Phasor:
        real, imag = _parts(other)
        return Phasor(self.real - real, self.imag - imag)

    def __rsub__(self, other: Operand) -> Phasor:
        return -self + other

    def __neg__(self) -> Phasor:
        return Phasor(-self.real, -self.imag)

    def __mul__(self, other: Operand) -> Phasor:
        real, imag = _parts(other)
        a, b = self.real, self.imag
        return Phasor(_times(real, a) + _times(-imag, b), _times(real, b) + _times(imag, a))

    def __truediv__(self, other: Operand) -> Phasor:
        if isinstance(other, Phasor):
            return self * other.conjugate() / other.squared()
        return self * (1 / other)

    __radd__ = __add__
    __rmul__ = __mul__

    def conjugate(self) -> Phasor:
        return Phasor(self.real, -self.imag)

    def squared(self) -> Expr:
        """The magnitude squared."""
        return self.real**2 + self.imag**2

    def __abs__(self) -> Expr:
        return pyo.sqrt(self.squared())

    @property
    def value(self) -> complex:
        """Its number, at the variables' present values."""
        return complex(pyo.value(self.real), pyo.value(self.imag))

    def __repr__(self) -> str:
        try:
            size, angle = polar(complex(*(pyo.value(x, False) for x in (self.real, self.imag))))
        except (TypeError, ValueError):
            return f"<Phasor {self.real} + j ({self.imag})>"
        return f"<Phasor, now {size:.6g} at {degrees(angle):z.2f}°>"


class Linear(Phasor):
    """A sum of complex numbers times variables, which becomes Pyomo's only when asked for a part.

    It behaves as any other phasor, and builds the circuit's laws twice as fast.
    """

    __slots__ = ("terms",)

    def __init__(self, terms: list[tuple[complex, VarData, VarData]]) -> None:
        self.terms = terms  # a factor, and the variables for the real and imaginary parts

    @property
    def real(self) -> Expr:  # type: ignore[override]
        return _sum([x for c, re, im in self.terms for x in ((c.real, re), (-c.imag, im)) if x[0]])

    @property
    def imag(self) -> Expr:  # type: ignore[override]
        return _sum([x for c, re, im in self.terms for x in ((c.real, im), (c.imag, re)) if x[0]])

    def __add__(self, other: Operand) -> Phasor:
        return Linear(self.terms + other.terms) if type(other) is Linear else super().__add__(other)

    def __sub__(self, other: Operand) -> Phasor:
        return self + -other

    def __neg__(self) -> Phasor:
        return Linear([(-c, re, im) for c, re, im in self.terms])

    def __mul__(self, other: Operand) -> Phasor:
        if type(other) in (complex, float):
            return Linear([(other * c, re, im) for c, re, im in self.terms])  # type: ignore[misc]
        return Phasor(self.real, self.imag) * other

    def __reduce__(self) -> tuple:
        return Linear, (self.terms,)

    __rmul__ = __mul__


ZERO = Linear([])


def total(phasors: Iterable[Phasor]) -> Phasor:
    """A sum, which may be empty."""
    terms, others = [], []
    for phasor in phasors:
        if type(phasor) is Linear:
            terms += phasor.terms
        else:
            others.append(phasor)
    if not others:
        return Linear(terms)
    others += [Linear(terms)] * bool(terms)
    return Phasor(sum(p.real for p in others), sum(p.imag for p in others))


def phasor_constraint(
    model: BlockData, items: Mapping[tuple, Item]
) -> Callable[[Callable], pyo.Constraint]:
    """Decorate `equation(item) -> Phasor` to hold it at zero for every item.

    The constraint takes the function's name, and is indexed by an item's key, then "re" or "im".
    """

    def add(equation: Callable[[Item], Phasor]) -> pyo.Constraint:
        sides = {}
        for key, item in items.items():
            phasor = equation(item)
            for part, side in (("re", phasor.real), ("im", phasor.imag)):
                if not isinstance(side, int | float):
                    sides[(*key, part)] = EqualityExpression((side, 0.0))
        constraint = pyo.Constraint(list(sides), rule=sides, doc=equation.__doc__)
        model.add_component(equation.__name__, constraint)
        return constraint

    return add


def _sum(terms: list[tuple[float, VarData]]) -> Expr:
    if len(terms) > 1:
        return LinearExpression([MonomialTermExpression(term) for term in terms])
    return terms[0][0] * terms[0][1] if terms else 0


def _parts(number: Operand) -> tuple[Expr, Expr]:
    return (number.real, number.imag) if isinstance(number, Phasor | complex) else (number, 0)


def _times(a: Expr, b: Expr) -> Expr:
    """Pyomo would keep a product with zero, and print it."""
    return 0 if any(isinstance(x, int | float) and x == 0 for x in (a, b)) else a * b
