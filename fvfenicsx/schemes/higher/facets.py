"""A conservative flux that is linear on each cell, for a solution of degree 2 or more.

The solution's own outflows are averaged across each facet. What the corners then lack is of the
order of the error, and is passed on within the dual cells, as all of the flux is at degree 1.
"""

import functools

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.higher.balance import dual_weights
from fvfenicsx.schemes.higher.data import projected
from fvfenicsx.schemes.higher.forms import rule


@functools.cache
def _traces(dim: int, degree: int, box: bool) -> np.ndarray:
    """(point, side, vertex) From samples inside a cell to their projection's tested facet means."""
    inside, points = rule(dim, degree), rule(dim - 1, degree).points
    projection = (simplex.legendre(degree, inside.points)[0] * inside.weights).T
    tests, frames = dual_weights(dim - 1, degree, box)[0], np.eye(dim + 1)[simplex.facets(dim)]
    sides = [projection @ simplex.legendre(degree, points @ frame)[0] @ tests for frame in frames]
    return np.stack(sides, axis=1)


def _own_pieces(grid: Grid, flux: Expr, degree: int, box: bool) -> np.ndarray:
    """(cell, side, corner) The outflows of a field. The corner opposite a side has none."""
    dim, traces = grid.dim, _traces(grid.dim, degree, box)
    pieces = np.zeros((grid.count, dim + 1, dim + 1))
    for cells, values in Sampler(grid, {"": flux}, rule(dim, degree).points).chunks():
        areas = -dim * grid.volumes[cells, None, None] * grid.gradients[cells]
        samples = np.broadcast_to(values[""], (len(areas), len(traces), dim))
        tested = np.einsum("kdsa,ksd->ksa", np.tensordot(samples, traces, (1, 0)), areas)
        pieces[cells, np.arange(dim + 1)[:, None], simplex.facets(dim)] = tested
    return pieces


def _agreed(grid: Grid, pieces: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """Pieces that are opposite for neighbours, and 0 on the boundary.

    The more conductive cell gives way.
    """
    facets, halo = grid.entities(grid.dim - 1)
    sides, corners = np.arange(grid.dim + 1)[:, None], simplex.facets(grid.dim)
    numbers = grid.nodes.global_indices()[grid.cells][:, corners]
    slots = facets[:, :, None] * grid.dim + numbers.argsort(axis=2).argsort(axis=2)
    own = pieces[:, sides, corners]
    sums = np.bincount(slots.ravel(), own.ravel(), halo.size * grid.dim).astype(float)
    jumps = halo.sum(sums.reshape(halo.size, grid.dim)).ravel()[slots]
    shares = conductance / halo.assemble(facets, conductance)[facets]
    result = np.zeros(pieces.shape)
    result[:, sides, corners] = own - shares[:, :, None] * jumps
    return result


def facet_pieces(
    equation: Equation, u: fem.Function, balance: DualBalance, conductance: np.ndarray, *, box: bool
) -> tuple[np.ndarray, DualBalance]:
    """(cell, side, corner) Outflows against the vertices' test functions, and what they leave.

    Args:
        box: Whether those functions are the indicators of the Donald cells, or the hat functions.
    """
    grid, degree = equation.domain.grid, degree_of(u)
    equation, outer = projected(equation, degree), grid.boundary
    rows = outer.cells[:, None], outer.sides[:, None], outer.corners
    pieces = _own_pieces(grid, equation.flux(u), degree, box)
    pieces[rows] -= balance.boundary
    pieces = _agreed(grid, pieces, conductance)
    surplus = balance.full_surplus() - pieces.sum(axis=1)
    if balance.stretching is not None:  # it lacks what crosses the inner facets
        carried = _own_pieces(grid, equation.velocity * u, degree, box)
        carried[rows] = 0
        surplus += _agreed(grid, carried, conductance).sum(axis=1)
    pieces[rows] += balance.boundary
    return pieces, DualBalance(grid, 0 * balance.faces, surplus, 0 * balance.boundary)


def tilts(grid: Grid, pieces: np.ndarray, degree: int, *, box: bool) -> np.ndarray:
    """(cell, vertex, d) The linear field with the slopes of those pieces, but no net outflows."""
    dim = grid.dim
    sides, corners = np.arange(dim + 1)[:, None], simplex.facets(dim)
    means = rule(dim - 1, degree).points.T @ dual_weights(dim - 1, degree, box)[0]
    values = pieces[:, sides, corners] @ np.linalg.inv(means)
    slopes = np.zeros(pieces.shape)
    slopes[:, sides, corners] = values - values.mean(axis=2, keepdims=True)
    points = grid.x[grid.cells]
    arms = points[:, None] - points[:, :, None]
    return np.einsum("ksa,ksad->kad", slopes, arms) / (dim * grid.volumes)[:, None, None]
