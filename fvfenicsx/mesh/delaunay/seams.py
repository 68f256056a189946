"""The edges along which a mesh's tags or data change, and which must therefore stay."""

import numpy as np
from dolfinx import fem

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import discontinuous


def seams(domain: Domain, functions: list[fem.Function]) -> np.ndarray:
    """A (cell, side) mask. Across any other edge, each function is one polynomial."""
    grid = domain.grid
    found = np.zeros(grid.cells.shape, bool)
    found[grid.boundary.cells, grid.boundary.sides] = True
    labels = [domain.cell_values, *[domain.arrays.origins] * bool(domain.arrays)]
    for function in functions:
        if hasattr(function, "overlay"):  # a raster is read anew from its pixels
            labels.append(function.overlay.used)
        else:
            found |= _breaks(grid, function)
    for label in labels:
        own = label.astype(np.int64)[:, None]
        found |= own != grid.across(own)
    return found


def _breaks(grid: Grid, function: fem.Function) -> np.ndarray:
    """Both cells of an edge continue their polynomials to the nodes of one triangle on it."""
    degree = function.ufl_element().embedded_superdegree
    element = simplex.lagrange(2, degree)
    table = grid.read(discontinuous(function, element))
    table = table.reshape(grid.count, element.dim, int(np.prod(function.ufl_shape)))
    found, cells = np.zeros(grid.cells.shape, bool), np.arange(grid.count)
    ends = np.stack([grid.facet_corners(cells, np.full(grid.count, k)) for k in range(3)], axis=1)
    first, last = np.moveaxis(grid.x[grid.cells[cells[:, None, None], ends]], 2, 0)
    along, start = last - first, np.eye(3)[ends[..., 0]]
    # The round-off of the coordinates counts too, in proportion to the slope.
    rounding = 1e-13 * np.abs(first).max(axis=2) / np.linalg.norm(along, axis=2)
    noise = (
        1e-12 * np.abs(table).max(axis=1)[:, None]
        + rounding[..., None] * np.ptp(table, axis=1)[:, None]
    )
    for length, height in element.points:
        offsets = length * along + height / 2 * along[..., ::-1] * (-1, 1)
        weights = start + np.einsum("kad,ksd->ksa", grid.gradients, offsets)
        values = simplex.basis(degree, weights) @ table if grid.count else noise
        for own, allowed in zip(np.moveaxis(values, 2, 0), np.moveaxis(noise, 2, 0)):
            found |= ~(np.abs(own - grid.across(own)) <= allowed * (degree > 0))
    return found
