"""Jumps of a scalar, or of a vector's normal part, inside simplices.

A partition proves where a switch can change sign, and resolves the branches on both sides. Rays
from the centre of each piece to just beyond its boundary cross the interface, bisection finds the
crossing, and the two sides are compared there.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.places import Places
from fvfenicsx.expressions.program import Program
from fvfenicsx.ranges.enclosure import Enclosure, Tape
from fvfenicsx.ranges.limits import BESIDE, on_branches, places_in, poles, stacked, steps
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Pieces, Simplices
from fvfenicsx.ranges.pixels import value_ranges

# The branches are resolved to this share of the data's integral, by polynomials of this degree.
# Less costs more pieces, and finds a jump that is confined to a narrower peak.
_RTOL, DEGREE = 1e-6, 5
# A switch is resolved on a piece where its argument departs from an affine function by at most this
# share of its variation. Then no patch fits inside the piece.
_RESOLVED = 0.5
_POINT = 1e-6  # the extent of a piece that stays unresolved at a saddle or a tip, over its row's
_BEYOND = 1e-2  # how far a ray goes past its piece, over its length
_RAYS = 2  # through each side of a piece; one could hit the only point where two branches meet
_BISECTIONS = 52  # the bits of a double
# The sides are compared at the first distance from a crossing, in units of round-off. What the data
# changes from there to the second is no jump, which covers powers of the distance down to 1/6.
_NEAR, _FAR = 8, 512
# The step of the differences that give an interface's normal, over the extent of the piece. A
# smaller one has more round-off, and a larger one feels the curvature.
_STEP = 1e-4
ROUND_OFF = 1e-13  # of a value, after the operations of a typical expression


@dataclass(frozen=True)
class Jumps:
    """For each simplex.

    Attributes:
        sizes: The largest jump that round-off does not explain, or 0.
        unresolved: Whether a switch may change sign where no ray found it, or a raster its value.
    """

    sizes: np.ndarray
    unresolved: np.ndarray


def resolve(program: Program, simplices: Simplices) -> list[Enclosure]:
    """Pieces on which each branch is nearly a polynomial, and each switch nearly affine."""
    return partition(Tape(program, (DEGREE,)), simplices, _RTOL, _unresolved)


@functools.cache
def scattered(dim: int, count: int) -> np.ndarray:
    """(point, vertex) Fixed points well inside a simplex, on no line of symmetry."""
    weights = np.random.default_rng(0).uniform(0.1, 1, (count, dim + 1)) ** 2
    return weights / weights.sum(axis=1, keepdims=True)


def jumps_within(program: Program, simplices: Simplices) -> Jumps:
    """Of the program's one expression: a scalar, or on cells a vector. This is collective."""
    sizes, (crossed, unresolved) = np.zeros(len(simplices)), np.zeros((2, len(simplices)), bool)
    switches = steps(program) + poles(program)
    for number, found in enumerate(resolve(program, simplices) if switches else []):
        large = _extents(found.pieces) > _POINT + _FAR * simplices.precision[found.pieces.rows]
        unresolved[found.pieces.rows[_unresolved(found) & large]] = True
        pieces = found.pieces if number else found.pieces[found.switches >= 0]
        for _, block in pieces.blocks(_RAYS * (simplices.dim + 1)):
            rays = _Rays.leaving(block)
            for switch in switches:
                crossings = rays.crossings(program, switch)
                if len(crossings.rows):
                    crossed[crossings.rows] = True
                    np.fmax.at(sizes, crossings.rows, _sizes(program, switch, crossings))
    unresolved &= ~crossed
    for overlay in program.overlays.values():
        unresolved |= np.ptp(value_ranges(overlay, simplices.whole()), axis=1) > 0
    return Jumps(sizes, unresolved)


def _unresolved(found: Enclosure) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        resolved = np.ptp(found.rests, axis=1) <= _RESOLVED * np.ptp(found.levels, axis=1)
    return (found.switches >= 0) & ~resolved


def _extents(pieces: Pieces) -> np.ndarray:
    return np.ptp(pieces.explicit(), axis=1).max(axis=1)


