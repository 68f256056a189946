"""How a well's rate enters the domain.

A screen has sections, one for each layer that it passes. Each is a source over its part of the
bore, in proportion to the conductivity there, and the mean of u under that source is its head. The
sections' rates are those that give them one head.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.footprints import Bore, Footprint, round_bore, unit_footprint
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_sum

# A well is thin if its radius is below this share of the domain's size. A wider one can be meshed.
_THIN = 1 / 200
# Under an even source over a disc, the mean potential is that of a line source at this share of
# its radius. So a disc that is so much wider than the bore has the head of the bore's wall.
WALL = np.exp(-1 / 4)
SAMPLES = 256  # along the axis, at which layers are sought
# A new section starts where the conductivity has changed by this factor, unless there would be more
# than so many. Each costs a solve for its response.
_CONTRAST, _MOST_SECTIONS = 1.5, 8
# A cell's conductivity marks it as of another layer if it is this far from its section's.
_OTHER_LAYER = 3
_INWARD = 1e-6  # of the way to a cell's centre, so that no point lies on a facet


@dataclass(frozen=True, eq=False)
class Screen:
    """A well's source. Its shape is found once, and is the same on every mesh.

    Attributes:
        well: As it was given, at the present time.
        even: Whether the weights are only samples. A section's source is then even, but
            for the cells of another layer.
        breaks: The ends of the sections, as distances along the axis.
        rates: Of the sections, once a solve has found them.
        reach: For a thin well, the radius out to which that solve took the potential as known.
    """

    well: Well
    bore: Bore
    breaks: tuple[float, ...]
    thin: bool = False
    rates: tuple[float, ...] | None = None
    reach: float | None = None
    even: bool = False

    @property
    def sections(self) -> list[Bore]:
        if len(self.breaks) == 2:
            return [self.bore]
        return [self.bore.part(*ends) for ends in itertools.pairwise(self.breaks)]

    @property
    def coupled(self) -> bool:
        """Whether its rates depend on the solution."""
        return self.well.head is not None or len(self.breaks) > 2

    def units(self, grid: Grid, weights: np.ndarray | None) -> tuple[list[Footprint], np.ndarray]:
        """For each section, the footprint of a unit rate, and the integral of the weights along it.

        Args:
            weights: The conductivity of each cell; `None` for an even source.
        """
        used = weights if self.thin or grid.dim == 3 or self.coupled else None
        densities = zip(self.sections, self.densities(grid, used))
        places, sizes = zip(*(unit_footprint(self.well, b, grid, own) for b, own in densities))
        return list(places), np.array(sizes)

    def densities(self, grid: Grid, weights: np.ndarray | None) -> list[np.ndarray]:
        """For each section, what its source is in proportion to on each cell."""
        if weights is None or not self.even:
            return [np.ones(grid.count) if weights is None else weights] * len(self.sections)
        found = []
        for section in self.sections:
            unit, logs = unit_footprint(self.well, section, grid)[0], np.log(weights)
            shares = unit.rates.sum(axis=1)
            alike = np.abs(logs - global_sum(grid.comm, shares * logs[unit.cells]))
            alike = alike < np.log(_OTHER_LAYER)
            total, amount = (
                global_sum(grid.comm, shares * a[unit.cells]) for a in (alike, alike * weights)
            )
            found.append(np.where(alike, amount / (total or 1), weights) if total else weights)
        return found


def places_in_cells(well: Well, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The cells around a bore, and for each the barycentric coordinates of a point close to it."""
    bore = round_bore(well, grid.dim)
    unit = unit_footprint(well, replace(bore, radius=bore.radius and 2 * bore.radius), grid)[0]
    points = unit.rates / unit.rates.sum(axis=1, keepdims=True)
    return unit.cells, points + _INWARD * (1 / (grid.dim + 1) - points)


def conductivities(bore: Bore, tensors: np.ndarray) -> np.ndarray:
    """Across the axis, the geometric mean of the principal values of (cell, d, d) tensors."""
    across = bore.frame.T @ tensors @ bore.frame
    return np.sqrt(np.maximum(across[:, 0, 0] * across[:, 1, 1] - across[:, 0, 1] ** 2, 0))


def screen_of(well: Well, grid: Grid, tensors: np.ndarray | None) -> Screen:
    """Without the (cell, d, d) `tensors` of a flow problem, its rate is spread evenly."""
    bore = round_bore(well, grid.dim)
    unit_footprint(well, replace(bore, radius=None), grid)  # refuses a well outside the domain
    plain = Screen(well, bore, (0.0, bore.length))
    if tensors is None or well.radius is None:
        return plain
    count = SAMPLES if grid.dim == 3 else 1
    along = (np.arange(count) + 0.5) / count * bore.length
    probe, across = Probe(grid, bore.ends[0] + np.outer(along, bore.axis)), bore.frame
    entries = (across.T @ tensors @ across).reshape(-1, 4)
    found = np.transpose([probe(grid.cell_function(column.copy())) for column in entries.T])
    values = np.sqrt(found[:, 0] * found[:, 3] - found[:, 1] ** 2)
    thin = well.radius <= _THIN * grid.extent
    if thin or well.head is not None:
        bore = _equivalent(bore, found.mean(axis=0).reshape(2, 2))
    margin = (bore.radius or 0) + bore.length / count
    return Screen(well, bore, section_breaks(values, bore.length, margin), thin)


def _equivalent(bore: Bore, tensor: np.ndarray) -> Bore:
    """The source that acts as a bore with one head all around its wall.

    In the coordinates where the tensor is isotropic, that wall is an ellipse. From afar it looks
    like the circle with the mean of its two half-axes.
    """
    values, vectors = np.linalg.eigh(tensor)
    stretch = (values / np.sqrt(values.prod())) ** -0.5
    radius = (bore.radius or 0) * stretch.mean() / WALL
    return Bore(bore.ends, bore.frame @ (vectors * stretch) @ vectors.T, float(radius))


def section_breaks(values: np.ndarray, length: float, margin: float) -> tuple[float, ...]:
    """Each lies a `margin` inside the poorer layer, which so takes no sliver of the better."""
    contrast, spacing = _CONTRAST, length / len(values)
    while True:
        breaks, first = [0.0], values[0]
        for k, value in enumerate(values):
            if max(value / first, first / value) > contrast:
                place = k * spacing + (margin if value < first else -margin)
                first = value
                if breaks[-1] + margin < place < length - margin:
                    breaks.append(float(place))
        if len(breaks) <= _MOST_SECTIONS:
            return *breaks, length
        contrast *= _CONTRAST
