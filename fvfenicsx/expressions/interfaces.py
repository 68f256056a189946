"""The facets along which an expression jumps."""

import numpy as np

from fvfenicsx.expressions.sampling import on_facets
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid


def jumps(grid: Grid, data: Expr) -> np.ndarray:
    """A (cell, side) mask, from points near each vertex of a facet."""
    found, points = np.zeros(grid.cells.shape, bool), (1 + 2 * np.eye(grid.dim)) / (grid.dim + 2)
    for index in np.ndindex(data.ufl_shape):
        with np.errstate(all="ignore"):
            values = on_facets(grid, data[index] if index else data, points)
            own = values.T.reshape(values.shape[1], *grid.cells.shape)
            other = np.array([grid.across(table) for table in own])
            found |= (np.abs(own - other) > 1e-6 * (np.abs(own) + np.abs(other))).all(axis=0)
    return found
