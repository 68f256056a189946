"""Square dual cells that need not match, and the triangles that join their centres.

This is section 8 of Vohralik (2008). The first squares are the Voronoi cells of a uniform grid.
A point where three squares meet lies in the triangle of their centres, and one where four meet lies
on both diagonals. The first grid's edges stay edges, so each mesh is nested in the first one.

Coordinates are whole numbers, and every rank holds all squares.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import build_mesh, global_rows, input_rows
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import inherit_tags
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import all_rows

_SMALLEST = 2  # half a side; so a step of 1 from a corner leads inside a square
_QUADRANTS = (-1, -1), (1, -1), (1, 1), (-1, 1)
_THIRDS = np.array(list(itertools.product((-2, 0, 2), repeat=2)))


@dataclass(frozen=True, eq=False)
class Squares:
    """Rectangles of one shape. Those at the boundary reach beyond it, and some lie outside.

    Attributes:
        first: (cell, vertex, 2) The first mesh, in steps of its grid, which is `spacing` wide.
        centres, halves: Each square's centre, and half its side.
        roots: The first mesh's node in whose square it lies.
    """

    first: np.ndarray
    spacing: int
    centres: np.ndarray
    halves: np.ndarray
    roots: np.ndarray

    @staticmethod
    def of(grid: Grid) -> "Squares | None":
        """The Voronoi cells of a 2D mesh of halved equal rectangles; `None` for any other."""
        if grid.dim != 2:
            return None
        x = all_rows(grid.comm, grid.x[: grid.nodes.owned]) - grid.bounds[0]
        cells = all_rows(grid.comm, grid.nodes.global_indices()[grid.cells])
        sides = np.ptp(grid.bounds, axis=0)
        counts = np.rint(sides / np.ptp(x[cells[0]], axis=0))
        steps = np.rint(x / sides * counts).astype(np.int64)
        noise = 1e-12 * sides + 1e-15 * np.abs(grid.bounds).max()
        shared = np.unique(steps[cells].min(axis=1), axis=0, return_counts=True)[1]
        uniform = (np.abs(x - steps / counts * sides) <= noise).all() and (shared == 2).all()
        single = len(np.unique(steps, axis=0)) == len(steps)
        if not (uniform and single and (np.ptp(steps[cells], axis=1) == 1).all()):
            return None
        half = _SMALLEST * 3 ** int(np.log(2**58 / counts.max()) / np.log(3))
        halves = np.full(len(x), half)
        return Squares(steps[cells], 2 * half, 2 * half * steps, halves, np.arange(len(x)))

    @property
    def splittable(self) -> np.ndarray:
        return self.halves > _SMALLEST

    def split(self, chosen: np.ndarray) -> "Squares":
        """With nine in place of each of some squares."""
        kept = np.setdiff1d(np.arange(len(self.halves)), chosen)
        thirds = self.halves[chosen] // 3
        new = self.centres[chosen, None] + thirds[:, None, None] * _THIRDS
        return replace(
            self,
            centres=np.vstack([self.centres[kept], new.reshape(-1, 2)]),
            halves=np.append(self.halves[kept], np.repeat(thirds, 9)),
            roots=np.append(self.roots[kept], np.repeat(self.roots[chosen], 9)),
        )

    def triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (n, 3) squares of each, the (n, 2) point where they meet, and its first cell."""
        rectangles, corners = defaultdict(list), defaultdict[tuple, dict](dict)
        for cell, place in enumerate(self.first.min(axis=1).tolist()):
            rectangles[tuple(place)].append(cell)
        listed = map(tuple, np.column_stack([self.centres, self.halves]).tolist())
        numbers = {square: number for number, square in enumerate(listed)}
        for (x, y, half), number in numbers.items():
            for right, up in _QUADRANTS:
                corners[x - right * half, y - up * half][right, up] = number
        # Whether the first cell's diagonal rises: its right angle is then off the rising one.
        rising = (
            (self.first - self.first.min(axis=1, keepdims=True)).sum(axis=(1, 2)) == 3
        ).tolist()
        rows = []
        for (x, y), around in corners.items():
            (column, across), (row, up) = divmod(x, self.spacing), divmod(y, self.spacing)
            if not (cells := rectangles.get((column, row))):
                continue
            if len(around) == 2:
                (right, top), small = next(iter(around.items()))
                found = [[*around.values(), self._at(numbers, x - right, y - top, small)]]
            else:
                a, b, c, d = (around[quadrant] for quadrant in _QUADRANTS)
                rises = rising[cells[0]]
                if up != (across if rises else self.spacing - across):
                    excess = self.halves[[a, c]].sum() - self.halves[[b, d]].sum()
                    rises = excess < 0 if excess else rises
                found = [[a, b, c], [a, c, d]] if rises else [[a, b, d], [b, c, d]]
            rows += [[*squares, x, y, *cells] for squares in found]
        table = np.array(rows)
        inside = (self._weights(table[:, :3], table[:, 5]) >= 0).all(axis=(1, 2))
        return table[:, :3], table[:, 3:5], np.where(inside, table[:, 5], table[:, 6])

    def _at(self, numbers: dict[tuple, int], x: int, y: int, small: int) -> int:
        """The square that holds a point, and is larger than a `small` one."""
        half = int(self.halves[small])
        while True:
            half *= 3
            key = *((value + half) // (2 * half) * 2 * half for value in (x, y)), half
            if key in numbers:
                return numbers[key]

    def _weights(self, squares: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(n, 3, 3) Barycentric coordinates of centres in first cells, times the `spacing`."""
        corners = self.first[cells]
        inverse = np.rint(np.linalg.inv(corners[:, 1:] - corners[:, :1])).astype(np.int64)
        arms = (self.centres[squares] - self.spacing * corners[:, :1]) @ inverse
        return np.concatenate([self.spacing - arms.sum(axis=2, keepdims=True), arms], axis=2)

    def meshed(self, first: Domain) -> tuple[Domain, Nesting, np.ndarray, np.ndarray]:
        """The primal mesh.

        Returns:
            Its domain, how that lies in the `first`, the (cell, vertex) squares, and the centres
            that `Submesh` takes.
        """
        comm, (lower, upper) = first.grid.comm, first.grid.bounds
        empty = np.zeros((0, 3), int), np.zeros((0, 2), int), np.zeros(0, int)
        squares, points, parents = self.triangles() if comm.rank == 0 else empty
        used, cells = np.unique(squares, return_inverse=True)
        whole = self.spacing * self.first.max(axis=(0, 1))
        # From the middle, where the smallest squares then keep their shape.
        x = (lower + upper) / 2 + (2 * self.centres[used] - whole) / whole * (upper - lower) / 2
        domain = Domain(build_mesh(comm, cells.reshape(-1, 3), x, ghosted=True), names=first.names)
        squares, points, parents = map(
            input_rows(domain.mesh, len(parents)), (squares, points, parents)
        )
        weights, pull = (
            self._weights(squares, parents),
            global_rows(comm, parents, first.grid.count),
        )
        supports = ((weights > 0) @ [1, 2, 4]).astype(np.uint8)
        nesting = Nesting(first.grid, domain.grid, pull, supports, weights / self.spacing)
        inherit_tags(first, domain, nesting)
        domain.arrays = first.arrays.moved(domain.grid, pull)
        domain.ancestors = (*first.ancestors, first.identity)

        centres = (simplex.entity_centres(2) > 0) / self.halves[squares][:, None]
        arms = (self.centres[squares] - points[:, None]).astype(float)
        one, other = np.roll(arms, 1, axis=1), np.roll(arms, 2, axis=1)
        centres[:, -1] = np.abs(one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0])
        centres[:, 1:] /= centres[:, 1:].sum(axis=2, keepdims=True)
        return domain, nesting, squares, centres


def face_normals(grid: Grid, centres: np.ndarray) -> np.ndarray:
    """(cell, edge, 2) Each dual face's normal toward the edge's second vertex, times its length."""
    corners = grid.x[grid.cells]
    faces = centres[:, -1:] - centres[:, (2 ** simplex.edges(2)).sum(axis=1)]
    normals = (faces @ (corners - corners[:, :1]))[..., ::-1] * (-1, 1)
    return normals * np.sign((normals * grid.edge_vectors()).sum(axis=2, keepdims=True))
