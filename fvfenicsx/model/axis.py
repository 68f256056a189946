"""The axis of a body of revolution, `x[0] = 0`, and wells on it."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.footprints import Bore, Footprint, unit_footprint
from fvfenicsx.model.screens import SAMPLES, WALL, Screen, screen_of, section_breaks
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project

ROUND_OFF = 1e-12  # a radius below this share of the largest is 0


def circumference(grid: Grid) -> Expr:
    """The weight of every integral."""
    return 2 * np.pi * ufl.SpatialCoordinate(grid.mesh)[0]


def mean_circumference(grid: Grid) -> np.ndarray:
    """That of each cell."""
    return 2 * np.pi * grid.x[grid.cells, 0].mean(axis=1)


def on_axis(grid: Grid) -> np.ndarray:
    """A mask of the nodes. Collective."""
    return grid.x[:, 0] <= ROUND_OFF * grid.bounds[1, 0]


@dataclass(frozen=True, eq=False)
class AxialScreen(Screen):
    """A cylinder around the axis, or for a point on it a ball."""

    def units(self, grid: Grid, weights: np.ndarray | None) -> tuple[list[Footprint], np.ndarray]:
        if self.bore.radius is None:
            found = [unit_footprint(self.well, bore, grid, weights) for bore in self.sections]
        else:
            found = [
                _revolved_unit(bore, self.bore.radius, grid, weights) for bore in self.sections
            ]
        return [place for place, _ in found], np.array([size for _, size in found])


def revolved_screen(well: Well, grid: Grid, tensors: np.ndarray | None) -> Screen:
    """As `screen_of`. A point off the axis is a ring."""
    ends = well.ends
    off = (np.abs(ends[:, 0]) > ROUND_OFF * grid.bounds[1, 0]).any()
    if ends.shape[1] != 2 or (off and np.ndim(well.where) == 2):
        raise InputError(
            f"{well} does not suit an axisymmetric problem, which needs a screen ((0, z), (0, z)) "
            "on the axis, or a point (r, z)"
        )
    if off:
        return replace(screen_of(well, grid, tensors), thin=False)
    bore = Bore(ends, np.eye(2), None)
    unit_footprint(well, bore, grid)  # refuses a well outside the domain
    breaks: tuple[float, ...] = (0.0, bore.length)
    if well.radius is None:
        return AxialScreen(well, bore, breaks)
    if tensors is not None and bore.axis.any():
        along = (np.arange(SAMPLES) + 0.5) / SAMPLES * bore.length
        probe = Probe(grid, ends[0] + np.outer(along, bore.axis))
        values = probe(grid.cell_function(tensors[:, 0, 0].copy()))
        breaks = section_breaks(values, bore.length, bore.length / SAMPLES)
    # Under an even source in a ball, the mean potential is that at 5/6 of its radius.
    widening = 1 if well.head is None else 1 / WALL if bore.axis.any() else 6 / 5
    return AxialScreen(well, replace(bore, radius=well.radius * widening), breaks)


def _revolved_unit(
    bore: Bore, radius: float, grid: Grid, weights: np.ndarray | None
) -> tuple[Footprint, float]:
    """As `unit_footprint`."""
    (r, z), (low, high) = ufl.SpatialCoordinate(grid.mesh), np.sort(bore.ends[:, 1]).tolist()
    if low < high:
        inside = ufl.And(ufl.lt(r, radius), ufl.And(ufl.gt(z, low), ufl.lt(z, high)))
    else:
        inside = ufl.lt(r**2 + (z - low) ** 2, radius**2)
    cells, density = bore.near(grid), ufl.conditional(inside, 2 * r / radius**2, 0.0)
    linear, constant = (project(cells_of(grid, cells), density, degree) for degree in (1, 0))
    factors, volumes = 1.0 if weights is None else weights[cells], grid.volumes[cells]
    rates = linear.at(np.eye(3)) @ simplex.mass(2) * (factors * volumes)[:, None]
    spread, met = factors * np.sqrt(volumes) * constant.rest, constant.means > 0
    total = global_sum(grid.comm, rates[met])
    return Footprint(cells[met], rates[met] / total, spread[met] / total), total
