"""Exact integrals of data that is a polynomial on each pixel.

A *tile* is the part of a cell or facet in which each raster has one value. With those values the
data is a polynomial on the whole simplex. So it is evaluated at the same few nodes for every tile,
and only the weights know the tile's shape.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.rasters import Overlay
from fvfenicsx.mesh import simplex
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.pieces import Pieces, Simplices
from fvfenicsx.ranges.pixels import crossed_by, exact_pieces

_MOST_DEGREE = 12  # above it, the weights cost more than range arithmetic
# The weights that one rank keeps for one degree, beyond a few for each crossed simplex. They cost
# memory in proportion; with more, blocks of pixels keep their range.
_MOST_WEIGHTS, _EACH = 40_000_000, 4


def nodes(dim: int, degree: int) -> np.ndarray:
    """(node, vertex) Those of `simplex.lagrange`."""
    if not degree:
        return simplex.centre(dim)
    return simplex.barycentric(simplex.lagrange(dim, degree).points)


class Tiles:
    """Runs of pieces with the same simplex, one of `rows`, and the same values of the rasters."""

    def __init__(self, overlays: Sequence[Overlay], pieces: Pieces) -> None:
        self.simplices = whole = pieces.simplices
        self._corners = np.ascontiguousarray(pieces.explicit())
        self._shares = pieces.measures / whole.measures[pieces.rows]
        centres = pieces.places(simplex.centre(whole.dim))
        first = np.diff(pieces.rows, prepend=-1) != 0
        for overlay in overlays:
            first[1:] |= np.diff(overlay.between(centres)[:, 0]) != 0
        self._tiles, self.rows = np.cumsum(first) - 1, pieces.rows[first]
        # The centre of a sliver may be in the next pixel by round-off, but then it has that value.
        self._amid = np.broadcast_to(centres.points, (len(pieces), *centres.points.shape[1:]))[
            first
        ]
        self._weights: dict[int, np.ndarray] = {}

    def weights(self, degree: int) -> np.ndarray:
        """(tile, node) For integrals over the measure of the simplex. Some are negative."""
        if degree not in self._weights:
            dim = self.simplices.dim
            rule, (steps, to_nodes) = simplex.rule(dim, max(degree, 1)), _monomials(dim, degree)
            pieces = self._corners, self._shares, self._tiles
            found = np.zeros((len(self.rows), len(to_nodes)))
            _add_moments(*pieces, rule.points, rule.weights, steps, found)
            self._weights[degree] = found @ to_nodes
        return self._weights[degree]

    def samples(
        self, program: Program, degree: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of rows, (tile, 1, node) weights of a degree, (tile, component, node) values."""
        whole, own = self.simplices, int(max(program.degrees))
        points, width = nodes(whole.dim, own), sum(map(len, program.results))
        table, weights = simplex.basis(own, nodes(whole.dim, degree)), self.weights(degree)
        each = Pieces(whole, self.rows, whole.measures[self.rows])
        for part, block in each.blocks(len(table)):
            places, values = block.places(points), np.empty((len(block), width, len(points)))
            places.amid = self._amid[part]
            for k, component in enumerate(c for field in program(places) for c in field):
                values[:, k] = component
            values = (values.reshape(-1, len(points)) @ table.T).reshape(len(block), width, -1)
            yield block.rows, weights[part, None], values


def tiles_of(program: Program, simplices: Simplices, degree: float) -> Tiles | None:
    """Those of the crossed simplices, if weights of that degree can be afforded. Collective."""
    if degree > _MOST_DEGREE:
        return None
    overlays = list(program.overlays.values())
    kept, key = overlays[0].kept if simplices.is_mesh else {}, tuple(overlays[1:])
    if key not in kept:
        pieces = exact_pieces(overlays, simplices)
        kept[key] = None if pieces is None else Tiles(overlays, pieces)
    most = _MOST_WEIGHTS / simplex.polynomial_count(simplices.dim, int(degree))
    most += _EACH * crossed_by(overlays, simplices).sum()
    many = kept[key] is None or len(kept[key].rows) > most
    return None if global_any(simplices.grid.comm, many) else kept[key]


@functools.cache
def _monomials(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials up to a degree in the barycentric coordinates.

    Returns:
        For each but the constant, the earlier one and the coordinate whose product it is; and the
        matrix to the weights of the `nodes`, from the integrals of those of the highest degree.
        Those are Bernstein's basis but for factors, and so lose few digits.
    """
    steps: list[tuple[int, int]] = []
    latest = [(0, 0)]
    for _ in range(degree):
        new = [(earlier, axis) for earlier, least in latest for axis in range(least, dim + 1)]
        latest = [(len(steps) + 1 + k, axis) for k, (_, axis) in enumerate(new)]
        steps += new
    arms = nodes(dim, degree)
    table = [np.ones(len(arms))]
    for earlier, axis in steps:
        table.append(table[earlier] * arms[:, axis])
    inverse = np.linalg.inv(np.transpose(table[-len(arms) :]))
    return np.array(steps, np.int64).reshape(-1, 2), inverse


@kernel
def _add_moments(
    corners: np.ndarray,
    shares: np.ndarray,
    tiles: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    result: np.ndarray,
) -> None:
    """To (tile, last monomials), from pieces with (n, vertex, vertex) `corners`, by a rule."""
    width, size, first = corners.shape[1], len(weights), len(steps) + 1 - result.shape[1]
    arms, values = np.empty((width, size)), np.empty((len(steps) + 1, size))
    for q in range(size):
        values[0, q] = weights[q]
    for n in range(len(corners)):
        for axis in range(width):
            for q in range(size):
                arm = 0.0
                for a in range(width):
                    arm += points[q, a] * corners[n, a, axis]
                arms[axis, q] = arm
        for m in range(len(steps)):
            earlier, axis = steps[m, 0], steps[m, 1]
            for q in range(size):
                values[m + 1, q] = values[earlier, q] * arms[axis, q]
        for m in range(result.shape[1]):
            total = 0.0
            for q in range(size):
                total += values[first + m, q]
            result[tiles[n], m] += shares[n] * total
