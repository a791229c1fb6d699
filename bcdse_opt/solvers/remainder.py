"""The terms of a Pyomo model that are not quadratic, differentiated by CasADi."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations
from pyomo.core.expr.numvalue import NumericValue

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.errors import InputError

Symbolic: TypeAlias = casadi.SX | float

SMOOTH = {
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: lambda *terms: sum(terms[1:], terms[0]),
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.NegationExpression: operator.neg,
    nodes.AbsExpression: casadi.fabs,
    nodes.Expr_ifExpression: casadi.if_else,
    relations.EqualityExpression: operator.eq,
}


class Remainder:
    def __init__(
        self,
        terms: list[tuple[int, NumericValue]],
        column: dict[int, int],
        name: Callable[[int], str],
    ) -> None:
        """`terms` pairs a row with its expression; `column` maps a variable's id to its place."""
        self.rows: Ints = np.array([row for row, _ in terms], int)
        self._column = column
        self._symbols: dict[int, casadi.SX] = {}  # by column
        self._parameters: dict[
            int, tuple[casadi.SX, NumericValue]
        ] = {}  # by id: the symbol and its source
        self.kinked: list[int] = []  # the rows with a derivative that jumps
        bodies = []
        for row, expression in terms:
            self._row = row
            try:
                bodies.append(self._convert(expression))
            except NotImplementedError as error:
                raise InputError(f"{name(row)} uses {error}, which is not smooth") from None

        self._columns: Ints = np.array(list(self._symbols), int)
        x = casadi.vertcat(casadi.SX(0, 1), *self._symbols.values())
        p = casadi.vertcat(casadi.SX(0, 1), *(symbol for symbol, _ in self._parameters.values()))
        body = casadi.vertcat(casadi.SX(0, 1), *bodies)
        weight = casadi.SX.sym("weight", len(bodies))
        jacobian = casadi.jacobian(body, x)
        hessian = casadi.tril(casadi.jacobian(casadi.gradient(casadi.dot(weight, body), x), x))
        self._values = casadi.Function("values", [x, p], [casadi.densify(body)])
        self._jacobian = casadi.Function("slopes", [x, p], [jacobian])
        self._hessian = casadi.Function("curvature", [x, p, weight], [hessian])
        of, at = (np.array(part, int) for part in jacobian.sparsity().get_triplet())
        self.jacobian_pattern: tuple[Ints, Ints] = self.rows[of], self._columns[at]
        i, j = (np.array(part, int) for part in hessian.sparsity().get_triplet())
        self.hessian_pattern: tuple[Ints, Ints] = self._columns[i], self._columns[j]
        self._p = np.zeros(0)

    def in_row(self, row: int) -> Bools:
        """The Hessian's entries whose two variables are both in this row."""
        mine = self.jacobian_pattern[1][self.jacobian_pattern[0] == row]
        return np.isin(self.hessian_pattern[0], mine) & np.isin(self.hessian_pattern[1], mine)

    def refresh(self) -> None:
        self._p = np.array([pyo.value(source) for _, source in self._parameters.values()], float)

    def values(self, x: Floats) -> Floats:
        return np.array(self._values(x[self._columns], self._p).nonzeros(), float)

    def jacobian(self, x: Floats) -> Floats:
        return np.array(self._jacobian(x[self._columns], self._p).nonzeros(), float)

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        found = self._hessian(x[self._columns], self._p, multipliers[self.rows])
        return np.array(found.nonzeros(), float)

    def _convert(self, node: NumericValue) -> Any:
        if not hasattr(node, "is_potentially_variable"):
            return float(node)
        if not node.is_potentially_variable():
            return float(pyo.value(node)) if node.is_constant() else self._parameter(node)
        if node.is_variable_type():
            if node.fixed:
                return self._parameter(node)
            column = self._column[id(node)]
            if column not in self._symbols:
                self._symbols[column] = casadi.SX.sym("x")
            return self._symbols[column]
        if node.is_named_expression_type():
            return self._convert(node.expr)
        if isinstance(node, relations.InequalityExpression | relations.RangedExpression):
            return _in_order([self._convert(x) for x in node.args], np.atleast_1d(node.strict))
        operation = next((_OPERATORS[t] for t in type(node).__mro__ if t in _OPERATORS), None)
        if operation is None and node.getname() in SMOOTH:
            operation = getattr(casadi, node.getname())
        if operation is None or operation in (casadi.fabs, casadi.if_else):
            if node.is_fixed():
                return self._parameter(node)
            if operation is None:
                raise NotImplementedError(f"'{node.getname()}'")
            if not pyo.is_fixed(node.args[0]):
                self.kinked.append(self._row)
        return operation(*map(self._convert, node.args))

    def _parameter(self, node: NumericValue) -> casadi.SX:
        if id(node) not in self._parameters:
            self._parameters[id(node)] = casadi.SX.sym("p"), node
        return self._parameters[id(node)][0]


def _in_order(sides: list[Symbolic], strict: Bools) -> Symbolic:
    pairs = zip(pairwise(sides), strict, strict=True)
    return reduce(casadi.logic_and, [a < b if less else a <= b for (a, b), less in pairs])
