"""Where a scheme on cells makes its own error in a goal."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.fields import outflows, vertex_values
from fvfenicsx.expressions.sampling import cell_means, on_facets
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.schemes.cells.solution import CellSolution


def cell_errors(solution: CellSolution, z: fem.Function) -> np.ndarray:
    """For each cell, `|(flux(u_h) - t, grad z)| + |<[u_h], A grad z . n>| / 2`, to refine by.

    The scheme's own flux t differs from that of its `u` by upwinding. The jumps of `u` have a mean
    where the scheme is not the mixed method. The rest of the error is the product of two energy
    errors, and lies where that of any scheme does.
    """
    equation, u, grid = solution.equation, solution.u, solution.problem.domain.grid
    own = vertex_values(grid, solution.balance.fluxes).mean(axis=1)
    excess = cell_means(grid, equation.flux(u)) - own
    upwinding = np.einsum("kd,kd->k", excess, cell_means(grid, ufl.grad(z))) * grid.volumes

    rule = simplex.rule(grid.dim - 1, degree_of(u))
    means = (on_facets(grid, u, rule.points) * rule.weights).sum(axis=1).reshape(grid.cells.shape)
    jumps = np.where(grid.neighbours >= 0, means - grid.across(means), 0)
    through = outflows(grid, cell_means(grid, equation.diffusion * ufl.grad(z)))
    return np.abs(upwinding) + np.abs((jumps * through).sum(axis=1)) / 2
