"""Telling the user when upwinding spreads a solution more than its diffusion does.

Each is measured by what it dissipates at the solution's own gradient, so spreading across the flow
counts as well as spreading along it.
"""

import numpy as np
import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.dual.fields import outflows
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.mesh import simplex
from fvfenicsx.model.values import invert, mean_diffusion
from fvfenicsx.parallel import global_any, global_range, global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.donald_terms import upwinded
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.upwind import LIMITED
from fvfenicsx.schemes.vertex_centered import VertexCentered

# The share of the solution's total variation that must lie in cells where upwinding outweighs
# diffusion. Less would report the coarse far field of a good mesh.
_MOST = 0.5
# Of the range: the least variation that is judged. Below it lie the tails of outflow layers.
_FAINT = 0.01
_ROUND_OFF = 1e-8  # of the values' size
_SLOW = 2  # a cell Peclet number below which even full upwinding adds less than the diffusion


def excess_spreading(solution: Solution) -> str | None:
    """What to tell the user, if upwinding outweighs diffusion where the solution varies.

    Cells at a Dirichlet outflow are left out: no scheme could make their layer thinner.
    """
    equation, scheme, grid = solution.equation, solution.scheme, solution.problem.domain.grid
    on_cells = isinstance(solution, CellSolution)
    if not (on_cells or (isinstance(scheme, VertexCentered) and scheme.degree == 1)):
        return None
    if not equation.convective or equation.dual or scheme.upwind in ("central", LIMITED):
        return None
    diffusion, velocity = mean_diffusion(equation), cell_means(grid, equation.velocity)
    with np.errstate(all="ignore"):
        resistance = np.einsum("kii->k", invert(diffusion))
        peclet = np.linalg.norm(velocity, axis=1) * grid.diameters * resistance
    if not global_any(grid.comm, ~(peclet < _SLOW)):
        return None

    values, flows = _at_corners(solution), outflows(grid, velocity)
    slopes = np.einsum("kad,ka->kd", grid.gradients, values - values[:, :1])
    physical = np.einsum("kd,kde,ke->k", slopes, diffusion, slopes)
    added = _on_facets(solution, flows, slopes) - physical if on_cells else _on_dual_faces(solution)

    boundary = grid.boundary
    leaving = equation.dirichlet & (flows[boundary.cells, boundary.sides] > 0)
    judged = ~grid.nodes.flag(boundary.nodes[leaving])[grid.cells].any(axis=1)
    (low, high), (least, most) = (global_range(grid.comm, v) for v in (values, values[judged]))
    if not most - least > _FAINT * (high - low) + _ROUND_OFF * max(-low, high):
        return None
    variation = judged * np.linalg.norm(slopes, axis=1) * grid.volumes
    spread, total = (global_sum(grid.comm, variation * k) for k in (added > physical, 1))
    if not spread > _MOST * total:
        return None
    return (
        f"upwinding spreads the solution more than its diffusion does, over {spread / total:.0%} "
        "of its variation, so plumes and fronts come out too wide and too low; use VertexCentered("
        'upwind="limited"), or refine the mesh'
    )


def _at_corners(solution: Solution) -> np.ndarray:
    """(cell, corner) The scheme's values; those of cells are averaged around each vertex."""
    grid = solution.problem.domain.grid
    if not isinstance(solution, CellSolution):
        return solution.values[grid.cells]
    sums, counts = (grid.nodes.assemble(grid.cells, v) for v in (solution.values[:, None], 1))
    return sums[grid.cells] / counts[grid.cells]


def _on_dual_faces(solution: Solution) -> np.ndarray:
    """What the scheme's weight dissipates on Donald faces, per volume."""
    equation, u, grid = solution.equation, solution.u, solution.problem.domain.grid
    cell, total = Cell(grid.mesh), 0
    A, b = equation.diffusion, equation.velocity
    for edge in range(len(simplex.edges(grid.dim))):
        weight = upwinded(A, b, cell, edge, solution.scheme.upwind, 1.0, 0.0)
        rise = ufl.dot(ufl.grad(u), cell.edge(edge))
        total += ufl.dot(b, cell.across(edge)) * (weight - 0.5) * rise**2
    return cell_means(grid, total, 1)


def _on_facets(solution: Solution, flows: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """What full upwinding dissipates, per volume. The cell schemes add that less the diffusion."""
    grid = solution.problem.domain.grid
    corners = grid.x[grid.cells]
    # A neighbour's centre lies about twice as far away as the facet's.
    steps = 2 * (corners.mean(axis=1, keepdims=True) - corners) / grid.dim
    jumps = np.einsum("kad,kd->ka", steps, slopes)
    return (np.abs(flows) * jumps**2).sum(axis=1) / (4 * grid.volumes)
