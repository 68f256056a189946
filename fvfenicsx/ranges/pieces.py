"""Cells or facets, and the simplices that they are cut into."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvfenicsx.expressions.places import Places
from fvfenicsx.expressions.sampling import BLOCK
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class Simplices:
    """What to enclose or integrate on, one to a row: cells, facets, or any simplices in cells.

    Attributes:
        cells, measures: The cell that each lies in, and its length, area or volume.
        frames: (row, vertex, cell's vertex) Barycentric coordinates; `None` for whole cells.
        sides: If they lie in facets, the side of the cell.
        is_mesh: Whether they are all owned cells, in order.
    """

    grid: Grid
    cells: np.ndarray
    measures: np.ndarray
    frames: np.ndarray | None = None
    sides: np.ndarray | None = None
    is_mesh: bool = False

    @property
    def dim(self) -> int:
        return self.grid.dim if self.frames is None else self.frames.shape[1] - 1

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def precision(self) -> np.ndarray:
        """The round-off of a point's barycentric coordinates in each cell."""
        grid = self.grid
        slopes = np.abs(grid.gradients[self.cells]).max(axis=(1, 2))
        return 1e-15 * (1 + slopes * np.abs(grid.x[grid.cells[self.cells, 0]]).max(axis=1))

    def whole(self) -> "Pieces":
        """Each as one piece.

        Its vertices are in the order of the cell's, which does not depend on the number of ranks.
        """
        rows, corners = np.arange(len(self)), None
        if self.frames is not None:
            order = np.argsort(self.frames @ np.arange(self.grid.dim + 1), axis=1, kind="stable")
            corners = np.eye(self.dim + 1)[order]
        return Pieces(self, rows, self.measures, corners)


def cells_of(grid: Grid, cells: np.ndarray | None = None) -> Simplices:
    """Some of the owned cells; by default, all."""
    if cells is None:
        return Simplices(grid, np.arange(grid.count), grid.volumes, is_mesh=True)
    return Simplices(grid, cells, grid.volumes[cells])


def facets_of(grid: Grid, cells: np.ndarray, sides: np.ndarray) -> Simplices:
    """One side of each cell, with its vertices in the order of their global numbers."""
    areas = grid.dim * grid.volumes[cells] * np.linalg.norm(grid.gradients[cells, sides], axis=1)
    return Simplices(
        grid, cells, areas, np.eye(grid.dim + 1)[grid.facet_corners(cells, sides)], sides
    )


def boundary_of(grid: Grid, which: np.ndarray) -> Simplices:
    """Some rows of `grid.boundary`."""
    return facets_of(grid, *grid.boundary.facets(which))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices inside the `rows` of some `Simplices`.

    Attributes:
        corners: (piece, vertex, row's vertex) Barycentric coordinates; `None` for whole cells.
    """

    simplices: Simplices
    rows: np.ndarray
    measures: np.ndarray
    corners: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "Pieces":
        corners = None if self.corners is None else self.corners[which]
        return Pieces(self.simplices, self.rows[which], self.measures[which], corners)

    def explicit(self) -> np.ndarray:
        """The corners, also of whole cells."""
        width = self.simplices.dim + 1
        whole = np.broadcast_to(np.eye(width), (len(self), width, width))
        return whole if self.corners is None else self.corners

    def local(self, points: np.ndarray) -> np.ndarray:
        """(piece or 1, point, row's vertex) From barycentric coordinates in each piece."""
        if self.corners is None:
            return points if points.ndim == 3 else points[None]
        return points @ self.corners

    def places(self, points: np.ndarray) -> Places:
        """For (point, vertex) or (piece, point, vertex) coordinates in each piece."""
        whole, found = self.simplices, self.local(points)
        if whole.frames is not None:
            found = found @ whole.frames[self.rows]
        sides = None if whole.sides is None else whole.sides[self.rows]
        return Places(whole.grid, whole.cells[self.rows], found, sides=sides, rows=self.rows)

    def positions(self) -> np.ndarray:
        """(piece, vertex, d) The coordinates of the corners."""
        places = self.places(np.eye(self.simplices.dim + 1))
        return places.points @ places.grid.x[places.nodes]

    def blocks(self, size: int) -> Iterator[tuple[slice, "Pieces"]]:
        """A few at a time, so that `size` values for each fit the processor's cache."""
        step = max(1, BLOCK // size)
        for start in range(0, len(self), step):
            yield slice(start, start + step), self[start : start + step]

    def divided(self, parts: "Parts") -> "Pieces":
        whole = self.corners is None
        corners = parts.corners if whole else parts.corners @ self.explicit()[parts.parents]
        measures = parts.shares * self.measures[parts.parents]
        return Pieces(self.simplices, self.rows[parts.parents], measures, corners)


@dataclass(frozen=True)
class Parts:
    """Simplices in others: their `parents`, (n, vertex, vertex) `corners`, and volume `shares`."""

    parents: np.ndarray
    corners: np.ndarray
    shares: np.ndarray

    @classmethod
    def whole(cls, parents: np.ndarray, dim: int) -> "Parts":
        return cls(parents, np.tile(np.eye(dim + 1), (len(parents), 1, 1)), np.ones(len(parents)))

    @classmethod
    def joined(cls, many: list["Parts"]) -> "Parts":
        return cls(*map(np.concatenate, zip(*((p.parents, p.corners, p.shares) for p in many))))

    def __getitem__(self, which: np.ndarray) -> "Parts":
        return Parts(self.parents[which], self.corners[which], self.shares[which])

    def split(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> "Parts":
        """At that share of the edge from `first` to `second`: all near parts, then all far ones."""
        rows, near, far = np.arange(len(first)), self.corners.copy(), self.corners.copy()
        point = (1 - share[:, None]) * near[rows, first] + share[:, None] * near[rows, second]
        near[rows, second] = far[rows, first] = point
        halves = (near, share), (far, 1 - share)
        return Parts.joined([replace(self, corners=c, shares=s * self.shares) for c, s in halves])

    def halved(self, lengths: np.ndarray) -> "Parts":
        """Along the edge with the largest of the (n, edge) lengths; the first, of equal ones."""
        longest = lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True)
        first, second = simplex.edges(self.corners.shape[1] - 1)[longest.argmax(axis=1)].T
        return self.split(first, second, np.full(len(first), 0.5))

    def cut(self, levels: np.ndarray) -> tuple["Parts", np.ndarray]:
        """Along the zeros of affine functions with (n, vertex) values; with each part's sign."""
        parts, done, signs = self, [], []
        while True:
            crossed = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)
            done.append(parts[~crossed])
            signs.append(np.sign(levels[~crossed].sum(axis=1)))
            if not crossed.any():
                return Parts.joined(done), np.concatenate(signs)
            near, far, rows = levels[crossed], levels[crossed], np.arange(crossed.sum())
            first, second = (near < 0).argmax(axis=1), (near > 0).argmax(axis=1)
            share = near[rows, first] / (near[rows, first] - near[rows, second])
            near[rows, second] = far[rows, first] = 0
            parts, levels = parts[crossed].split(first, second, share), np.concatenate([near, far])