@dataclass(frozen=True)
class _Rays:
    """From `starts` to `starts + arms`, in the barycentric coordinates of their `rows`."""

    simplices: Simplices
    rows: np.ndarray
    starts: np.ndarray
    arms: np.ndarray
    extents: np.ndarray

    @classmethod
    def leaving(cls, pieces: Pieces) -> "_Rays":
        """Through each side of each piece. They stay clear of the boundary of its row."""
        whole, corners = pieces.simplices, pieces.explicit()
        on_side = scattered(whole.dim - 1, _RAYS if whole.dim > 1 else 1)
        aims = np.vstack([np.insert(on_side, k, 0, axis=1) for k in range(whole.dim + 1)])
        centres = corners.mean(axis=1, keepdims=True)
        arms = (aims @ corners - centres).reshape(-1, whole.dim + 1)
        rows, starts, extents = (
            np.repeat(a, len(aims), axis=0) for a in (pieces.rows, centres[:, 0], _extents(pieces))
        )
        room = starts - BESIDE * whole.precision[rows, None]
        with np.errstate(all="ignore"):
            reach = np.where(arms < 0, room / -arms, np.inf).min(axis=1, initial=1 + _BEYOND)
        kept = (room > 0).all(axis=1)
        return cls(whole, rows[kept], starts[kept], (reach[:, None] * arms)[kept], extents[kept])

    def __getitem__(self, which: np.ndarray) -> "_Rays":
        arrays = self.rows, self.starts, self.arms, self.extents
        return _Rays(self.simplices, *(array[which] for array in arrays))

    def at(self, shares: np.ndarray) -> Places:
        """At (ray or 1, point) shares of the arms."""
        points = self.starts[:, None] + shares[:, :, None] * self.arms[:, None]
        return places_in(self.simplices, points, self.rows)

    def crossings(self, program: Program, switch: int) -> "_Rays":
        """Rays that start where the switch changes, and are as long as the round-off."""

        def signs(rays: "_Rays", shares: np.ndarray) -> np.ndarray:
            places = rays.at(shares)
            return stacked(program.evaluate([switch], places), places)[:, :, 0]

        first, last = signs(self, np.array([[0.0, 1.0]])).T
        changes = np.abs(first - last) > 0
        rays, first = self[changes], first[changes, None]
        shares = np.full(first.shape, 0.5)
        for k in range(_BISECTIONS if len(first) else 0):
            shares += np.where(signs(rays, shares) == first, 0.25, -0.25) / 2**k
        scales = rays.simplices.precision[rays.rows] / np.abs(rays.arms).max(axis=1)
        starts, arms = rays.starts + shares * rays.arms, scales[:, None] * rays.arms
        return _Rays(rays.simplices, rays.rows, starts, arms, rays.extents)


def _sizes(program: Program, switch: int, crossings: _Rays) -> np.ndarray:
    """The jump at each crossing, less what round-off explains; NaN if this switch has none."""
    argument = program.graph.nodes[switch].inputs[0]
    places = crossings.at(np.array([[-_FAR, -_NEAR, _NEAR, _FAR]]))
    values = stacked(program.evaluate([*program.results[0], argument], places), places)
    with np.errstate(all="ignore"):
        before, jumps, after = np.moveaxis(np.diff(values, axis=1), 1, 0)
        slack = np.abs(before) + np.abs(after) + ROUND_OFF * np.abs(values).max(axis=1)
        if len(program.results[0]) == 1:
            return np.abs(jumps[:, 0]) - slack[:, 0]
        sides = np.where(values[:, 2, -1:] == 0, -_NEAR, _NEAR)
        normals, error = _normals(program, argument, crossings, crossings.at(sides))
        sizes = np.abs((jumps[:, :-1] * normals).sum(axis=1)) - slack[:, :-1].sum(axis=1)
        sizes -= error * np.linalg.norm(jumps[:, :-1], axis=1)
    # Where the argument itself jumps, the interface is that of another switch.
    return np.where(np.abs(jumps[:, -1]) <= slack[:, -1], sizes, np.nan)


def _normals(
    program: Program, argument: int, crossings: _Rays, beside: Places
) -> tuple[np.ndarray, np.ndarray]:
    """The direction of an argument's gradient on the branches `beside`, and its error."""
    cells, lengths = crossings.simplices, _STEP * crossings.extents
    directions = np.eye(cells.dim + 1)[1:] - np.eye(cells.dim + 1)[0]
    stencil = np.vstack([k * directions for k in (1, -1, 2, -2)])
    points = crossings.starts[:, None] + lengths[:, None, None] * stencil
    places = places_in(cells, points, crossings.rows)
    values = stacked(on_branches(program, [argument], places, beside, kinks=True)[0], places)
    values = values.reshape(len(points), 2, 2, cells.dim)
    slopes = (values[:, :, 0] - values[:, :, 1]) @ cells.grid.gradients[beside.cells, 1:]
    fine, coarse = np.moveaxis(slopes / np.linalg.norm(slopes, axis=2, keepdims=True), 1, 0)
    round_off = _NEAR * cells.precision[crossings.rows] / lengths
    return fine, np.linalg.norm(fine - coarse, axis=1) + round_off
