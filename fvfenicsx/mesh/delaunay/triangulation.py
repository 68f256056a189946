"""Flips, splits and small moves that make a whole triangulation Delaunay.

Side k of a triangle lies opposite its vertex k, and half-edge `3 t + k` is that side of triangle t.
A free edge is Delaunay if the cotangents of its two opposite angles have a positive sum. A fixed
edge needs both to be positive, since the data on its two sides may differ.
"""

from dataclasses import dataclass

import numpy as np

# A sum of cotangents below this is a tie: four points on a circle. The more, the more is moved.
STRICT = 1e-3
_NUDGE = 0.1  # of the least height around a vertex; below 0.5 no triangle can turn over
_MOST_NUDGES = 10  # each leaves a few ties in a hundred
_MOST_ROUNDS = 10_000


def cotangents(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the angles of (n, 3, 2) triangles, and their round-off."""
    one, other = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    twice = np.abs(_cross(one[:, :1], other[:, :1]))
    longest = np.linalg.norm(one, axis=2).max(axis=1, keepdims=True)
    noise = 1e-10 + 4e-15 * np.abs(corners).max(axis=(1, 2))[:, None] * longest / twice
    return (one * other).sum(axis=2) / twice, np.broadcast_to(noise, corners.shape[:2])


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


@dataclass
class Triangulation:
    """Triangles that change in place, and remember where they came from.

    Attributes:
        cells: (n, 3) They turn anticlockwise.
        sides: (n, 3) For a fixed edge, the first half-edge that it is part of; or else -1.
        parents: For each triangle, a first one nearby from which no fixed edge parts it.
        origins: (vertex, 2) The first vertices that it is, or lies between.
        loose: A mask of the vertices that may move.
        kept: A mask of the first vertices that have not moved.
    """

    x: np.ndarray
    cells: np.ndarray
    sides: np.ndarray
    parents: np.ndarray
    origins: np.ndarray
    loose: np.ndarray
    kept: np.ndarray

    @staticmethod
    def of(
        x: np.ndarray, cells: np.ndarray, fixed: np.ndarray, loose: np.ndarray
    ) -> "Triangulation":
        """From cells that turn either way, and a (cell, side) mask that holds the boundary."""
        arms = x[cells[:, 1:]] - x[cells[:, :1]]
        order = np.where(_cross(arms[:, 0], arms[:, 1])[:, None] > 0, [0, 1, 2], [0, 2, 1])
        sides = np.where(fixed, np.arange(cells.size).reshape(-1, 3), -1)
        cells, sides = (np.take_along_axis(table, order, axis=1) for table in (cells, sides))
        origins = np.repeat(np.arange(len(x))[:, None], 2, axis=1)
        kept = np.ones(len(x), bool)
        return Triangulation(x.copy(), cells, sides, np.arange(len(cells)), origins, loose, kept)

    def mend(self, *, strictly: bool) -> bool:
        """Make it Delaunay; returns whether it changed. If so, or `strictly`, ties are broken."""
        changed, nudges = False, 0
        for _ in range(_MOST_ROUNDS):
            twins, fixed = self._twins(), self.sides.ravel() >= 0
            own, noise = (table.ravel() for table in cotangents(self.x[self.cells]))
            margins = np.where(fixed, own, own + own[twins])
            wrong = margins < -np.where(fixed, noise, noise + noise[twins])
            if (wrong & ~fixed).any():
                self._flip(self._apart(wrong & ~fixed, margins, twins), twins)
            elif wrong.any():
                self._split(self._apart(wrong, margins, twins), twins)
            elif (changed or strictly) and nudges < _MOST_NUDGES:
                nudges += 1
                if not self._nudge(np.flatnonzero(margins < STRICT), nudges):
                    return changed
            else:
                return changed
            changed = True
        raise RuntimeError("the mesh could not be made Delaunay; use VertexCentered() or Mixed()")

    def _ends(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The opposite vertex of each half-edge, its start and its end."""
        apex, start, end = (self.cells.ravel()[_turned(edges, k)] for k in range(3))
        return apex, start, end

    def _twins(self) -> np.ndarray:
        """The other half of each edge; itself on the boundary."""
        twins = np.arange(self.cells.size)
        _, start, end = self._ends(twins)
        keys = np.minimum(start, end) * len(self.x) + np.maximum(start, end)
        order = np.argsort(keys)
        pairs = np.flatnonzero(np.diff(keys[order]) == 0)
        twins[order[pairs]], twins[order[pairs + 1]] = order[pairs + 1], order[pairs]
        return twins

    def _apart(self, wanted: np.ndarray, margins: np.ndarray, twins: np.ndarray) -> np.ndarray:
        """The worst of a mask of half-edges, no two in a triangle. No numbering decides which."""
        edges = np.flatnonzero(wanted)
        apex, start, end = self._ends(edges)
        keys = *self.x[apex].T, *(self.x[start] + self.x[end]).T, margins[edges].round(6)
        edges = edges[np.lexsort(keys)]
        ranks, best = np.arange(len(edges)), np.full(len(self.cells), len(edges))
        for halves in edges, twins[edges]:
            np.minimum.at(best, halves // 3, ranks)
        return edges[(best[edges // 3] == ranks) & (best[twins[edges] // 3] == ranks)]

    def _flip(self, edges: np.ndarray, twins: np.ndarray) -> None:
        others, sides = twins[edges], self.sides.ravel().copy()
        arms = [self.x[np.column_stack(self._ends(e))] for e in (edges, others)]
        one, other = (_cross(a[:, 1] - a[:, 0], a[:, 2] - a[:, 0]) for a in arms)
        parents = self.parents[np.where(one >= other, edges, others) // 3]
        halves = [
            (e, f, *self._ends(e)[:2], self._ends(f)[0])
            for e, f in ((edges, others), (others, edges))
        ]
        for own, far, apex, start, beyond in halves:
            self.cells[own // 3] = np.column_stack([apex, start, beyond])
            outer = sides[_turned(far, 1)], np.full(len(own), -1), sides[_turned(own, 2)]
            self.sides[own // 3], self.parents[own // 3] = np.column_stack(outer), parents

    def _tangents(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the corners of the fixed lines, and at their other vertices a direction."""
        _, start, end = self._ends(np.flatnonzero(self.sides.ravel() >= 0))
        start, end = np.unique(np.column_stack([[*start, *end], [*end, *start]]), axis=0).T
        units = self.x[end] - self.x[start]
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        bends, tangents = np.zeros((2, *self.x.shape))
        np.add.at(bends, start, units)
        tangents[start] = units * np.sign(units @ [1, 1 / np.pi])[:, None]
        counts = np.bincount(start, minlength=len(self.x))
        return (counts > 2) | (np.linalg.norm(bends, axis=1) > 1e-6), tangents

    def _split(self, edges: np.ndarray, twins: np.ndarray) -> None:
        """In the middle; but beside a corner at a distance from it that is a power of two.

        Two lines that meet at a small angle then get matching vertices, and the splitting ends.
        """
        _, start, end = self._ends(edges)
        corners = self._tangents()[0]
        near, far = np.where(corners[end], [end, start], [start, end])
        arms = self.x[far] - self.x[near]
        lengths = np.linalg.norm(arms, axis=1)
        shares = 2 ** np.floor(np.log2(2 * lengths / 3)) / lengths
        shares[corners[start] == corners[end]] = 0.5
        new = len(self.x) + np.arange(len(edges))
        self.x = np.vstack([self.x, self.x[near] + shares[:, None] * arms])
        self.origins = np.vstack([self.origins, self.origins[np.column_stack([start, end]), 0]])
        self.loose = np.append(self.loose, ~corners[near])
        self.kept = np.append(self.kept, np.zeros(len(new), bool))

        inner = twins[edges] != edges
        edges, new = np.append(edges, twins[edges[inner]]), np.append(new, new[inner])
        (apex, start, end), free = self._ends(edges), np.full(len(edges), -1)
        own, after, before = (self.sides.ravel()[_turned(edges, k)] for k in range(3))
        self.cells[edges // 3] = np.column_stack([apex, start, new])
        self.sides[edges // 3] = np.column_stack([own, free, before])
        self.cells = np.vstack([self.cells, np.column_stack([apex, new, end])])
        self.sides = np.vstack([self.sides, np.column_stack([own, after, free])])
        self.parents = np.append(self.parents, self.parents[edges // 3])

    def _nudge(self, ties: np.ndarray, turn: int) -> bool:
        """Move the loose vertices of the triangles with a tie, along any fixed line they are on."""
        corners, tangents = self._tangents()
        moved = np.unique(self.cells[ties // 3])
        moved = moved[self.loose[moved] & ~corners[moved]]
        edges = self.x[self.cells] - self.x[np.roll(self.cells, 1, axis=1)]
        heights = _cross(edges[:, 0], edges[:, 1]) / np.linalg.norm(edges, axis=2).max(axis=1)
        room = np.full(len(self.x), np.inf)
        np.minimum.at(room, self.cells, heights[:, None])
        # Scattered directions, which depend on the place alone.
        places = (self.x[moved] - self.x.min(axis=0)) / room[moved, None]
        angles = turn * (np.sin(places.round(3) @ [1.3, 2.9]) * 40 + 1)
        steps = np.column_stack([np.cos(angles), np.sin(angles)])
        on_line = tangents[moved].any(axis=1, keepdims=True)
        steps = np.where(on_line, tangents[moved] * steps[:, :1], steps)
        self.x[moved] += _NUDGE * room[moved, None] * steps
        self.kept[moved] = False
        return len(moved) > 0


def _turned(edges: np.ndarray, steps: int) -> np.ndarray:
    """The half-edges so many places on, in the same triangles."""
    return edges - edges % 3 + (edges + steps) % 3
