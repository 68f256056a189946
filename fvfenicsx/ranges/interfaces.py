"""Jumps across the mesh's own facets and edges: one-sided limits, compared on resolved pieces."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import BLOCK
from fvfenicsx.parallel import Halo
from fvfenicsx.ranges.jumps import DEGREE, ROUND_OFF, resolve, scattered
from fvfenicsx.ranges.limits import BESIDE, limits, places_in
from fvfenicsx.ranges.pieces import Simplices

# A piece is compared if it is this many times wider than the two sides are apart. On a thinner one
# they could fall on different branches of a step that merely crosses the interface.
_WIDE = 100
_POINTS = 3  # on each part of a divided interface; more cost time, and are sent to every rank


@dataclass(frozen=True)
class OneSide:
    """An expression on some facets or edges, as the limit from one side of each.

    Attributes:
        simplices: With their vertices in the order of their global numbers.
        inner: The same, moved just to that side.
        entities: Their numbers on this rank.
        weights: (row, component) The combination of the components that is compared.
    """

    program: Program
    simplices: Simplices
    inner: Simplices
    entities: np.ndarray
    weights: np.ndarray

    def brackets(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(row, point, 2) Lower bounds on the limit and its negative, at (row, point, vertex)."""
        found, step = np.empty((*points.shape[:2], 2)), BLOCK // points.shape[1]
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            places = (
                places_in(s, points[block], rows[block]) for s in (self.simplices, self.inner)
            )
            values, slack = limits(self.program, *places)
            weights, noise = self.weights[rows[block], None], np.full(len(values), ROUND_OFF)
            if weights.shape[2] > 1:  # a normal is only as exact as the coordinates
                noise += BESIDE * self.simplices.precision[rows[block]]
            with np.errstate(invalid="ignore"):
                slack = (slack + noise[:, None, None] * np.abs(values)).sum(axis=2)
                value = (values * weights).sum(axis=2)
                found[block] = np.stack([value - slack, -value - slack], axis=2)
        return found


def jumps_between(halo: Halo, sides: list[OneSide]) -> np.ndarray:
    """For each entity, the most by which its limits differ beyond round-off. Collective."""
    dim, degrees = sides[0].simplices.dim, [side.program.degrees[0] for side in sides]
    degree = int(max(DEGREE if math.isinf(own) else own for own in degrees))
    points = scattered(dim, math.comb(degree + dim, dim))  # they determine such a polynomial
    found = [
        side.brackets(
            np.arange(n := len(side.entities)), np.broadcast_to(points, (n, *points.shape))
        )
        for side in sides
    ]
    entities = np.concatenate([side.entities for side in sides])
    sizes = (
        halo.largest(entities, np.concatenate(found), -np.inf).sum(axis=2).max(axis=1, initial=0)
    )
    rough = [side for side, own in zip(sides, degrees) if math.isinf(own)]
    return np.fmax(sizes, _on_pieces(halo, sides, rough)) if rough else sizes


def _on_pieces(halo: Halo, sides: list[OneSide], rough: list[OneSide]) -> np.ndarray:
    """The same, at points of the pieces that the `rough` sides divide their entities into."""
    comm, numbers = sides[0].simplices.grid.comm, halo.global_indices()
    wanted = []
    for side in rough:
        found = resolve(side.program, side.inner)[1]
        pieces, whole = found.pieces, side.inner
        extents = np.ptp(pieces.explicit(), axis=1).max(axis=1)
        widths = pieces.measures / whole.measures[pieces.rows] / extents ** (whole.dim - 1)
        pieces = pieces[
            (widths > _WIDE * BESIDE * whole.precision[pieces.rows]) & (found.switches < 0)
        ]
        points = scattered(whole.dim, _POINTS) @ pieces.explicit()
        wanted.append((numbers[side.entities[pieces.rows]], points))
    everywhere = [pair for own in comm.allgather(wanted) for pair in own]
    asked, points = map(np.concatenate, zip(*everywhere))
    extremes, answered = np.full((*points.shape[:2], 2), -np.inf), []
    for side in sides:
        questions, rows = _matches(asked, numbers[side.entities])
        np.fmax.at(extremes, questions, side.brackets(rows, points[questions]))
        answered.append((side.entities[rows], questions))
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    entities, questions = map(np.concatenate, zip(*answered))
    return halo.largest(entities, extremes.sum(axis=2).max(axis=1)[questions])


def _matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of positions that hold the same number."""
    order = np.argsort(right)
    starts, ends = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    first = np.repeat(np.arange(len(left)), ends - starts)
    return first, order[starts[first] + np.arange(len(first)) - np.searchsorted(first, first)]
