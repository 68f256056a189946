"""Time steps by hand, for the nodal schemes that lump the reaction."""

import functools
import math
from dataclasses import replace

from ufl.algorithms import extract_coefficients

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.model.conditions import Robin, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.storage import Storage

_RULE = 4  # a hat function times cubic data; a higher degree would cost assembly time


def stored_sources(equation: Equation, u: Expr) -> list[tuple[Expr, Expr]]:
    """For each corner, `f - c u` with its measure; none unless f holds a last time step.

    Vertex a takes `(integral of k l_a) (old_a - u_a)` from `k old - k u`. With the hat functions
    `l_a` as weights, the corners sum to the true integral, and keep the signs of k and `old`.
    """
    storage = Storage(equation.supply, equation.loss, _is_linear, extract_coefficients(u))
    if not storage:
        return []
    mesh = equation.domain.mesh
    cell = Cell(mesh)
    rule = simplex.rule(cell.dim, _RULE)
    dx = point_measure("dx", mesh, rule.points, rule.weights / math.factorial(cell.dim))
    values = [functools.partial(cell.at, corner=corner) for corner in range(cell.dim + 1)]
    return [
        (hat * (storage.source(value) - equation.loss * value(u)), dx)
        for hat, value in zip(cell.barycentric(), values)
    ]


def lumped_side(side: Side, cell: Cell) -> Side:
    """A Robin side whose `ambient`, if a last time step, takes the vertex's value as u does."""
    if side.kind is not Robin or type(side) is not Side:
        return side
    transfer, ambient = side.data
    return replace(
        side, data=(transfer, Storage(ambient, transfer, _is_linear).source(cell.lumped))
    )


def _is_linear(function: Expr) -> bool:
    return degree_of(function) == 1
