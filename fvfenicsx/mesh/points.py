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


def point_values(
    grid: Grid, function: fem.Function, points: np.ndarray, *, strict: bool = True
) -> np.ndarray:
    """A scalar Lagrange function at points; where it jumps, its mean over the cells there.

    Args:
        strict: Whether a point outside the domain is an error. If not, its value is NaN.
    """
    numbers, cells, weights = locate(grid, points)
    element = function.function_space.element.basix_element
    table = element.tabulate(0, np.vstack([weights[:, 1:], np.zeros(grid.dim)]))[0, :-1, :, 0]
    values = (table * function.x.array[function.function_space.dofmap.list[cells]]).sum(axis=1)
    sums, counts = grid.comm.allreduce(
        np.array([np.bincount(numbers, w, len(points)) for w in (values, None)], float)
    )
    if strict and not counts.all():
        raise InputError(f"the point {point_text(points[counts == 0][0])} lies outside the domain")
    return sums / np.where(counts > 0, counts, np.nan)
