"""The last time step in a source, for schemes that lump the reaction.

A step by hand has `reaction = k` and `source = k * old`. If the reaction sees one value of u in
each control volume and the source sees all of `old`, every step smooths the solution, however
short it is. So the source has to see the same single value of `old`.
"""

from collections.abc import Callable, Iterable

import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from fvfenicsx._compat import rebuilt
from fvfenicsx.expressions.structure import Expr, degree_of, is_zero

_PIECEWISE = (classes.Sum, classes.MaxValue, classes.MinValue, classes.Abs)


class Storage:
    """Finds the functions that stand in a source as the solution does in `reaction * u`.

    They are those with a higher power in the source than in the reaction: `old` in
    `porosity * old` and in `(1 + old) * old`, but not `porosity`. It is true if there are any.

    Args:
        fits: Whether a function is of the kind that the scheme's solution is.
        current: The functions that make up the solution itself. They are lumped with the others.
    """

    def __init__(
        self,
        source: Expr,
        reaction: Expr,
        fits: Callable[[Expr], bool],
        current: Iterable[Expr] = (),
    ) -> None:
        self._source, self._current = source, set(current)
        self._nonlinear = any(degree_of(f) > 0 for f in extract_coefficients(reaction))
        found = [] if is_zero(reaction) else filter(fits, extract_coefficients(source))
        self._old = {
            f
            for f in found
            if f not in self._current and self._power(source, {f}) > self._power(reaction, {f})
        }

    def __bool__(self) -> bool:
        return bool(self._old)

    def source(self, value: Callable[[Expr], Expr]) -> Expr:
        """The source, with `value(old)` in place of one factor `old` in each term."""
        return self._lumped(self._source, value) if self else self._source

    @staticmethod
    def _parts(node: Expr) -> range:
        """The operands through which a node is piecewise polynomial in a function."""
        if isinstance(node, (*_PIECEWISE, classes.Product)):
            return range(len(node.ufl_operands))
        if isinstance(node, (classes.Division, classes.Variable)):
            return range(1)
        return range(1, 3) if isinstance(node, classes.Conditional) else range(0)

    def _factors(self, node: Expr) -> tuple[Expr, Expr] | None:
        """Two whose product is the node. A square keeps its sign unless the reaction needs it."""
        if isinstance(node, classes.Product):
            left, right = node.ufl_operands
            return (left, right) if self._nonlinear or left != right else None
        if isinstance(node, classes.Power) and self._nonlinear:
            base, exponent = node.ufl_operands
            if isinstance(exponent, classes.RealValue) and float(exponent) >= 2:
                return base, base ** (float(exponent) - 1)
        return None

    def _power(self, node: Expr, functions: set[Expr], pick: Callable = max) -> int:
        """The highest power of the functions among the terms; with `min`, the lowest."""
        if _function(node) in functions:
            return 1
        if isinstance(node, (classes.Product, classes.Power)):
            return sum(self._power(part, functions, pick) for part in self._factors(node) or ())
        parts = (node.ufl_operands[k] for k in self._parts(node))
        return pick((self._power(p, functions, pick) for p in parts if not is_zero(p)), default=0)

    def _lumped(self, node: Expr, value: Callable[[Expr], Expr]) -> Expr:
        states = self._old | self._current
        if not self._power(node, states):
            return node
        if _function(node) in states:
            return value(node)
        if factors := self._factors(node):
            state, weight = sorted(factors, key=self._rank, reverse=True)
            return weight * self._lumped(state, value)
        operands = list(node.ufl_operands)
        for k in self._parts(node):
            operands[k] = self._lumped(operands[k], value)
        return operands[0] if isinstance(node, classes.Variable) else rebuilt(node, operands)

    def _rank(self, factor: Expr) -> tuple[bool, ...]:
        """How much a factor is like the last step, rather than a coefficient that depends on it."""
        groups = self._old, self._old | self._current
        return tuple(self._power(factor, g, pick) > 0 for g in groups for pick in (max, min))


def _function(node: Expr) -> Expr | None:
    """The function of which a scalar node is the value, or a fixed component."""
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        node = node.ufl_operands[0]
    return node if isinstance(node, ufl.Coefficient) else None
