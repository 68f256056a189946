"""The body force as the schemes take it: so that the gradient of a potential drives no flow."""

import numpy as np
from ufl.algorithms import extract_coefficients

from fvfenicsx.dual.fields import outflows
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_max
from fvfenicsx.ranges.limits import moved_inward
from fvfenicsx.ranges.pieces import Simplices, cells_of
from fvfenicsx.ranges.quadrature import integrals, project

# The flux is a difference of `A g` and `A grad u`. An imbalance is measured against at least this
# share of the first, which puts the solver's aim just above the round-off of that difference.
_CANCELLING = 1e-5
_RTOL = 1e-10  # of a force's integrals; what they miss drives a flow


def along_edges(equation: Equation) -> Expr | None:
    """For a force that varies within cells, the mean of the edge element with its line integrals.

    That of a gradient is the gradient of the P1 interpolant. For any other force this is `None`.
    """
    grid, g = equation.domain.grid, equation.body_force
    if g is None or is_cellwise(g) or equation.unknown in extract_coefficients(g):
        return None
    ends = simplex.edges(grid.dim)
    cells = np.repeat(np.arange(grid.count), len(ends))
    frames = np.tile(np.eye(grid.dim + 1)[ends], (grid.count, 1, 1))
    edges = moved_inward(
        Simplices(grid, cells, np.ones(len(cells)), frames), simplex.centre(grid.dim)
    )
    means = integrals(edges, g, _RTOL)[0].reshape(grid.count, len(ends), grid.dim)
    rises = np.einsum("ked,ked->ke", means, grid.edge_vectors())
    slopes = grid.gradients[:, ends[:, 1]] - grid.gradients[:, ends[:, 0]]
    return grid.cell_function(np.einsum("ke,ked->kd", rises, slopes) / (grid.dim + 1))


def rises_to_facets(equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    """The (cell, d) mean force, and its (cell, side) work from the cell's mean to each facet's.

    That work is its integral against the Raviart-Thomas field of a unit outflow.
    """
    grid = equation.domain.grid
    if equation.body_force is None:
        return np.zeros((grid.count, grid.dim)), np.zeros(grid.cells.shape)
    found = project(cells_of(grid), equation.body_force, 1, _RTOL)
    arms = grid.x[grid.cells] - grid.x[grid.cells[:, :1]]
    arms -= arms.mean(axis=1, keepdims=True)
    moments = np.einsum("kad,kad->k", found.at(np.eye(grid.dim + 1)), arms)
    moments /= (grid.dim + 1) * (grid.dim + 2)
    return found.means, (moments[:, None] - np.einsum("kd,kad->ka", found.means, arms)) / grid.dim


def least_flow(equation: Equation, diffusion: np.ndarray) -> float:
    """The least scale of a control volume's flows, for (cell, d, d) tensors; 0 without a force."""
    if equation.body_force is None:
        return 0.0
    grid = equation.domain.grid
    driven = np.einsum("kij,kj->ki", diffusion, cell_means(grid, equation.body_force))
    return _CANCELLING * global_max(grid.comm, np.abs(outflows(grid, driven)).sum(axis=1))
