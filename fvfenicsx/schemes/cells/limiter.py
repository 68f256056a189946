"""Keeping a post-processed solution near its cell values where diffusion is weak.

Its gradient is the diffusive flux over the diffusion. Where convection or reaction dominates a
cell, that flux is a small remainder of their balance, and the quotient means nothing.
"""

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.values import invert
from fvfenicsx.parallel import global_any
from fvfenicsx.schemes.cells.data import CellData

# A cell is limited once its flow and reaction are this many times its weakest conductance: about
# a cell Peclet number of 2.5. Less would clip true extrema; more lets larger wiggles through.
_DOMINANT = 10


def limiter(
    grid: Grid,
    data: CellData,
    dirichlet: np.ndarray,
    values: np.ndarray,
    vertex: np.ndarray,
    middle: np.ndarray,
) -> np.ndarray:
    """(cell,) The share to keep of a quadratic that is added to the cell's value.

    As in Barth and Jespersen's limiter, the sum stays in the range of the values around the cell.
    That range is widened, without end as diffusion takes over.

    Args:
        vertex, middle: The quadratic's coefficients of `l_a` and of `l_a l_b`.
    """
    rates = np.abs(data.flows).sum(axis=1) / 2 + np.abs(data.reaction)
    if not global_any(grid.comm, rates):
        return np.ones(grid.count)
    edges = grid.edge_vectors()
    resistance = np.einsum("ked,ked->ke", edges @ invert(data.diffusion), edges).max(axis=1)
    excess = rates * resistance / (grid.volumes * _DOMINANT) - 1
    if not global_any(grid.comm, excess > 0):
        return np.ones(grid.count)

    walls, given = grid.boundary.nodes[dirichlet], (data.values[:, None] + data.tilts)[dirichlet]
    own = np.repeat(values[:, None], grid.dim + 1, axis=1)
    rooms = []
    for sign in (1, -1):
        around = np.maximum(
            grid.nodes.largest(grid.cells, sign * own, -np.inf),
            grid.nodes.largest(walls, sign * given, -np.inf),
        )
        rooms.append(around[grid.cells].max(axis=1) - sign * values)
    slack = np.divide(sum(rooms), excess, out=np.full(grid.count, np.inf), where=excess > 0)
    # A quadratic lies between its Bernstein coefficients.
    controls = np.hstack([vertex, vertex[:, simplex.edges(grid.dim)].mean(axis=2) + middle / 2])
    shares = np.ones((2, grid.count))
    for share, room, reach in zip(shares, rooms, (controls.max(axis=1), -controls.min(axis=1))):
        np.divide(room + slack, reach, out=share, where=reach > room + slack)
    # Squared, so that a slope that is far too steep vanishes instead of filling the range.
    return shares.min(axis=0) ** 2
