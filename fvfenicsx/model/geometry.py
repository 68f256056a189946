"""Values that belong to a cell or to one of its facets, as UFL expressions."""

import functools

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx.dual.cell import Cell
from fvfenicsx.expressions.sampling import on_boundary, on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid


def by_side(grid: Grid, values: list[Expr]) -> Expr:
    """On a facet, the value for that side of its cell. The normal tells it, also at a vertex."""
    normal = ufl.FacetNormal(grid.mesh)
    cosines = [-ufl.dot(normal, g) / ufl.sqrt(ufl.dot(g, g)) for g in Cell(grid.mesh).gradients]
    result = values[-1]
    for side in reversed(range(grid.dim)):
        rival = functools.reduce(ufl.max_value, cosines[side + 1 :])
        result = ufl.conditional(ufl.gt(cosines[side], rival), values[side], result)
    return result


def with_fixed_geometry(grid: Grid, expressions: list[Expr]) -> list[Expr]:
    """The expressions with functions in place of all geometry but x and the normal.

    They then keep their values on a nested mesh.
    """
    for kind, fix in (
        (classes.GeometricFacetQuantity, _on_facets),
        (classes.GeometricCellQuantity, _on_cells),
    ):
        nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
        found = dict.fromkeys(
            node
            for node in nodes
            if isinstance(node, kind)
            and not isinstance(node, classes.SpatialCoordinate | classes.FacetNormal)
        )
        if found:
            fixed = {
                node: fix(grid, node) for node in sorted(found, key=lambda n: type(n).__name__)
            }
            expressions = [ufl.replace(expression, fixed) for expression in expressions]
    return expressions


def _on_cells(grid: Grid, quantity: Expr) -> Expr:
    if isinstance(quantity, classes.CellCoordinate):
        return ufl.as_vector(with_fixed_geometry(grid, Cell(grid.mesh).barycentric()[1:]))
    return grid.cell_function(on_cells(grid, quantity, simplex.centre(grid.dim))[:, 0])


def _on_facets(grid: Grid, quantity: Expr) -> Expr:
    outer, table = grid.boundary, np.zeros((grid.dim + 1, grid.count, *quantity.ufl_shape))
    values = on_boundary(grid, quantity, simplex.centre(grid.dim - 1), np.arange(len(outer.cells)))
    table[outer.sides, outer.cells] = values[:, 0]
    return by_side(grid, list(map(grid.cell_function, table)))
