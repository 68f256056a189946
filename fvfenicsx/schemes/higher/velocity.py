"""A smooth velocity as polynomials that keep its outflows and its divergence.

This is an interpolant of Brezzi, Douglas and Marini. The schemes integrate it exactly, so a flow
without divergence carries a constant unchanged, and the error does not grow with the datum of u.
"""

import functools

import numpy as np

from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid

# Of the rules for the moments, beyond what polynomials need. The datum multiplies their error.
_SPARE_EXACTNESS = 6


@functools.cache
def _interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the matrix from a reference field's flat (point, d) samples to (dof, d) values.

    It is the least change to the L2 projection that restores the moments of the outflows, and
    those against the gradients of one degree less.
    """
    inside, facet = (simplex.rule(n, 2 * degree + _SPARE_EXACTNESS) for n in (dim, dim - 1))
    frames = np.eye(dim + 1)[simplex.facets(dim)]
    points, count = np.vstack([inside.points, *(facet.points @ frames)]), len(inside.points)
    slopes = simplex.legendre(degree - 1, inside.points)[1:, 1:] * inside.weights
    tests = simplex.legendre(degree, facet.points)[0] * facet.weights
    outflows = np.einsum("st,kq,sc->sktqc", np.eye(dim + 1), tests, simplex.gradients(dim))
    inner, outer = slopes.shape[1], (dim + 1) * len(tests)
    moments = np.zeros((inner + outer, len(points) * dim))
    moments[:inner, : count * dim] = slopes.transpose(1, 2, 0).reshape(inner, -1)
    moments[inner:, count * dim :] = outflows.reshape(outer, -1)

    basis = simplex.legendre(degree, points)[0]
    weights = np.pad(inside.weights, (0, len(points) - count))
    at_nodes = simplex.legendre(degree, lagrange.nodes(dim, degree))[0]
    projection, samples, values = (
        np.kron(table, np.eye(dim)) for table in (basis * weights, basis.T, at_nodes.T)
    )
    own = moments @ samples
    return points, values @ (projection + np.linalg.pinv(own) @ (moments - own @ projection))


def interpolated(grid: Grid, velocity: Expr, degree: int) -> np.ndarray:
    """(cell, dof, d) Its values in `simplex.lagrange`."""
    points, matrix = _interpolation(grid.dim, degree)
    result = np.empty((grid.count, len(matrix) // grid.dim, grid.dim))
    for cells, values in Sampler(grid, {"": velocity}, points).chunks():
        corners = grid.x[grid.cells[cells]]
        pulled = values[""] @ grid.gradients[cells, 1:].transpose(0, 2, 1)
        found = pulled.reshape(len(corners), matrix.shape[1]) @ matrix.T
        result[cells] = found.reshape(result[cells].shape) @ (corners[:, 1:] - corners[:, :1])
    return result
