"""The polynomial part of the lifting: a continuous function on the cells along the boundary.

Its Dirichlet nodes are given. Conjugate gradient steps choose the others to lower its energy. Any
values keep the bound valid, since `lifting.py` bounds what this part leaves of the data.
"""

import functools
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.lagrange import Unknowns, facet_dofs
from fvfenicsx.parallel import global_sum
from fvfenicsx.reconstruction.reference import from_lagrange

# The steps end after so many, or when one gains less than this share of the squared energy. Each
# costs a pass over the cells along the boundary.
_STEPS, _LEAST_GAIN = 20, 0.01


@dataclass(frozen=True)
class Polynomial:
    """A continuous function with (cell, dof) `values` in `simplex.lagrange`; 0 in other cells."""

    grid: Grid
    degree: int
    cells: np.ndarray
    values: np.ndarray

    def function(self) -> fem.Function:
        """The same, in a discontinuous space. This is collective."""
        values = np.zeros((self.grid.count, self.values.shape[1]))
        values[self.cells] = self.values
        return self.grid.discontinuous(values, self.degree)

    def gradient_norms(self, diffusion: np.ndarray) -> np.ndarray:
        """For each of its cells `||A^(1/2) grad w||`, with (all cells, d, d) tensors A."""
        table = _gradients(self.grid.dim, self.degree)
        slopes = _apply(table, self.values - self.values[:, :1])
        weighted = _metric(self.grid, self.cells, diffusion) @ slopes
        return np.sqrt(np.abs(np.einsum("kdn,kdn->k", weighted, slopes)))

    def norms(self) -> np.ndarray:
        """The L2 norm on each of its cells."""
        coefficients = self.values @ from_lagrange(self.grid.dim, self.degree)
        return np.linalg.norm(coefficients, axis=1) * np.sqrt(self.grid.volumes[self.cells])

    def boundary_norms(self) -> np.ndarray:
        """The L2 norm on each row of `grid.boundary`."""
        dim, outer = self.grid.dim, self.grid.boundary
        positions, norms = np.full(self.grid.count, -1), np.zeros(len(outer.cells))
        positions[self.cells] = np.arange(len(self.cells))
        rows = np.flatnonzero(positions[outer.cells] >= 0)
        dofs = facet_dofs(dim, self.degree)[outer.sides[rows]]
        values = self.values[positions[outer.cells[rows], None], dofs]
        norms[rows] = np.linalg.norm(values @ from_lagrange(dim - 1, self.degree), axis=1)
        return norms * np.sqrt(outer.areas)


def lower_energy(
    unknowns: Unknowns,
    cells: np.ndarray,
    start: np.ndarray,
    free: np.ndarray,
    diffusion: np.ndarray,
    decay: np.ndarray,
) -> np.ndarray:
    """Change the `free` dofs to lower `(A grad w, grad w) + (decay w, w)` on some cells.

    This is collective. The coefficients are given for all cells.
    """
    grid, halo, dofs = unknowns.grid, unknowns.halo, unknowns.cells[cells]
    table, values = _gradients(grid.dim, unknowns.degree), from_lagrange(grid.dim, unknowns.degree)
    metric, mass = _metric(grid, cells, diffusion), values @ values.T
    weights, flat = (decay * grid.volumes)[cells, None], table.reshape(len(table), -1)

    def image_of(vector: np.ndarray) -> np.ndarray:
        local = vector[dofs]
        fluxes = (metric @ _apply(table, local)).reshape(len(cells), flat.shape[1])
        return halo.assemble(dofs, fluxes @ flat.T + weights * (local @ mass))

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        return global_sum(grid.comm, left[: halo.owned] @ right[: halo.owned])

    squares = np.tensordot(metric, table @ table.transpose(0, 2, 1), ((1, 2), (1, 2)))
    diagonal = halo.assemble(dofs, squares + weights * np.diag(mass))
    scaling = np.divide(1, diagonal, out=np.zeros(halo.size), where=free & (diagonal > 0))
    w, residual, search, previous = start.copy(), -image_of(start), np.zeros(halo.size), np.inf
    energy = -dot(w, residual)
    for _ in range(_STEPS):
        current = dot(residual, scaling * residual)
        search = scaling * residual + current / previous * search
        image = image_of(search)
        if not (current > 0 and (curvature := dot(search, image)) > 0):
            break
        length, previous = current / curvature, current
        w += length * search
        residual -= length * image
        energy -= length * current
        if length * current <= _LEAST_GAIN * energy:
            break
    return w


@functools.cache
def _gradients(dim: int, degree: int) -> np.ndarray:
    """(dof, d, n) The orthonormal coefficients of each basis function's reference gradient."""
    rule = simplex.rule(dim, 2 * degree)
    legendre = simplex.legendre(degree, rule.points)
    tests = legendre[0, : simplex.polynomial_count(dim, degree - 1)] * rule.weights
    return np.tensordot(from_lagrange(dim, degree), legendre[1:] @ tests.T, (1, 1))


def _apply(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (values @ table.reshape(len(table), -1)).reshape(len(values), *table.shape[1:])


def _metric(grid: Grid, cells: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """(cell, d, d) The weight of a reference gradient in the energy."""
    gradients = grid.gradients[cells, 1:]
    tensors = diffusion[cells] * grid.volumes[cells, None, None]
    return gradients @ tensors @ gradients.transpose(0, 2, 1)
