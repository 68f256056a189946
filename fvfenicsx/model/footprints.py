"""The share of a well's source that falls in each cell."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.overlap import cylinder_overlap, disc_overlap
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import all_rows, global_sum

# The points of a cell at which the centre of its part of a wide source is sought, and how many of
# them must lie in that part. Fewer would place it worse than the nearest point of the axis does.
_RULE, _ENOUGH = (2, 4), 6


@dataclass(frozen=True)
class Footprint:
    """Where a source acts on this rank.

    Attributes:
        cells: Those that it meets, each once.
        rates: (cell, corner) Its rate there.
        spread: (cell,) A bound on the L2 norm of its true density less that density's mean.
        slack: (cell,) A bound on the size of a further source there, of unknown sign.
    """

    cells: np.ndarray
    rates: np.ndarray
    spread: np.ndarray
    slack: np.ndarray | float = 0.0

    def density_norms(self, grid: Grid) -> np.ndarray:
        """(cell,) A bound on the L2 norm of its true density."""
        return np.hypot(self.spread, self.rates.sum(axis=1) / np.sqrt(grid.volumes[self.cells]))

    def __mul__(self, factor: float) -> "Footprint":
        size = abs(factor)
        return Footprint(self.cells, factor * self.rates, size * self.spread, size * self.slack)


def summed(places: list[Footprint]) -> Footprint:
    """Several sources as one."""
    if len(places) == 1:
        return places[0]
    cells, rows = np.unique(np.concatenate([place.cells for place in places]), return_inverse=True)
    rates, (spread, slack) = (
        np.zeros((len(cells), places[0].rates.shape[1])),
        np.zeros((2, len(cells))),
    )
    for place, own in zip(places, np.split(rows, np.cumsum([len(p.cells) for p in places]))):
        rates[own] += place.rates
        spread[own] += place.spread
        slack[own] += place.slack
    return Footprint(cells, rates, spread, slack)


@dataclass(frozen=True, eq=False)
class Bore:
    """A disc in 2D or a cylinder in 3D, round in coordinates of its own; or its axis alone.

    Attributes:
        ends: (2, d) Of the axis; in 2D, the centre twice.
        frame: (d, 2) Takes an offset to those coordinates, and keeps areas across the axis.
    """

    ends: np.ndarray
    frame: np.ndarray
    radius: float | None

    @cached_property
    def length(self) -> float:
        """1 in 2D, where all is per unit of thickness."""
        return float(np.linalg.norm(self.ends[1] - self.ends[0])) or 1.0

    @cached_property
    def axis(self) -> np.ndarray:
        """A unit vector; 0 in 2D."""
        return (self.ends[1] - self.ends[0]) / self.length

    def part(self, start: float, end: float) -> "Bore":
        """Between two distances along the axis."""
        return replace(self, ends=self.ends[0] + np.outer([start, end], self.axis))

    def place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., 2) coordinates across the axis, and the distances along it; 1/2 in 2D."""
        offsets = points - self.ends[0]
        return offsets @ self.frame, offsets @ self.axis + (len(self.axis) == 2) / 2

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """On the axis."""
        along = np.clip((points - self.ends[0]) @ self.axis, 0, self.length)
        return self.ends[0] + along[:, None] * self.axis

    def near(self, grid: Grid) -> np.ndarray:
        """The cells that it may meet."""
        origins = grid.x.take(grid.cells[:, 0], axis=0)
        reach = 1.01 * grid.diameters + (self.radius or 0) * np.linalg.norm(self.frame, 2)
        return np.flatnonzero(np.linalg.norm(origins - self.nearest(origins), axis=1) <= reach)

    def filled(self, grid: Grid, cells: np.ndarray) -> np.ndarray:
        """The part of each cell's volume that lies inside."""
        assert self.radius is not None
        across, along = self.place(grid.x[grid.cells[cells]])
        inside = (
            (np.linalg.norm(across, axis=2) <= self.radius) & (along >= 0) & (along <= self.length)
        )
        result = 1.0 * inside.all(axis=1)
        beside = (across.min(axis=1) >= self.radius) | (across.max(axis=1) <= -self.radius)
        beyond = (along.min(axis=1) >= self.length) | (along.max(axis=1) <= 0)
        cut = np.flatnonzero(~(inside.all(axis=1) | beside.any(axis=1) | beyond))
        corners = (
            np.concatenate([across, along[..., None]], axis=2)[cut, :, : grid.dim] / self.radius
        )
        volumes = grid.volumes[cells[cut]] / self.radius**grid.dim
        if grid.dim == 2:
            found = disc_overlap(corners)
        else:
            found = cylinder_overlap(corners, self.length / self.radius)
        noise = 1e-12 * (1 + np.abs(corners).max(axis=(1, 2), initial=0) * (grid.dim - 2))
        result[cut] = np.where(
            found > noise, np.where(found < volumes - noise, found / volumes, 1), 0
        )
        return result


