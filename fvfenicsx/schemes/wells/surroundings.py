"""The cells and facets around a bore, in its own coordinates."""

import itertools
from dataclasses import dataclass, fields

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.footprints import Bore


@dataclass(frozen=True)
class Extents:
    """Some simplices, with their range of distances from the axis, and along it.

    Attributes:
        cells, sides: Which they are; the sides of whole cells are -1.
    """

    cells: np.ndarray
    sides: np.ndarray
    nearest: np.ndarray
    farthest: np.ndarray
    first: np.ndarray
    last: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Extents":
        return Extents(*(getattr(self, field.name)[rows] for field in fields(self)))

    def meeting(self, reach: float, start: float, end: float, noise: float) -> np.ndarray:
        """A mask of those that reach into a cylinder by more than `noise`."""
        return (self.nearest < reach) & (self.last > start + noise) & (self.first < end - noise)


def extents(bore: Bore, grid: Grid, cells: np.ndarray, sides: np.ndarray | None = None) -> Extents:
    """Of whole cells, or of one side of each."""
    nodes = grid.cells[cells]
    if sides is not None:
        nodes = np.take_along_axis(nodes, simplex.facets(grid.dim)[sides], axis=1)
    across, along = bore.place(grid.x[nodes])
    ranges = _nearest(across), np.linalg.norm(across, axis=2).max(axis=1)
    sides = np.full(len(cells), -1) if sides is None else sides
    return Extents(cells, sides, *ranges, along.min(axis=1), along.max(axis=1))


def _nearest(points: np.ndarray) -> np.ndarray:
    """The distance from the origin to the convex hull of (n, k, 2) points."""
    least, turns = np.full(len(points), np.inf), {}
    for i, j in itertools.combinations(range(points.shape[1]), 2):
        p, edge = points[:, i], points[:, j] - points[:, i]
        share = np.clip(-(p * edge).sum(axis=1) / np.maximum((edge**2).sum(axis=1), 1e-300), 0, 1)
        least = np.minimum(least, np.linalg.norm(p + share[:, None] * edge, axis=1))
        turns[i, j] = np.sign(p[:, 0] * edge[:, 1] - p[:, 1] * edge[:, 0])
    for i, j, k in itertools.combinations(range(points.shape[1]), 3):
        least[np.abs(turns[i, j] + turns[j, k] - turns[i, k]) == 3] = 0
    return least
