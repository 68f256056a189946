"""Paths in the conservative flux, followed from cell to cell on rank 0.

At degree 1 that field is `a + b x` with a scalar b, so a path is straight in each cell, and exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvfenicsx.output.pictures.view import View
from fvfenicsx.schemes.solution import Solution

NOISE = 1e-7  # of the largest flow through a facet
_STRIDE = 0.2  # the most that a barycentric coordinate changes in a step
_STEPS_PER_CELL_ACROSS = 120  # ends a path that circles
_INSIDE = 1e-9  # a path keeps this far from the vertices, around which it could turn for ever
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Flow:
    """All ranks' cells, by their global numbers.

    Attributes:
        corners, field: (cell, vertex, d) Coordinates, and the flux there.
        gradients: (cell, vertex, d) Of the barycentric coordinates.
        nodes, neighbours: (cell, vertex) Global numbers; -1 beyond the boundary.
        outflows, beyond: (cell, side) The cell's own, and its neighbour's through that facet.
        wells: The number of the active well in each cell, or -1.
        ends, rates: (well, 2, d) and (well,)
    """

    corners: np.ndarray
    field: np.ndarray
    gradients: np.ndarray
    nodes: np.ndarray
    neighbours: np.ndarray
    outflows: np.ndarray
    beyond: np.ndarray
    wells: np.ndarray
    ends: np.ndarray
    rates: np.ndarray

    @cached_property
    def noise(self) -> float:
        return NOISE * np.abs(self.outflows).max()

    @cached_property
    def rim(self) -> np.ndarray:
        """(cell, side) A mask of the facets that do not lie between two cells of one well."""
        inner = (self.wells[:, None] >= 0) & (self.wells[self.neighbours] == self.wells[:, None])
        return ~inner | (self.neighbours < 0)

    @cached_property
    def injecting(self) -> np.ndarray:
        """A mask of the cells of injection wells."""
        return np.append(self.rates, 0)[self.wells] > 0

    @cached_property
    def passing(self) -> np.ndarray:
        """The share of what enters each cell that leaves it; a well's cells count as one."""
        groups = np.where(self.wells < 0, len(self.rates) + np.arange(len(self.wells)), self.wells)
        out, back = (
            np.bincount(groups, (np.maximum(sign * self.outflows, 0) * self.rim).sum(axis=1))[
                groups
            ]
            for sign in (1, -1)
        )
        return np.where(back > out + self.noise, out / np.maximum(back, self.noise), 1.0)

    def at_well(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The nearest points on the wells of some cells."""
        first, last = np.moveaxis(self.ends[self.wells[cells]], 1, 0)
        arms = last - first
        squares = np.maximum((arms**2).sum(axis=1), np.finfo(float).tiny)
        return (
            first + np.clip(((points - first) * arms).sum(axis=1) / squares, 0, 1)[:, None] * arms
        )

    def place(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("ka,kad->kd", weights, self.corners[cells])


def gathered(view: View, solution: Solution) -> Flow:
    """Collective. Only rank 0 gets the rows."""
    grid, equation = view.grid, solution.equation
    outflows, field = solution.linear_flux()
    wells, rates = np.full(grid.count, -1), np.array([well.rate for well in equation.wells], float)
    for number, place in enumerate(equation.footprints):
        wells[place.cells[place.rates.sum(axis=1) != 0]] = number
    nodes = grid.nodes.global_indices()[grid.cells]
    rows = grid.x[grid.cells], field, grid.gradients, nodes, grid.neighbours, outflows
    arrays = [view.gather(array) for array in (*rows, grid.across(outflows), wells)]
    ends = np.array([well.ends for well in equation.wells]).reshape(-1, 2, grid.dim)
    return Flow(*arrays, ends=ends, rates=rates)  # type: ignore[misc]


def _step(flow: Flow, cells: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """By the midpoint rule: the new weights, the side reached or -1, and who is at rest."""

    def rates(at: np.ndarray) -> np.ndarray:
        return np.einsum("kbd,ka,kad->kb", flow.gradients[cells], at, flow.field[cells])

    def stride(rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        speed = np.maximum(np.abs(rate).max(axis=1, keepdims=True), np.finfo(float).tiny)
        rate = rate / speed
        leaving = rate < -_INSIDE
        times = np.where(leaving, weights / np.where(leaving, -rate, 1), np.inf)
        first = times.min(axis=1, keepdims=True)
        side = np.where(first[:, 0] <= _STRIDE, times.argmin(axis=1), -1)
        return np.minimum(first, _STRIDE) * rate, side

    start = rates(weights)
    middle = rates(weights + stride(start)[0] / 2)
    change, sides = stride(middle)
    return weights + change, sides, (start * middle).sum(axis=1) <= 0


def trace(flow: Flow, cells: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Paths from barycentric points: their (n, 2, d) segments in order, and the path of each.

    Where a share of the flow leaves, into a river or a sink, that share of the paths ends.
    """
    paths, dim = np.arange(len(cells)), flow.corners.shape[2]
    left, fates = np.ones(len(cells)), (0.5 + _GOLDEN * paths) % 1
    segments, owners = [np.zeros((0, 2, dim))], [paths[:0]]
    for _ in range(int(_STEPS_PER_CELL_ACROSS * (10 + len(flow.corners) ** (1 / dim)))):
        if not len(paths):
            break
        weights = np.maximum(weights, _INSIDE)
        weights /= weights.sum(axis=1, keepdims=True)
        moved, sides, ended = _step(flow, cells, weights)
        points = flow.place(cells, moved)
        segments.append(np.stack([flow.place(cells, weights), points], axis=1)[~ended])
        owners.append(paths[~ended])

        crossing = np.flatnonzero((sides >= 0) & ~ended)
        facets = cells[crossing], sides[crossing]
        new, sent, received = flow.neighbours[facets], flow.outflows[facets], -flow.beyond[facets]
        lost = sent > np.maximum(received, 0) + flow.noise
        left[crossing[lost]] *= np.maximum(received[lost], 0) / sent[lost]
        arrived = (new >= 0) & (left[crossing] > fates[crossing])
        left[crossing] *= np.where(flow.rim[facets], flow.passing[new], 1) * ~flow.injecting[new]
        ended[crossing] = (new < 0) | (left[crossing] <= fates[crossing])
        pumped = arrived & ended[crossing] & (flow.wells[new] >= 0)
        last = points[crossing[pumped]]
        segments.append(np.stack([last, flow.at_well(new[pumped], last)], axis=1))
        owners.append(paths[crossing[pumped]])

        same = flow.nodes[new][:, :, None] == flow.nodes[facets[0]][:, None]
        moved[crossing], cells = (same @ moved[crossing][..., None])[..., 0], cells.copy()
        cells[crossing] = new
        paths, cells, weights, left, fates = (a[~ended] for a in (paths, cells, moved, left, fates))
    order = np.argsort(numbers := np.concatenate(owners), kind="stable")
    return np.concatenate(segments)[order], numbers[order]


def inflows(flow: Flow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where paths start.

    Returns:
        A (cell, side) mask of the facets on the boundary and around injection wells; what the
        other facets give to each cell, as a river does; and what each cell's source gives.
    """
    outside = ~flow.injecting[:, None]
    edge = ((flow.neighbours < 0) | flow.injecting[flow.neighbours]) & outside
    gains = (-flow.outflows - np.maximum(flow.beyond, 0)) * (~edge & outside)
    sources = flow.outflows.sum(axis=1) * (flow.wells < 0)
    return edge, gains * (gains > flow.noise), sources * (sources > flow.noise)


def from_wells(flow: Flow, cells: np.ndarray, sides: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, 2, d) Segments from injection wells to those of some starts that lie around them."""
    behind = flow.neighbours[cells, sides]
    fed = (behind >= 0) & flow.injecting[behind]
    points = flow.place(cells[fed], weights[fed])
    return np.stack([flow.at_well(behind[fed], points), points], axis=1)


def by_share(places: np.ndarray, amounts: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """One pick for each `step` of some amounts, along a curve that fills their box.

    Returns:
        The row of each pick, and how far through that row's amount it lies.
    """
    bits, dim = 16, places.shape[1]
    if not len(places):
        return np.zeros(0, int), np.zeros(0)
    shares = (places - places.min(axis=0)) / max(np.ptp(places, axis=0).max(), np.finfo(float).tiny)
    whole = np.rint(shares * (2**bits - 1)).astype(np.int64)
    keys = sum(((whole[:, k] >> b) & 1) << (dim * b + k) for b in range(bits) for k in range(dim))
    order = np.argsort(keys, kind="stable")
    sums = np.cumsum(amounts[order])
    marks = np.arange(step / 2, sums[-1], step)
    rows = np.searchsorted(sums, marks)
    return order[rows], 1 - (sums[rows] - marks) / amounts[order][rows]


def scattered(
    flow: Flow, gains: np.ndarray, sources: np.ndarray, step: float
) -> tuple[np.ndarray, ...]:
    """A start for each `step` of (cell, side) gains and of (cell,) sources.

    Returns:
        Their cells and weights, and the sides of the first ones, which lie on facets.
    """
    width = gains.shape[1]
    cells, sides = np.nonzero(gains)
    middles = (1 - np.eye(width)[sides]) / (width - 1)
    inner = np.flatnonzero(sources)
    centres = np.full((len(inner), width), 1 / width)
    found = []
    for own, weights, amounts in (
        (cells, middles, gains[cells, sides]),
        (inner, centres, sources[inner]),
    ):
        rows, along = by_share(flow.place(own, weights), amounts, step)
        # Several starts in one facet or cell lie apart.
        spread = (
            along[:, None] * (np.arange(width) + 1) * _GOLDEN + np.arange(width) * _GOLDEN
        ) % 1
        shifted = weights[rows] * (0.1 + spread)
        found.append((rows, own[rows], shifted / shifted.sum(axis=1, keepdims=True)))
    rows, starts, places = zip(*found)
    return np.concatenate(starts), np.concatenate(places), sides[rows[0]]
