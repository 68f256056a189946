"""Wells, and the share of each that falls in each cell."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.overlap import cylinder_overlap, disc_overlap
from fvfenicsx.model.schedule import Schedule, value_at
from fvfenicsx.parallel import global_sum


@dataclass(frozen=True)
class Well:
    """A source at a point in 2D, or evenly along a segment in 3D.

    In a problem with a velocity the rate is that of the water. A producing well then removes `u`
    at its local value, and an injecting one brings water at `concentration`.

    Args:
        where: A point, or the two ends of a segment.
        rate: In all. A positive rate injects. It and `concentration` may be a `Schedule`.
        radius: Spreads the rate over a disc or cylinder, as far as that lies in the domain.
            Without one the solution has infinite energy, and no bound is guaranteed.
    """

    where: Any
    rate: Any
    radius: float | None = None
    concentration: Any = 1.0

    def __post_init__(self) -> None:
        try:
            where = np.array(self.where, float)
        except (TypeError, ValueError):
            where = np.zeros(0)
        if where.shape not in ((2,), (2, 3)) or not np.isfinite(where).all():
            raise InputError(
                f"a well is at {self.where!r}; that must be a point (x, y) in 2D, or a segment "
                "((x, y, z), (x, y, z)) in 3D"
            )
        if where.ndim == 2 and (where[0] == where[1]).all():
            raise InputError(f"the well at {point_text(where[0])} has two equal ends")
        for name in ("rate", "concentration"):
            given = getattr(self, name)
            for value in given.values if isinstance(given, Schedule) else [given]:
                if not (isinstance(value, Real) and np.isfinite(float(value))):
                    raise InputError(
                        f"a well's {name} is {value!r}; it must be a finite number, or a Schedule "
                        "of them"
                    )
        if self.radius is not None and not 0 < self.radius < np.inf:
            raise InputError(f"a well's radius is {self.radius}; it must be positive, or None")
        plain = where.tolist()
        object.__setattr__(self, "where", tuple(plain if where.ndim == 1 else map(tuple, plain)))

    @property
    def ends(self) -> np.ndarray:
        """(2, d) For a point, that point twice."""
        return np.array(self.where if np.ndim(self.where) == 2 else [self.where] * 2)

    @property
    def schedules(self) -> list[Schedule]:
        return [given for given in (self.rate, self.concentration) if isinstance(given, Schedule)]

    def at(self, time: float) -> "Well":
        """The well with the values that its schedules have at a time."""
        if not self.schedules:
            return self
        rate, concentration = (value_at(given, time) for given in (self.rate, self.concentration))
        return replace(self, rate=rate, concentration=concentration)

    def __str__(self) -> str:
        return "the well at " + " to ".join(map(point_text, np.atleast_2d(self.where)))


@dataclass(frozen=True)
class Footprint:
    """Where a well acts on this rank.

    Attributes:
        cells: Those that it meets.
        rates: (cell, corner) Its rate there.
        spread: (cell,) The L2 norm of its true density less that density's mean.
    """

    cells: np.ndarray
    rates: np.ndarray
    spread: np.ndarray


def footprint(well: Well, grid: Grid) -> Footprint:
    """Share out a well's rate. The shares sum to the rate, on any number of ranks."""
    start, end = well.ends
    if len(start) != grid.dim:
        wanted = "a point (x, y)" if grid.dim == 2 else "a segment ((x, y, z), (x, y, z))"
        raise InputError(f"{well} does not suit a {grid.dim}D mesh, which needs {wanted}")
    origins = grid.x.take(grid.cells[:, 0], axis=0)
    reach = 1.01 * grid.diameters + (well.radius or 0)
    cells = np.flatnonzero(np.linalg.norm(origins - _nearest(well, origins), axis=1) <= reach)

    shares, middles = _along_axis(
        well, grid, cells, *(grid.barycentric(cells, p) for p in well.ends)
    )
    points, filled = start + middles[:, None] * (end - start), np.zeros(len(cells))
    spread = np.zeros(len(cells))
    if well.radius is not None:
        filled = _filled(well, grid, cells)
        volume = global_sum(grid.comm, filled * grid.volumes[cells])
        beside = _nearest(well, grid.x[grid.cells[cells]].mean(axis=1))
        points = np.where(shares[:, None] > 0, points, beside)
        shares = filled * grid.volumes[cells] / volume
        spread = abs(well.rate) / volume * np.sqrt(grid.volumes[cells] * filled * (1 - filled))
    # Splitting by the barycentric coordinates keeps a small well where it is within its cell.
    split = np.maximum(grid.barycentric(cells, points), 0)
    split *= ((1 - filled) / split.sum(axis=1))[:, None]
    rates = well.rate * shares[:, None] * (split + filled[:, None] / (grid.dim + 1))
    return Footprint(cells[shares > 0], rates[shares > 0], spread[shares > 0])


def _nearest(well: Well, points: np.ndarray) -> np.ndarray:
    start, end = well.ends
    along = (points - start) @ (end - start) / (np.sum((end - start) ** 2) or 1)
    return start + np.clip(along, 0, 1)[:, None] * (end - start)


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
    spans = np.concatenate(grid.comm.allgather(np.column_stack([enter, leave])[leave > enter]))
    breaks = np.unique([0, 1, *spans.ravel()])
    holders = np.subtract(
        *(np.searchsorted(np.sort(ends), breaks[:-1], "right") for ends in spans.T)
    )
    if np.diff(breaks)[holders == 0].sum() > 1e-6:
        raise InputError(f"{well} lies outside the domain, wholly or in part")
    passed = np.cumsum([0, *(np.diff(breaks) / np.where(holders > 0, holders, np.inf))])
    shares = np.interp(leave, breaks, passed) - np.interp(enter, breaks, passed)
    return shares / global_sum(grid.comm, shares), (enter + leave) / 2


def _filled(well: Well, grid: Grid, cells: np.ndarray) -> np.ndarray:
    """The part of each cell's volume that lies inside the well."""
    start, end = well.ends
    corners = (grid.x[grid.cells[cells]] - start) / well.radius
    volumes = grid.volumes[cells] / float(well.radius or 0) ** grid.dim
    if grid.dim == 2:
        inside = disc_overlap(corners)
    else:
        axis = (end - start) / well.radius
        frame = np.linalg.svd(axis[None])[2][::-1]
        frame[2] = axis / np.linalg.norm(axis)
        inside = cylinder_overlap(corners @ frame.T, float(np.linalg.norm(axis)))
    noise = 1e-12 * (1 + np.abs(corners).max(axis=(1, 2)) * (grid.dim - 2))
    return np.where(inside > noise, np.where(inside < volumes - noise, inside / volumes, 1), 0)
