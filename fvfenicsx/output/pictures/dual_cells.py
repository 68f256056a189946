"""The control volumes of a vertex scheme, as triangles and lines."""

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.model.dual_cells import centres_of, clipping_of
from fvfenicsx.output.pictures.view import Pieces, View
from fvfenicsx.schemes.solution import Solution


def dual_pieces(
    view: View, solution: Solution
) -> tuple[Pieces, np.ndarray, np.ndarray, np.ndarray]:
    """The pieces that are seen, their vertices' values, and segments of both meshes."""
    grid, (cells, corners) = view.grid, view.surface()
    centres = centres_of(solution.problem.equation, getattr(solution.scheme, "dual", "donald"))
    values = grid.read(solution.u)[:, : grid.dim + 1]
    if clipping := clipping_of(solution.problem.domain, centres):
        pieces = Pieces(grid, clipping.cells, clipping.weights)
        rims, primal = pieces.points[:, 1:], (clipping.weights[:, 1:] == 0).all(axis=1).any(axis=1)
        return pieces, clipping.at_sites(values), rims[primal], rims[~primal]
    # Each visible triangle falls into six: a vertex, an edge's midpoint, and the centre.
    chains = np.cumsum(2 ** corners[:, simplex.orders(2)], axis=2)
    if centres is None:
        weights = simplex.entity_centres(grid.dim)[chains]
    else:
        weights = centres[cells[:, None, None], chains]
    pieces = Pieces(grid, np.repeat(cells, 6), weights.reshape(-1, 3, grid.dim + 1))
    values = values[cells[:, None], corners[:, simplex.orders(2)[:, 0]]].ravel()
    return pieces, values, pieces.points[:, :2], pieces.points[:, 1:]
