"""The averaging estimator."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl

from fvfenicsx.dual.quadrature import dual_rule
from fvfenicsx.estimators.classical import Terms, check_linear
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.coefficients import as_tensor
from fvfenicsx.parallel import global_any
from fvfenicsx.reconstruction.projection import weigh
from fvfenicsx.schemes.centring import centred
from fvfenicsx.schemes.solution import Solution

# Around a vertex, cells of one region are one material unless their diffusion differs by this.
_JUMP = 1.1


@dataclass(frozen=True)
class Averaging:
    """Definition 3.2 of Carstensen, Lazarov and Tomov (2005). Not guaranteed.

    It is the distance of the total flux from its projection onto affine functions, on each
    material's part of each Donald cell (their Remark 3.1).
    """

    needs_ghosts: ClassVar[bool] = False

    def estimate(self, solution: Solution) -> Estimate:
        check_linear(solution, "Averaging")
        solution = centred(solution)
        terms = Terms(solution, "Averaging")
        grid, equation = terms.grid, solution.equation
        rule = simplex.rule(grid.dim, 3)
        sampled = on_cells(grid, equation.flux(solution.u), rule.points)
        flux = weigh(rule.projection, sampled)
        rest = sampled - weigh(rule.points, flux)
        squares = grid.volumes * ((rest @ terms.inverse * rest).sum(axis=2) @ rule.weights)
        trace = on_cells(grid, ufl.tr(as_tensor(equation.diffusion, grid.dim)), rule.points)
        # The diffusion's limit at each vertex: equal on all sides where it is continuous.
        limits = np.log(trace) @ rule.projection.T
        regions = np.broadcast_to(equation.domain.cell_values[:, None], limits.shape).astype(float)
        waiting = np.ones(limits.shape, bool)
        while global_any(grid.comm, waiting):
            chosen = _near_largest(
                grid, _near_largest(grid, waiting, regions, 0.5), limits, np.log(_JUMP)
            )
            squares += _distances(grid, chosen, flux, terms.inverse)
            waiting &= ~chosen
        return terms.estimate({"averaging": squares} | terms.shared())


def _near_largest(grid: Grid, corners: np.ndarray, keys: np.ndarray, margin: float) -> np.ndarray:
    """The masked (cell, corner) whose key is within `margin` of the largest at their node."""
    largest = grid.nodes.largest(grid.cells[corners], keys[corners], -np.inf)
    return corners & (keys >= largest[grid.cells] - margin)


@functools.cache
def _corner_masses(dim: int) -> np.ndarray:
    """(corner, vertex, vertex) The integral of `l_a l_b` over a corner, over the cell's volume."""
    rule = dual_rule(dim, 2)
    inside = np.eye(dim + 1)[rule.points.argmax(axis=1)]
    return np.einsum("q,qc,qa,qb->cab", rule.weights, inside, rule.points, rule.points)


def _distances(
    grid: Grid, corners: np.ndarray, flux: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """For each cell, the squared distance of `flux` from its affine fit on the masked corners."""
    width, masses = grid.dim + 1, _corner_masses(grid.dim)
    sizes = grid.nodes.largest(grid.cells, np.broadcast_to(grid.diameters[:, None], corners.shape))
    systems, bases = np.zeros((grid.nodes.size, width, width + grid.dim)), []
    for corner in range(width):
        cells = np.flatnonzero(corners[:, corner])
        nodes = grid.cells[cells, corner]
        offsets = (grid.x[grid.cells[cells]] - grid.x[nodes, None]) / sizes[nodes, None, None]
        basis = np.concatenate([np.ones((len(cells), width, 1)), offsets], axis=2)
        tested = basis.transpose(0, 2, 1) @ masses[corner] * grid.volumes[cells, None, None]
        np.add.at(systems, nodes, tested @ np.concatenate([basis, flux[cells]], axis=2))
        bases.append((cells, nodes, basis))
    used = grid.nodes.sum(systems)[:, 0, 0] > 0
    fits = np.zeros((grid.nodes.size, width, grid.dim))
    fits[used] = np.linalg.solve(systems[used, :, :width], systems[used, :, width:])
    squares = np.zeros(grid.count)
    for mass, (cells, nodes, basis) in zip(masses, bases):
        misfit = flux[cells] - basis @ fits[nodes]
        squares[cells] += np.einsum("kad,kad->k", mass @ misfit, misfit @ inverse[cells])
    return np.abs(squares) * grid.volumes
