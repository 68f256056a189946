"""The initial state in a scheme's own values. Each keeps the mass of a patch or a narrow peak."""

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import middle_of
from fvfenicsx.ranges.limits import facet_limits
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import Simplices, cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.solvers.assembly import from_entries
from fvfenicsx.solvers.linear import LinearSolver

_LEAST_WEIGHT = 1e-9  # of the storage around it, for a cell without any
_RTOL = 1e-13


def _checked(grid: Grid, values: np.ndarray) -> np.ndarray:
    if where := name_cells(grid, ~np.isfinite(values).all(axis=1)):
        raise InputError(f"initial is NaN or infinite in {where}; it must be finite")
    return values


def _own(initial: Expr, space: fem.FunctionSpace) -> np.ndarray | None:
    """The values of a function of the scheme's own space, such as the end of an earlier run."""
    if isinstance(initial, fem.Function) and initial.function_space is space:
        initial.x.scatter_forward()
        return initial.x.array.copy()
    return None


def at_nodes(equation: Equation, capacities: np.ndarray) -> np.ndarray:
    """The interpolant; at a jump or a peak, the mean under the (cell, corner) `capacities`."""
    grid, initial = equation.domain.grid, equation.initial
    corners = np.eye(grid.dim + 1)
    whole = Simplices(
        grid, np.arange(grid.count), grid.volumes, corners[None].repeat(grid.count, 0)
    )
    if is_cellwise(initial):
        values = project(cells_of(grid), initial, 0).means[:, None].repeat(grid.dim + 1, axis=1)
    else:
        values = np.array(facet_limits(whole, initial, corners)[0])
        found = remembered(cells_of(grid), [initial])
        values[found.rows] = found.means[0]
    _checked(grid, values)
    if (own := _own(initial, grid.space)) is not None:
        return own
    around = grid.nodes.assemble(grid.cells, capacities)[grid.cells]
    weights = np.where(around > 0, capacities, grid.volumes[:, None])
    lowest = -grid.nodes.largest(grid.cells, -values, -np.inf)  # so that equal values stay exact
    rises = grid.nodes.assemble(grid.cells, weights * (values - lowest[grid.cells]))
    return lowest + rises / grid.nodes.assemble(grid.cells, weights)


def on_each_cell(equation: Equation, degree: int) -> np.ndarray:
    """(cell, dof) The projection onto polynomials."""
    grid = equation.domain.grid
    found = project(cells_of(grid), equation.initial, degree)
    return _checked(grid, np.array(found.at(lagrange.nodes(grid.dim, degree))))


def projection(equation: Equation, unknowns: Unknowns, capacities: np.ndarray) -> np.ndarray:
    """Onto a continuous space, under each cell's `capacities`."""
    grid, halo, cells = unknowns.grid, unknowns.halo, unknowns.cells
    local = on_each_cell(equation, unknowns.degree)
    if (own := _own(equation.initial, unknowns.space)) is not None:
        return own
    typical = grid.mean(capacities / grid.volumes) or 1.0
    weights = np.maximum(capacities, _LEAST_WEIGHT * typical * grid.volumes)
    rule = simplex.rule(grid.dim, 2 * unknowns.degree)
    table = simplex.basis(unknowns.degree, rule.points)
    mass, numbers = table.T * rule.weights @ table, halo.global_indices()[cells]
    level = middle_of(grid.comm, local)
    values = level + halo.assemble(cells, weights[:, None] * (local - level)) / halo.assemble(
        cells, weights[:, None]
    )
    loads = halo.assemble(cells, weights[:, None] * (local - values[cells]) @ mass)
    rows, columns = np.repeat(numbers, len(mass), axis=1), np.tile(numbers, len(mass))
    matrix = from_entries(grid.comm, halo.owned, rows, columns, weights[:, None, None] * mass)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    free = np.zeros(halo.owned, bool)
    with LinearSolver(matrix, free, symmetric=True, dim=grid.dim, options=options) as solver:
        values[: halo.owned] += solver.solve(loads, _RTOL)
    return halo.share(values)
