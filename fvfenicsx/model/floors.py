"""Conditions with a floor, as linear ones: on each facet and cell, u is above the floor or not."""

from dataclasses import replace

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.conditions import Bed, Neumann, Robin, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.leakage import Leak
from fvfenicsx.model.timeline import branch_points, derivative
from fvfenicsx.parallel import global_any


def has_floors(equation: Equation) -> bool:
    return any(side.kind is Bed for side in equation.sides) or bool(kinks(equation))


def kinks(equation: Equation) -> list[Expr]:
    """The distinct `max(u, floor)` of the conditions over regions."""
    supplies = [leak.supply for leak in equation.leaks if leak.floor is not None]
    return list(dict.fromkeys(node for e in supplies for node in _maxima(e, equation.unknown)))


def _maxima(data: Expr, u: Expr) -> list[Expr]:
    nodes = unique_pre_traversal(data)
    return [n for n in nodes if isinstance(n, ufl.classes.MaxValue) and n.ufl_operands[0] == u]


def branches(side: Side, u: Expr) -> tuple[Side, Side]:
    """A bed as a Robin condition, where u is above its floor, and as a Neumann one elsewhere."""
    outflow, floor, ambient = side.data
    above, below = (ufl.replace(outflow, {ufl.max_value(u, floor): v}) for v in (u, floor))
    return (
        replace(side, kind=Robin, data=(derivative(above, u), ambient)),
        replace(side, kind=Neumann, data=(below,)),
    )


def kink_weight(equation: Equation, kink: Expr) -> Expr:
    """The h of the conditions over regions that have this kink."""
    u = equation.unknown
    others = {node: u if node == kink else node.ufl_operands[1] for node in kinks(equation)}
    return -derivative(ufl.replace(equation.source, others), u)


def linearized(equation: Equation, rows: np.ndarray, cells: np.ndarray) -> Equation:
    """The equation, given where u is above the floors. Other nonlinear data stays as it is.

    Args:
        rows, cells: Masks of the rows of `grid.boundary`, and (kink, cell).
    """
    grid, u, sides = equation.domain.grid, equation.unknown, []
    for side in equation.sides:
        if side.kind is not Bed:
            sides.append(side)
            continue
        for part, mask in zip(branches(side, u), (rows, ~rows)):
            if global_any(grid.comm, facets := side.facets & mask):
                sides.append(replace(part, facets=facets))
    chosen = {
        kink: ufl.conditional(grid.cell_function(1.0 * mask) > 0.5, *kink.ufl_operands)
        for kink, mask in zip(kinks(equation), cells)
    }

    def split(supply: Expr) -> tuple[Expr, Expr]:
        affine = ufl.replace(supply, chosen)
        if any(u in extract_coefficients(node) for node in branch_points(affine)):
            return ufl.zero(), affine
        return -derivative(affine, u), ufl.replace(affine, {u: ufl.as_ufl(0.0)})

    result = replace(equation, sides=tuple(sides), frozen=True)
    if chosen:
        leaks = [
            leak if leak.floor is None else Leak(leak.line, *split(leak.supply), rest=leak.rest)
            for leak in equation.leaks
        ]
        loss, source = split(equation.source)
        reaction = equation.reaction + loss
        result = replace(result, leaks=tuple(leaks), reaction=reaction, source=source)
    return result.placed_as(equation)
