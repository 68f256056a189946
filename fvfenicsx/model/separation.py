"""Data as a sum of products `g(x) r(u)`, so that each g can be averaged before u is known."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients

from fvfenicsx._compat import rebuilt
from fvfenicsx.expressions.structure import Expr, degree_of, is_cellwise, is_zero

type Products = list[tuple[Expr, Expr]]

_ONE = ufl.as_ufl(1.0)


class Separation:
    """Some expressions, each split into weights g and factors r.

    Args:
        nodal: Whether a P1 function is a factor like the unknown, where it multiplies the rest.
            The last time step is then treated as the next one is, and changes no weight.

    Attributes:
        weights: Those that vary within a cell.
    """

    def __init__(self, expressions: list[Expr], unknown: Expr, *, nodal: bool) -> None:
        self._unknown, self._nodal = unknown, nodal
        self._functions = functools.cache(extract_coefficients)  # subexpressions recur
        self._expressions = [self._scalars(e) if self._has_factors(e) else e for e in expressions]
        self.weights: list[Expr] = []
        self.rebuilt(self._record)

    def _record(self, weight: Expr) -> Expr:
        if weight not in self.weights:
            self.weights.append(weight)
        return weight

    def averaged(self, means: list[Expr]) -> list[Expr]:
        """The expressions, with these in place of the `weights`."""
        return self.rebuilt(lambda weight: means[self.weights.index(weight)])

    def rebuilt(self, mean: Callable[[Expr], Expr]) -> list[Expr]:
        """The expressions, with a function of each varying weight in its place."""
        return [self._rebuild(expression, mean) for expression in self._expressions]

    def _is_factor(self, node: Expr) -> bool:
        linear = isinstance(node, fem.Function) and not node.ufl_shape and degree_of(node) == 1
        return node is self._unknown or (self._nodal and linear)

    def _has_factors(self, node: Expr) -> bool:
        return any(map(self._is_factor, self._functions(node)))

    def _is_nonlinear(self, node: Expr) -> bool:
        return self._unknown in self._functions(node)

    def _scalars(self, expression: Expr) -> Expr:
        """The same, with no index inside a component."""
        if expression.ufl_shape:
            rows = range(expression.ufl_shape[0])
            rest = (slice(None),) * (len(expression.ufl_shape) - 1)
            return ufl.as_tensor([self._scalars(expression[(k, *rest)]) for k in rows])
        return expand_indices(expand_derivatives(expression))

    def _rebuild(self, node: Expr, mean: Callable[[Expr], Expr]) -> Expr:
        if isinstance(node, classes.Condition):
            if self._is_nonlinear(node):
                return rebuilt(node, [self._rebuild(part, mean) for part in node.ufl_operands])
            return ufl.gt(self._rebuild(ufl.conditional(node, 1.0, 0.0), mean), 0.5)
        if not self._has_factors(node):
            return node if is_cellwise(node) else mean(node)
        if node.ufl_shape:
            entries = [self._rebuild(node[c], mean) for c in np.ndindex(node.ufl_shape)]
            return ufl.as_tensor(np.array(entries, object).reshape(node.ufl_shape).tolist())
        total = ufl.zero()
        for weight, factor in self._products(node, mean):
            if is_cellwise(weight) and not isinstance(weight, classes.Conditional):
                total += weight * factor
                continue
            # A factor may be undefined where its weight switches it off.
            weight = weight if is_cellwise(weight) else mean(weight)
            total += ufl.conditional(ufl.ne(weight, 0), weight * factor, 0.0)
        return total

    def _products(self, node: Expr, mean: Callable[[Expr], Expr]) -> Products:
        """Where a step stands inside a function of the unknown, that function sees its mean."""
        if self._is_factor(node):
            return [(_ONE, node)]
        if not self._has_factors(node):
            return [] if is_zero(node) else [(node, _ONE)]
        first, *others = node.ufl_operands
        if isinstance(node, classes.Variable):
            return self._products(first, mean)
        if isinstance(node, classes.Sum):
            return self._products(first, mean) + self._products(others[0], mean)
        if isinstance(node, classes.Product):
            left, right = (self._products(part, mean) for part in node.ufl_operands)
            return [(g * h, r * s) for g, r in left for h, s in right]
        if isinstance(node, classes.Division):
            if not self._is_nonlinear(others[0]):
                return [(g / others[0], r) for g, r in self._products(first, mean)]
            below = self._rebuild(others[0], mean)
            return [(g, r / below) for g, r in self._products(first, mean)]
        if isinstance(node, classes.Conditional):
            yes, no = (self._products(part, mean) for part in others)
            if self._is_nonlinear(first):
                test = self._rebuild(first, mean)
                return [(g, ufl.conditional(test, r, 0.0)) for g, r in yes] + [
                    (g, ufl.conditional(test, 0.0, r)) for g, r in no
                ]
            return [(ufl.conditional(first, g, 0.0), r) for g, r in yes] + [
                (ufl.conditional(first, 0.0, g), r) for g, r in no
            ]
        if not self._is_nonlinear(node):
            return [(node, _ONE)]
        if isinstance(node, classes.Indexed):  # a derivative of the unknown
            return [(_ONE, node)]
        return [(_ONE, rebuilt(node, [self._rebuild(part, mean) for part in node.ufl_operands]))]
