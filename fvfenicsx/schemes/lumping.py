"""The terms that every nodal scheme takes at the vertices, where data is not resolved."""

import math
from dataclasses import replace

import numpy as np
import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.quadrature import point_measure
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.averaging import Averaged, LumpedSide
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.forms import Discretization, Forms


def with_lumps(discretize: Discretization) -> Discretization:
    """The same scheme, for an equation that may be `Averaged`."""

    def forms(equation: Equation, u: Expr) -> Forms:
        plain = discretize(equation, u)
        return _add_lumps(plain, equation, u) if isinstance(equation, Averaged) else plain

    return forms


def _add_lumps(forms: Forms, equation: Averaged, u: Expr) -> Forms:
    """At the vertices, hat functions and indicators are the same test functions."""
    grid, residual = equation.domain.grid, forms.residual
    v, sources, boundary = residual.arguments()[0], [], []
    if equation.lumps:
        source, dx = equation.lumps[0] - equation.lumps[1] * u, _at_vertices("dx", grid, grid.dim)
        residual -= source * v * dx
        sources = [(source * hat, dx) for hat in Cell(grid.mesh).barycentric()]
    for side, ds in equation.on_sides(_at_vertices("ds", grid, grid.dim - 1)):
        if isinstance(side, LumpedSide):
            boundary.append((side.facets, side.data[0] * u + side.data[1]))
            residual += boundary[-1][1] * v * ds
    return replace(forms, residual=residual, lumped_sources=sources, lumped_boundary=boundary)


def _at_vertices(kind: str, grid: Grid, dim: int) -> ufl.Measure:
    weights = np.full(dim + 1, 1 / math.factorial(dim + 1))
    return point_measure(kind, grid.mesh, np.eye(dim + 1), weights)
