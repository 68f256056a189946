"""Pixels as a UFL coefficient.

It is a DG0 function. Where the mesh does not follow the pixels, that function has an `overlay`,
which a `Program` reads in its place; compiled forms see only the function.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.expressions.places import Places
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.pixels import Pixels
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import global_any

_MEAN_RULE = 4  # for the function's value in a cell of many pixels, on which no bound rests
# A point is moved toward its cell's centre by this share of the way, so that on an edge of the
# domain it finds a pixel inside.
_INWARD = 1e-12


class Overlay:
    """Pixels on the owned cells of a grid, of which a mask is `used`.

    Attributes:
        corners, boxes: Each cell's positions and box, as `Pixels` has them.
        varies: A mask of the used cells whose box holds several values.
        kept: What was worked out for this overlay, by whoever did so.
    """

    def __init__(self, grid: Grid, pixels: Pixels, used: np.ndarray) -> None:
        self.pixels, self.used = pixels, used
        self.corners = pixels.positions(grid.x)[grid.cells]
        self.boxes = pixels.boxes(self.corners)
        self.boxes[~used, 1] = self.boxes[~used, 0]
        self.varies = np.ptp(pixels.ranges(self.boxes), axis=1) > 0
        self.kept: dict[Any, Any] = {}

    def __call__(self, at: Places) -> np.ndarray:
        """(cell, point) The values."""
        points = at.points if at.sets is None or len(at.points) == 1 else at.points[at.sets]
        return self.at(at.cells, points + _INWARD * (1 / points.shape[2] - points))

    def between(self, at: Places) -> np.ndarray:
        """(cell, 1) The value amid each row of points, for pieces that have only one."""
        if at.amid is not None:
            return self.at(at.cells, at.amid)
        count = at.points.shape[1]
        return self.at(at.cells, (np.full(count, 1 / count) @ at.points)[:, None])

    def at(self, cells: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """(cell, point) At (cell or 1, point, vertex) barycentric coordinates."""
        cells = np.arange(len(self.used))[cells] if isinstance(cells, slice) else cells
        return self.pixels.at(self.corners, self.boxes, cells.astype(np.int64), points)

    def around(self, at: Places) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the corners of some pieces, and their boxes."""
        corners = self.pixels.positions(at.points @ at.grid.x[at.nodes])
        return corners, self.pixels.boxes(corners, self.boxes[at.cells])

    def moved(self, nesting: Nesting, name: str) -> fem.Function:
        """The coefficient on a nested mesh."""
        return pixel_function(nesting.child, self.pixels, nesting.pull(self.used), name)


def pixel_function(grid: Grid, pixels: Pixels, used: np.ndarray, name: str) -> fem.Function:
    """The coefficient with these values on a mask of the cells. This is collective."""
    overlay, rule = Overlay(grid, pixels, used), simplex.rule(grid.dim, _MEAN_RULE)
    values = overlay.at(slice(None), simplex.centre(grid.dim)[None])[:, 0]
    rough = np.flatnonzero(overlay.varies)
    values[rough] = overlay.at(rough, rule.points[None]) @ rule.weights
    function = grid.cell_function(values, name)
    if global_any(grid.comm, overlay.varies):
        function.overlay = overlay
    return function
