"""A thin well's known potential among its cells; `docs/wells.md` has the proof.

In section k the flux `-H_k a W grad psi` has the divergence of the thin source less a wide one, but
for its jumps where the conductivity a does. So `H psi` takes the thin source out of the problem.
"""

from dataclasses import replace

import numpy as np

from fvfenicsx.expressions.structure import is_cellwise
from fvfenicsx.mesh.cutting import far_faces
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint, summed, unit_footprint
from fvfenicsx.model.screens import Screen, conductivities
from fvfenicsx.parallel import global_max, global_min, global_sum
from fvfenicsx.schemes.wells.potential import Potential, Ramps, ramps
from fvfenicsx.schemes.wells.surroundings import Extents, extents

_ALIKE = 1.5  # a conductivity that varies within cells counts as the bore's within this factor
ROUND_OFF = 1e-13


class Patch:
    """The surroundings of a thin well. Every call is collective.

    Attributes:
        transmissivities: Of the sections; a rate Q has the strength `H = Q / (2 pi T)`.
        cell_size: Across the axis, at the well.
        cells, outer, walls: Those within the `most` reach; the boundary; and the part of it that
            psi must not reach: Dirichlet facets, and the far faces of cuts.
        across: W, the flux that goes with a unit gradient in the bore's coordinates.
        weights, jumps: For each section, a on every cell; and what `_drops` gives for it.
    """

    def __init__(
        self,
        equation: Equation,
        screen: Screen,
        tensors: np.ndarray,
        transfer: np.ndarray,
        most: float,
    ) -> None:
        self.grid = grid = equation.domain.grid
        self.screen, bore = screen, screen.bore
        self.breaks, self.radius = np.array(screen.breaks), bore.radius or 0.0
        self.noise = 10 * ROUND_OFF * bore.length + 4e-16 * np.abs(bore.ends).max() * (grid.dim - 2)
        self.most = max(most, self.radius)
        self.cells = extents(bore, grid, replace(bore, radius=2 * self.most).near(grid))
        self.outer = extents(bore, grid, grid.boundary.cells, grid.boundary.sides)
        hidden = far_faces(grid, self.outer.nearest < self.most, bore.ends)
        self.walls = self.outer[equation.dirichlet | hidden]
        self.across = np.linalg.pinv(bore.frame).T
        self._take_conductivities(equation, tensors)
        conductances = np.where(equation.dirichlet, np.inf, transfer)
        self._rooms = tuple(self._room(tensors, conductances, sign) for sign in (-1, 1))

    def _room(self, tensors: np.ndarray, conductances: np.ndarray, sign: int) -> float:
        """For a ramp beyond an end: half of the way to a better layer, or to where u is held.

        Args:
            conductances: Of the rows of the boundary. One holds u if it resists less than the way.
        """
        cells, comm = self.cells[self.cells.nearest <= self.radius], self.grid.comm
        start, stop = (cells.first, cells.last) if sign > 0 else (-cells.last, -cells.first)
        end, outer, axis = self.breaks[-1] * (sign > 0), self.outer, self.screen.bore.axis
        values = conductivities(self.screen.bore, tensors[cells.cells])
        ways = (outer.first if sign > 0 else -outer.last) - end
        rows = np.flatnonzero((outer.nearest <= self.radius) & (ways > self.radius))
        holding = conductances[rows] * ways[rows] > axis @ tensors[outer.cells[rows]] @ axis
        beyond = (start + stop) / 2 > end
        poorest = global_min(comm, values[beyond & (start <= end + self.radius)])
        gaps = (start - end)[beyond & (values > _ALIKE * poorest)]
        return global_min(comm, np.append(gaps[gaps > self.radius], ways[rows[holding]])) / 2

    def _take_conductivities(self, equation: Equation, tensors: np.ndarray) -> None:
        grid, screen, bore = self.grid, self.screen, self.screen.bore
        own, cellwise = conductivities(bore, tensors), is_cellwise(equation.diffusion)
        cellwise = cellwise and not screen.even
        given = own if cellwise else equation.screen_weights(screen)
        (units, sizes), scales = screen.units(grid, given), []
        self.jumps: list[tuple[Extents, np.ndarray]] = []
        self.weights, sums = [], []
        for unit, density in zip(units, screen.densities(grid, given)):
            shares, cells = unit.rates.sum(axis=1), unit.cells
            widths = np.ptp(bore.place(grid.x[grid.cells[cells]])[0], axis=1).max(axis=1)
            along = np.einsum("d,kde,e->k", bore.axis, tensors[cells], bore.axis) / own[cells]
            sums.append([global_sum(grid.comm, shares * a) for a in (own[cells], widths, along)])
            weights, typical = own, sums[-1][0]
            scales.append(
                1.0 if cellwise else global_sum(grid.comm, shares * (own / density)[cells])
            )
            if not cellwise:  # in the bore, the flux must be in proportion to the source
                typical = scales[-1] * global_max(grid.comm, density[cells])
                weights = np.where(np.maximum(own / typical, typical / own) < _ALIKE, typical, own)
                weights[cells] = scales[-1] * density[cells]
            self.jumps.append(self.jumps[0] if cellwise and self.jumps else self._drops(weights))
            self.weights.append(weights)
        self._typical, widths, ratios = np.transpose(sums)
        self.transmissivities = sizes * scales
        shares = self.transmissivities / self.transmissivities.sum()
        self.cell_size, self._anisotropy = float(shares @ widths), float(shares @ ratios)

    def _drops(self, weights: np.ndarray) -> tuple[Extents, np.ndarray]:
        """The facets across which the flux jumps, seen from the better side, and by how much."""
        grid, near = self.grid, self.cells.cells
        own = weights[:, None]
        drops, normals = (own - grid.across(own))[near], grid.gradients[near]
        crossed = np.linalg.norm(normals @ self.across, axis=2) / np.linalg.norm(normals, axis=2)
        rows, sides = np.nonzero((drops > ROUND_OFF * own[near]) & (crossed > ROUND_OFF))
        return extents(self.screen.bore, grid, near[rows], sides), drops[rows, sides]

    def shape(self, reach: float) -> tuple[Potential, Ramps]:
        """psi, and the ramps of least energy."""
        psi, length = Potential(self.radius, reach), None
        if self.grid.dim == 3:
            length = max(np.sqrt(3 * self._anisotropy * psi.square / (psi.energy or 1)), self.noise)
        return psi, ramps(self.breaks, self._typical, length, self._rooms)

    def ends(self, reach: float) -> tuple[float, float]:
        """Of the potential, along the axis."""
        zones = self.shape(reach)[1].zones
        return (zones.min(), zones.max()) if len(zones) else (0.0, 1.0)

    def wide_units(self, reach: float) -> list[Footprint]:
        """For each section, a unit rate over the wide cylinder.

        psi has a little more or less there, where the layers are not flat. That is its slack.
        """
        places = []
        for section, weights, own in zip(self.screen.sections, self.weights, self.transmissivities):
            place, wide = unit_footprint(
                self.screen.well, replace(section, radius=reach), self.grid, weights
            )
            excess = abs(wide / own - 1)
            slack, spread = excess * place.rates.sum(axis=1), (1 + excess) * place.spread
            places.append(replace(place, spread=spread, slack=slack))
        return places

    def wide_source(
        self, units: list[Footprint], rates: np.ndarray, slack: np.ndarray
    ) -> Footprint:
        """The wide sources at these rates, with each cell's `slack`."""
        cells = np.flatnonzero(slack)
        none = np.zeros((len(cells), self.grid.dim + 1))
        extra = Footprint(cells, none, none[:, 0], slack[cells])
        return summed([extra, *(unit * rate for unit, rate in zip(units, rates))])