def round_bore(well: Well, dim: int) -> Bore:
    """The well's own shape."""
    start, end = well.ends
    if len(start) != dim or np.ndim(well.where) != dim - 1:
        wanted = "a point (x, y)" if dim == 2 else "a segment ((x, y, z), (x, y, z))"
        raise InputError(f"{well} does not suit a {dim}D mesh, which needs {wanted}")
    frame = np.eye(2) if dim == 2 else np.linalg.svd((end - start)[None])[2][1:].T
    return Bore(well.ends, frame, well.radius)


def unit_footprint(
    well: Well, bore: Bore, grid: Grid, weights: np.ndarray | None = None
) -> tuple[Footprint, float]:
    """A unit rate over a bore, in proportion to each cell's weight, on any number of ranks.

    Returns:
        The footprint, and the integral of the weights over the bore, over its cross-section.
    """
    cells, (start, end) = bore.near(grid), bore.ends
    shares, middles = _along_axis(
        well, grid, cells, *(grid.barycentric(cells, p) for p in bore.ends)
    )
    points, filled = start + middles[:, None] * (end - start), np.zeros(len(cells))
    sizes = shares * bore.length
    if bore.radius is not None:
        filled = bore.filled(grid, cells)
        beside = bore.nearest(grid.x[grid.cells[cells]].mean(axis=1))
        points = np.where(shares[:, None] > 0, points, beside)
        sizes = filled * grid.volumes[cells] / (np.pi * bore.radius**2)
    cells, points, filled, sizes = (a[sizes > 0] for a in (cells, points, filled, sizes))
    sizes = sizes if weights is None else sizes * weights[cells]
    shares = sizes / (total := global_sum(grid.comm, sizes))
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.where(filled > 0, shares * np.sqrt((1 / filled - 1) / grid.volumes[cells]), 0)
    return Footprint(
        cells, shares[:, None] * _split(bore, grid, cells, points, filled), spread
    ), total


def _split(
    bore: Bore, grid: Grid, cells: np.ndarray, points: np.ndarray, filled: np.ndarray
) -> np.ndarray:
    """(cell, corner) Barycentric coordinates, which keep a source where it is within its cell."""
    split = np.maximum(grid.barycentric(cells, points), 0)
    split *= ((1 - filled) / split.sum(axis=1))[:, None]
    split += filled[:, None] / (grid.dim + 1)
    rule = simplex.rule(grid.dim, *_RULE)
    wide = np.flatnonzero((filled * len(rule.weights) >= _ENOUGH) & (filled < 1))
    if len(wide):
        across, along = bore.place(rule.points @ grid.x[grid.cells[cells[wide]]])
        inside = np.linalg.norm(across, axis=2) <= bore.radius
        weights = rule.weights * (inside & (along >= 0) & (along <= bore.length))
        seen = weights.any(axis=1)
        split[wide[seen]] = weights[seen] @ rule.points / weights[seen].sum(axis=1, keepdims=True)
    return split


def _along_axis(
    well: Well, grid: Grid, cells: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's share of the axis and its middle there, from the ends' barycentric coordinates.

    Cells that hold the same stretch, because it runs along a facet or an edge, share it equally.
    """
    slack = 1e-9 + 1e-15 * np.abs(well.ends).max() * np.linalg.norm(grid.gradients[cells], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (first + slack) / (first - last)
    enter = np.where(first < -slack, np.where(last < -slack, 1, crossing), 0).max(axis=1)
    leave = np.maximum(
        np.where(last < -slack, np.where(first < -slack, 0, crossing), 1).min(axis=1), enter
    )
    spans = all_rows(grid.comm, np.column_stack([enter, leave])[leave > enter])
    breaks = np.unique([0, 1, *spans.ravel()])
    holders = np.subtract(
        *(np.searchsorted(np.sort(ends), breaks[:-1], "right") for ends in spans.T)
    )
    if np.diff(breaks)[holders == 0].sum() > 1e-6:
        raise InputError(f"{well} lies outside the domain, wholly or in part")
    passed = np.cumsum([0, *(np.diff(breaks) / np.where(holders > 0, holders, np.inf))])
    shares = np.interp(leave, breaks, passed) - np.interp(enter, breaks, passed)
    return shares / global_sum(grid.comm, shares), (enter + leave) / 2
