"""The water that a computed flow loses or gains on interior lines and surfaces."""

import numpy as np
import ufl

from fvfenicsx.expressions.sampling import on_boundary
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_any

# A jump of `b . n` below this share of the speeds beside it is round-off. Thin cells need the room.
_ROUND_OFF = 1e-11


def leaving_water(grid: Grid, velocity: Expr) -> Expr:
    """On tagged interior facets, the mean of the two cells' outward `b . n`, for a linear b.

    It is the normal part of a linear field, and so keeps its values on a refined mesh.
    """
    rows = grid.boundary
    values = on_boundary(grid, velocity, np.eye(grid.dim), np.arange(len(rows.cells)))
    inward = grid.gradients[rows.cells, rows.sides]
    slopes = np.linalg.norm(inward, axis=1, keepdims=True)
    own = -np.einsum("fad,fd->fa", values, inward / slopes)
    water = np.column_stack([grid.netted(column) for column in own.T])
    speeds = grid.netted(np.abs(values).max(axis=(1, 2)))
    water[~rows.inner | (np.abs(water).max(axis=1) <= _ROUND_OFF * speeds)] = 0
    if not global_any(grid.comm, water != 0):
        return ufl.zero()
    # The field l_a (x_a - x_F) has flux through the facet F alone.
    arms = grid.x[rows.nodes] - grid.x[grid.cells[rows.cells, rows.sides]][:, None]
    field = np.zeros((*grid.cells.shape, grid.dim))
    np.add.at(field, (rows.cells[:, None], rows.corners), (water * slopes)[:, :, None] * arms)
    return ufl.dot(grid.discontinuous(field, 1, (grid.dim,)), ufl.FacetNormal(grid.mesh))
