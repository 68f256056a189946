"""What can be told from the form of a UFL expression, without its values."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

type Expr = Any  # a UFL expression


def degree_of(function: Expr) -> int:
    """The polynomial degree of a function's element."""
    return function.ufl_element().embedded_superdegree


def has_overlay(node: Expr) -> bool:
    """Whether it is a raster whose pixels the mesh does not follow."""
    return isinstance(node, ufl.Coefficient) and hasattr(node, "overlay")


def contains(expression: Expr, kinds: type | tuple[type, ...]) -> bool:
    """Whether any node of the expression is one of these UFL classes."""
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))


def may_jump(expression: Expr) -> bool:
    """Whether the expression has a branch that depends on the position within a cell."""
    branches = [n for n in unique_pre_traversal(expression) if isinstance(n, ufl.classes.Condition)]
    return not all(
        is_cellwise(side)
        for branch in branches
        for side in branch.ufl_operands
        if not isinstance(side, ufl.classes.Condition)
    )


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)


def _is_gradient(node: Expr) -> bool:
    """Whether it is that of a function, and so needs no expanding."""
    return isinstance(node, ufl.classes.Grad) and isinstance(node.ufl_operands[0], ufl.Coefficient)


def is_cellwise(expression: Expr) -> bool:
    """Whether the expression is constant on each cell, by its form.

    UFL's estimate of the degree would not do: it ignores the condition of a conditional.
    """
    derivatives = (
        n for n in unique_pre_traversal(expression) if isinstance(n, ufl.classes.Derivative)
    )
    if not all(map(_is_gradient, derivatives)):
        if contains(expression, ufl.classes.MathFunction) and contains(
            expression, ufl.SpatialCoordinate
        ):
            return False  # expanding it would take long, and seldom finds a constant
        expression = expand_derivatives(expression)
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        operand = node.ufl_operands[0] if isinstance(node, ufl.classes.Grad) else None
        if isinstance(operand, ufl.Coefficient) and degree_of(operand) == 1:
            continue
        if isinstance(node, ufl.SpatialCoordinate):
            return False
        if isinstance(node, ufl.Coefficient) and (degree_of(node) > 0 or has_overlay(node)):
            return False
        pending.extend(node.ufl_operands)
    return True


def eigenvalue_range(tensor: Expr) -> tuple[Expr, Expr] | None:
    """Bounds on the eigenvalues of a sum of multiples of the identity and of `outer(v, v)`."""
    kinds, operands = ufl.classes, tensor.ufl_operands
    if isinstance(tensor, kinds.Identity):
        return ufl.as_ufl(1), ufl.as_ufl(1)
    if isinstance(tensor, kinds.Outer) and operands[0] == operands[1]:
        return ufl.zero(), ufl.dot(operands[0], operands[0])
    if isinstance(tensor, kinds.Sum):
        first, second = map(eigenvalue_range, operands)
        return (first[0] + second[0], first[1] + second[1]) if first and second else None
    if isinstance(tensor, kinds.ComponentTensor) and isinstance(operands[0], kinds.Product):
        factor, entry = sorted(operands[0].ufl_operands, key=lambda f: len(f.ufl_free_indices))
        scaled = isinstance(entry, kinds.Indexed) and entry.ufl_operands[1] == operands[1]
        if (
            scaled
            and not factor.ufl_free_indices
            and (ends := eigenvalue_range(entry.ufl_operands[0]))
        ):
            low, high = (factor * end for end in ends)
            return (
                (low, high) if low == high else (ufl.min_value(low, high), ufl.max_value(low, high))
            )
    return None
