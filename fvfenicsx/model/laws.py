"""Where data that depends on `u` stops making sense: its poles, roots and logarithms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx._compat import rebuilt
from fvfenicsx.expressions.structure import Expr

# Below this base a fractional power is linear. Its inverse square must not overflow.
_SMALLEST_BASE = 1e-100
_ONE = ufl.as_ufl(1.0)

type Kind = Literal["pole", "positive", "cusp", "start"]


@dataclass(frozen=True)
class Barrier:
    """A scalar that depends on `u`, and whose zero an iteration must not step across.

    Attributes:
        kind: A "pole" keeps its sign, and a "positive" one stays so. Beyond a "cusp" the data is
            defined, but its slope there is infinite. One for the "start" is only not started on.
        active: 1 where the barrier counts, and 0 where a condition switches it off.
    """

    value: Expr
    kind: Kind
    active: Expr = _ONE


def barriers(data: Expr, unknown: Expr) -> list[Barrier]:
    """The barriers of an expression that depend on the value of the unknown alone."""
    found = dict.fromkeys(_search(data, unknown, _ONE, set()))
    return [barrier for barrier in found if is_pointwise(barrier.value * barrier.active)]


def is_pointwise(node: Expr) -> bool:
    """Whether an expression has no free index and no derivative."""
    derivatives = any(isinstance(part, classes.Derivative) for part in unique_pre_traversal(node))
    return not (derivatives or node.ufl_free_indices)


def _search(node: Expr, unknown: Expr, active: Expr, seen: set) -> Iterator[Barrier]:
    if (node, active) in seen or unknown not in extract_coefficients(node):
        return
    seen.add((node, active))
    parts = node.ufl_operands
    if isinstance(node, classes.Conditional):
        yield from _search(parts[1], unknown, ufl.conditional(parts[0], active, 0.0), seen)
        yield from _search(parts[2], unknown, ufl.conditional(parts[0], 0.0, active), seen)
        return
    for part in parts:
        yield from _search(part, unknown, active, seen)
    own = _own_barrier(node, unknown, active)
    if own and unknown in extract_coefficients(own.value):
        yield own


def _own_barrier(node: Expr, unknown: Expr, active: Expr) -> Barrier | None:
    if isinstance(node, classes.Division):
        return Barrier(node.ufl_operands[1], "pole", active)
    if isinstance(node, classes.Ln):
        return Barrier(node.ufl_operands[0], "positive", active)
    if (power := as_power(node)) is None:
        return None
    base, exponent = power[0], number(power[1])
    if exponent is not None and exponent.is_integer():
        return Barrier(base, "pole", active) if exponent < 0 else None
    if exponent is None or exponent < 1:
        if isinstance(base, classes.Abs | classes.MaxValue):
            first, last = base.ufl_operands[0], base.ufl_operands[-1]
            return Barrier(first if unknown in extract_coefficients(first) else last, "cusp")
        if unknown in extract_coefficients(active):
            return Barrier(base, "cusp")
    return Barrier(base, "positive", active)


def as_power(node: Expr) -> tuple[Expr, Expr] | None:
    """The base and the exponent, if it has them."""
    if isinstance(node, classes.Sqrt):
        return node.ufl_operands[0], ufl.as_ufl(0.5)
    return node.ufl_operands if isinstance(node, classes.Power) else None


def number(node: Expr) -> float | None:
    """The present value of an expression of numbers and scalar constants."""
    leaves = [part for part in unique_pre_traversal(node) if not part.ufl_operands]
    known = fem.Constant | classes.ConstantValue
    if not all(isinstance(leaf, known) and not leaf.ufl_shape for leaf in leaves):
        return None
    values = {leaf: float(leaf.value) for leaf in leaves if isinstance(leaf, fem.Constant)}
    return float(np.real(ufl.as_ufl(ufl.replace(node, values))(())))


def with_finite_slopes(node: Expr, unknown: Expr) -> Expr:
    """The same data, but a fractional power of 0 has a derivative, and one of less is 0."""
    if not node.ufl_operands or unknown not in extract_coefficients(node):
        return node
    parts = [with_finite_slopes(part, unknown) for part in node.ufl_operands]
    if any(new is not old for new, old in zip(parts, node.ufl_operands)):
        node = rebuilt(node, parts)
    if (power := as_power(node)) is None or unknown not in extract_coefficients(power[0]):
        return node
    (base, exponent), value = power, number(power[1])
    if value is not None and value.is_integer():
        return node
    least = ufl.max_value(base, _SMALLEST_BASE)
    if value is not None and value < 0:
        return least**exponent
    return ufl.conditional(ufl.ge(base, 0), base, 0.0) * least ** (exponent - 1)
