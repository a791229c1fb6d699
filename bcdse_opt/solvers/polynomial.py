"""The linear and quadratic terms of Pyomo expressions."""

from __future__ import annotations

from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

_SUMS = (nodes.LinearExpression, nodes.SumExpression)


class Terms:
    """Rows laid end to end. A slope or weight may be an expression in mutable parameters."""

    def __init__(self, column: dict[int, int], varying: set[int] | None) -> None:
        self.column = column  # of each variable, by its id
        self.varying = varying  # the ids of the parameters that may yet change; None for all
        self.columns: list[int] = []
        self.slopes: list[NumericValue | float] = []
        self.pairs: list[tuple[int, int]] = []
        self.weights: list[NumericValue | float] = []

    def add_row(self, body: NumericValue) -> tuple[NumericValue | float, NumericValue | None]:
        """Append an expression's terms, and return its constant and what is not quadratic."""
        linear, quadratic, column = len(self.columns), len(self.pairs), self.column
        if self._gather(body, 1.0):
            return 0.0, None
        del self.columns[linear:], self.slopes[linear:]
        del self.pairs[quadratic:], self.weights[quadratic:]
        found = generate_standard_repn(body, compute_values=False, quadratic=True)
        self.columns += [column[id(variable)] for variable in found.linear_vars]
        self.slopes += found.linear_coefs
        self.pairs += [(column[id(a)], column[id(b)]) for a, b in found.quadratic_vars]
        self.weights += found.quadratic_coefs
        return found.constant, found.nonlinear_expr

    def _gather(self, node: NumericValue, factor: float) -> bool:
        """Take the few shapes of the built-in equations, several times faster than Pyomo does."""
        for term in node.args if type(node) in _SUMS else (node,):
            kind = type(term)
            if kind is nodes.MonomialTermExpression:
                slope, variable = term.args
                if variable.fixed:
                    return False
                if type(slope) is ParamData and self._steady(slope):
                    slope = float(slope())
                self.columns.append(self.column[id(variable)])
                self.slopes.append(slope if factor == 1 else factor * slope)
            elif kind is VarData and not term.fixed:
                self.columns.append(self.column[id(term)])
                self.slopes.append(factor)
            elif kind is nodes.NegationExpression:
                if not self._gather(term.args[0], -factor):
                    return False
            elif kind is nodes.ProductExpression:
                if not self._multiply(term.args[0], term.args[1], factor):
                    return False
            elif kind not in _SUMS or not self._gather(term, factor):
                return False
        return True

    def _steady(self, parameter: ParamData) -> bool:
        return self.varying is not None and id(parameter.parent_component()) not in self.varying

    def _multiply(self, left: NumericValue, right: NumericValue, factor: float) -> bool:
        if type(left) is float:
            return self._gather(right, factor * left)
        a, b = Terms(self.column, self.varying), Terms(self.column, self.varying)
        if not (a._gather(left, factor) and b._gather(right, 1.0)) or a.pairs or b.pairs:
            return False
        self.pairs += [(i, j) for i in a.columns for j in b.columns]
        self.weights += [x * y for x in a.slopes for y in b.slopes]
        return True
