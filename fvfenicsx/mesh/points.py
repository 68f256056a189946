"""Points in a mesh."""

import dolfinx.geometry
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.grid import Grid


def as_points(points: ArrayLike, dim: int) -> np.ndarray:
    """(n, dim) From one point or a list of them; a 2D point may have a third coordinate of 0."""
    try:
        array = np.atleast_2d(np.asarray(points, float))
    except (TypeError, ValueError):
        array = np.zeros((1, 0))
    if (
        array.ndim != 2
        or array.shape[1] not in (dim, 3)
        or array[:, dim:].any()
        or not np.isfinite(array).all()
    ):
        raise InputError(f"expected points with {dim} finite coordinates each, not {points!r:.80}")
    return array[:, :dim]


def locate(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that hold (n, dim) points, which are the same on every rank.

    Returns:
        For each pair of a point and an owned cell that holds it: the point's number, the cell,
        and the point's (pair, dim + 1) barycentric coordinates.
    """
    numbers, cells = np.zeros((2, 0), int)
    slack = 1e-9 * grid.extent + 1e-15 * np.abs(grid.bounds).max()
    if grid.count:
        tree = dolfinx.geometry.bb_tree(
            grid.mesh, grid.dim, padding=slack, entities=np.arange(grid.count, dtype=np.int32)
        )
        found = dolfinx.geometry.compute_collisions_points(
            tree, np.pad(points, ((0, 0), (0, 3 - grid.dim)))
        )
        numbers, cells = (
            np.repeat(np.arange(len(points)), np.diff(found.offsets)),
            np.array(found.array),
        )
    weights = grid.barycentric(cells, points[numbers])
    noise = 1e-9 + 1e-15 * np.abs(grid.bounds).max() * np.linalg.norm(grid.gradients[cells], axis=2)
    inside = (weights >= -noise).all(axis=1)
    return numbers[inside], cells[inside], weights[inside]


class Probe:
    """Reads scalar Lagrange functions at fixed points; where one jumps, its mean over the cells.

    Args:
        strict: Whether a point outside the domain is an error. If not, its value is NaN.
    """

    def __init__(self, grid: Grid, points: np.ndarray, *, strict: bool = True) -> None:
        self._grid, self.points, self._count = grid, points, len(points)
        self._numbers, self._cells, self._weights = locate(grid, points)
        counts = grid.comm.allreduce(np.bincount(self._numbers, minlength=len(points)))
        self.inside = counts > 0
        if strict and not self.inside.all():
            outside = point_text(points[~self.inside][0])
            raise InputError(f"the point {outside} lies outside the domain")
        self._counts = np.where(self.inside, counts, np.nan)

    def __call__(self, function: fem.Function) -> np.ndarray:
        space, grid = function.function_space, self._grid
        points = np.vstack([self._weights[:, 1:], np.zeros(grid.dim)])
        table = space.element.basix_element.tabulate(0, points)[0, :-1, :, 0]
        values = (table * function.x.array[space.dofmap.list[self._cells]]).sum(axis=1)
        sums = np.bincount(self._numbers, values, self._count).astype(float)
        return grid.comm.allreduce(sums) / self._counts


def point_values(
    grid: Grid, function: fem.Function, points: np.ndarray, *, strict: bool = True
) -> np.ndarray:
    """What a `Probe` reads, once."""
    return Probe(grid, points, strict=strict)(function)
