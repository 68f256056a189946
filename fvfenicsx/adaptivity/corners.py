"""Where the boundary's shape and conditions make a solution singular.

A ridge is a vertex in 2D and an edge in 3D. Where the boundary opens by the angle w at one, a
harmonic function behaves like r^(pi / w), or like r^(pi / 2w) if just one side is Dirichlet.
"""

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation

_ROUND_OFF = 1e-6  # of an exponent


def ridge_exponents(equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    """The (cell, ridge) local ridges, and the exponent at each; infinite where there is none."""
    grid, outer = equation.domain.grid, equation.domain.grid.boundary
    ridges, halo = (grid.cells, grid.nodes) if grid.dim == 2 else grid.entities(1)
    own = np.arange(3)[:, None] if grid.dim == 2 else simplex.edges(3)
    walls = equation.dirichlet | equation.sealed
    on_facets = (outer.nodes if grid.dim == 2 else grid.boundary_edges)[walls]
    # Interior Dirichlet facets divide the cells around a ridge into wedges, taken as equal.
    wedges, outside = halo.assemble(on_facets, 0.5), halo.flag(on_facets)
    fixed = halo.assemble(on_facets, equation.dirichlet[walls, None] / 2)
    mixed = (fixed > 0) & (fixed < wedges)

    cells, local = np.nonzero(outside[ridges])
    sides = np.array([np.setdiff1d(np.arange(grid.dim + 1), vertices) for vertices in own])
    normals = grid.gradients[cells[:, None], sides[local]]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosines = -np.einsum("nd,nd->n", normals[:, 0], normals[:, 1])
    angles = halo.assemble(ridges[cells, local], np.arccos(np.clip(cosines, -1, 1)))

    exponents = np.full(halo.size, np.inf)
    exponents[outside] = np.pi * wedges[outside] / (angles * (1 + mixed))[outside]
    # r^1 is linear. Beyond it a flat side has nothing, and a right angle of mixed sides has r^3.
    linear = np.abs(exponents - 1) < _ROUND_OFF
    exponents[linear] = np.where(mixed[linear], 3, np.inf)
    return ridges, exponents + _ROUND_OFF
