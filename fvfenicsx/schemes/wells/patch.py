"""A thin well's known potential, and what it leaves over; `docs/wells.md` has the proof.

In section k the flux `-H_k a W grad psi` has the divergence of the thin source less a wide one, but
for its jumps where the conductivity a does. So `H psi` takes the thin source out of the problem.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.expressions.structure import is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint, summed, unit_footprint
from fvfenicsx.model.screens import Screen, conductivities
from fvfenicsx.model.values import invert
from fvfenicsx.parallel import global_max, global_min, global_norm, global_sum
from fvfenicsx.schemes.wells.potential import Potential, Ramps, ramps
from fvfenicsx.schemes.wells.surroundings import Extents, extents

# Over the energy of a unit of log r: the error of a wide source, for each cell across its radius.
_UNRESOLVED = 0.35
_PESSIMISM = 3  # of the leftovers' bounds; a larger one lets them grow, for a better solution
_ALIKE = 1.5  # a conductivity that varies within cells counts as the bore's within this factor
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Medium:
    """The operator on each cell, as bounds or as samples.

    Attributes:
        tensors, softest, stiffest: `softest * tensors <= A <= stiffest * tensors`.
        decay, transfer: The largest reaction; and for each boundary row the largest Robin's h.
    """

    tensors: np.ndarray
    softest: np.ndarray
    stiffest: np.ndarray
    decay: np.ndarray
    transfer: np.ndarray


@dataclass(frozen=True)
class Leftover:
    """A functional of v that is at most `size |||v||| + (slack, |v|)`.

    Attributes:
        places, slack: For each cell, about its share of the square of `size`, and an amount.
    """

    size: float
    places: np.ndarray
    slack: np.ndarray


class Patch:
    """The surroundings of a thin well. Every call is collective.

    Attributes:
        transmissivities: Of the sections; a rate Q has the strength `H = Q / (2 pi T)`.
        cell_size: Across the axis, at the well.
    """

    def __init__(
        self, equation: Equation, screen: Screen, tensors: np.ndarray, most: float
    ) -> None:
        self._grid = grid = equation.domain.grid
        self.screen, bore = screen, screen.bore
        self._breaks, self.radius = np.array(screen.breaks), bore.radius or 0.0
        self._noise = 10 * _ROUND_OFF * bore.length + 4e-16 * np.abs(bore.ends).max() * (
            grid.dim - 2
        )
        self._most = max(most, self.radius)
        self._cells = extents(bore, grid, replace(bore, radius=2 * self._most).near(grid))
        self._outer = extents(bore, grid, grid.boundary.cells, grid.boundary.sides)
        self._walls = self._outer[equation.dirichlet]
        # The flux across the axis that goes with a unit gradient in the bore's coordinates.
        self._across = np.linalg.pinv(bore.frame).T
        self._take_conductivities(equation, tensors)

    def _take_conductivities(self, equation: Equation, tensors: np.ndarray) -> None:
        grid, screen, bore = self._grid, self.screen, self.screen.bore
        own, cellwise = conductivities(bore, tensors), is_cellwise(equation.diffusion)
        units, sizes = screen.units(grid, own if cellwise else None)
        self._weights, self._jumps, sums = [], [], []
        for unit in units:
            shares, cells = unit.rates.sum(axis=1), unit.cells
            widths = np.ptp(bore.place(grid.x[grid.cells[cells]])[0], axis=1).max(axis=1)
            along = np.einsum("d,kde,e->k", bore.axis, tensors[cells], bore.axis) / own[cells]
            sums.append([global_sum(grid.comm, shares * a) for a in (own[cells], widths, along)])
            weights, typical = own, sums[-1][0]
            if not cellwise:  # the source is even, so the flux must be too
                weights = np.where(np.maximum(own / typical, typical / own) < _ALIKE, typical, own)
                weights[cells] = typical
            self._jumps.append(self._jumps[0] if cellwise and self._jumps else self._drops(weights))
            self._weights.append(weights)
        self._typical, widths, ratios = np.transpose(sums)
        self.transmissivities = sizes if cellwise else sizes * self._typical
        shares = self.transmissivities / self.transmissivities.sum()
        self.cell_size, self._anisotropy = float(shares @ widths), float(shares @ ratios)

    def _drops(self, weights: np.ndarray) -> tuple[Extents, np.ndarray]:
        """The facets across which the flux jumps, seen from the better side, and by how much."""
        grid, near = self._grid, self._cells.cells
        own = np.repeat(weights[:, None], grid.dim + 1, axis=1)
        drops, normals = (own - grid.across(own))[near], grid.gradients[near]
        crossed = np.linalg.norm(normals @ self._across, axis=2) / np.linalg.norm(normals, axis=2)
        rows, sides = np.nonzero((drops > _ROUND_OFF * own[near]) & (crossed > _ROUND_OFF))
        return extents(self.screen.bore, grid, near[rows], sides), drops[rows, sides]

    def shape(self, reach: float) -> tuple[Potential, Ramps]:
        """psi, and the ramps of least energy."""
        psi, length = Potential(self.radius, reach), None
        if self._grid.dim == 3:
            length = max(
                np.sqrt(3 * self._anisotropy * psi.square / (psi.energy or 1)), self._noise
            )
        return psi, ramps(self._breaks, self._typical, length)

    def _ends(self, reach: float) -> tuple[float, float]:
        zones = self.shape(reach)[1].zones
        return (zones.min(), zones.max()) if len(zones) else (0.0, 1.0)

    def best_reach(self, medium: Medium, strengths: np.ndarray, most: float = np.inf) -> float:
        """The reach that should leave the least error, while psi stays off Dirichlet facets."""
        comm, walls, reach = self._grid.comm, self._walls, min(self._most, most)
        strengths = strengths if strengths.any() else np.ones(len(strengths))
        unit = np.sqrt(2 * np.pi * self.transmissivities @ strengths**2)
        best, least = self.radius, np.inf
        while True:
            reach, cost = max(reach, self.radius), 0.0
            if reach > self.radius:
                hit = walls.meeting(reach, *self._ends(reach), -self._noise)
                if (clear := global_min(comm, walls.nearest[hit])) < reach:
                    reach = max(clear, reach / 2)
                    continue
                left = self.leftover(medium, strengths, reach)
                cost = (left.size + self._cost(left.slack)) / _PESSIMISM
            unresolved = unit * np.sqrt(np.log1p((_UNRESOLVED * self.cell_size / reach) ** 2) / 2)
            if cost + unresolved < least:
                best, least = reach, cost + unresolved
            if unresolved >= least or reach == self.radius:
                return float(best)
            reach /= 2

    def wide_units(self, reach: float) -> list[Footprint]:
        """For each section, a unit rate over the wide cylinder.

        psi has a little more or less there, where the layers are not flat. That is its slack.
        """
        places = []
        for section, weights, own in zip(
            self.screen.sections, self._weights, self.transmissivities
        ):
            place, wide = unit_footprint(
                self.screen.well, replace(section, radius=reach), self._grid, weights
            )
            excess = abs(wide / own - 1)
            slack, spread = excess * place.rates.sum(axis=1), (1 + excess) * place.spread
            places.append(replace(place, spread=spread, slack=slack))
        return places

    def leftover(self, medium: Medium, strengths: np.ndarray, reach: float) -> Leftover:
        """The thin source, less the wide one, less `B(H psi, v)`."""
        grid, (psi, joins) = self._grid, self.shape(reach)
        inside, traces, slack = np.zeros((3, grid.count))
        for k, ends in enumerate(itertools.pairwise(self._breaks)):
            near = self._cells[self._cells.meeting(reach, *ends, self._noise)]
            inside[near.cells] += strengths[k] ** 2 * self._in_cells(medium, k, near, psi)
            facets, drops = self._jumps[k]
            rows = facets.meeting(reach, *ends, self._noise)
            amounts, norms = abs(strengths[k]) * drops[rows] * self._on_facets(facets[rows], psi)
            np.add.at(slack, facets.cells[rows], amounts)
            np.add.at(
                traces, facets.cells[rows], norms * self._trace_constants(medium, facets[rows])
            )
        reaction, amounts = self._reaction(medium, psi, strengths)
        parts = [np.sqrt(inside), traces, reaction, self._ramps(medium, psi, joins, strengths)]
        parts.append(self._robin(medium, psi, np.abs(strengths).max(), reach))
        slack += amounts
        size = sum(global_norm(grid.comm, part) for part in parts)
        return Leftover(size, sum(part**2 for part in parts), slack)  # type: ignore[arg-type]

    def mean_errors(self, psi: Potential) -> np.ndarray:
        """For each section, how far the mean of psi under its source may be from that over a disc.

        `psi - mean` is the divergence of a radial field that is at most `radius^2 |psi'| / 8`.
        """
        errors = []
        for (facets, drops), ends in zip(self._jumps, itertools.pairwise(self._breaks)):
            rows = facets.meeting(self.radius, *ends, self._noise)
            within = replace(facets[rows], farthest=np.minimum(facets.farthest[rows], self.radius))
            errors.append(
                global_sum(self._grid.comm, drops[rows] * self._on_facets(within, psi)[0])
            )
        return np.array(errors) / (8 * np.pi * self.transmissivities)

    def _in_cells(self, medium: Medium, k: int, near: Extents, psi: Potential) -> np.ndarray:
        """The squared norm of `A grad psi` less the flux, in the metric of the inverse of A."""
        cells, frame = near.cells, self.screen.bore.frame
        tensors, softest, stiffest = (
            a[cells] for a in (medium.tensors, medium.softest, medium.stiffest)
        )
        own = tensors @ frame
        misfit = own - self._weights[k][cells, None, None] * self._across
        misfit[np.abs(misfit) <= _ROUND_OFF * np.abs(own).max(axis=(1, 2), keepdims=True)] = 0
        size = np.sqrt(np.einsum("kdi,kde,kei->k", misfit, invert(tensors), misfit) / softest)
        swing = np.maximum(*(np.abs(1 - end) / np.sqrt(end) for end in (softest, stiffest)))
        size += swing * np.sqrt(np.einsum("di,kdi->k", frame, own))
        height = np.ptp(self._breaks[k : k + 2])
        height = np.minimum(near.last - near.first, height) if self._grid.dim == 3 else height
        rings = height * (psi.energy_within(near.farthest) - psi.energy_within(near.nearest))
        plain = self._grid.volumes[cells] * psi.steepest(near.nearest) ** 2
        return size**2 * np.clip(rings, 0, plain)

    def _normals(self, facets: Extents) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit normals, the areas, and the most area over a unit across the axis."""
        slopes = self._grid.gradients[facets.cells, facets.sides]
        normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        shadows = 1 / np.maximum(np.abs(normals @ self.screen.bore.axis), 1e-100)
        return normals, self._grid.areas[facets.cells, facets.sides], shadows

    def _on_facets(self, facets: Extents, psi: Potential) -> np.ndarray:
        """(2, facet) The L1 and the L2 norm of `W grad psi . n`. On a radial plane it is 0."""
        grid, bore = self._grid, self.screen.bore
        normals, areas, shadows = self._normals(facets)
        corners = np.take_along_axis(
            grid.cells[facets.cells], simplex.facets(grid.dim)[facets.sides], 1
        )
        tilts = normals @ self._across
        offsets = np.abs(np.einsum("kad,kd->ka", bore.place(grid.x[corners])[0], tilts)).max(axis=1)
        offsets[offsets <= 8e-16 * np.abs(grid.bounds).max()] = 0
        tilt, nearest = np.linalg.norm(tilts, axis=1), facets.nearest
        peak = psi.steepest(nearest) * np.minimum(tilt, offsets / np.maximum(nearest, self.radius))
        first, second = (
            np.maximum(within(facets.farthest) - within(nearest), 0) * shadows * tilt**power
            for power, within in ((1, psi.slope_within), (2, psi.energy_within))
        )
        if grid.dim == 2:  # along a line, the integrals are at most those through the centre
            first, second = tilt * 2 * psi(0.0), tilt**2 * 4 / self.radius
            first, second = (a * np.linalg.norm(self._across, 2) for a in (first, second))
        return np.array(
            [np.minimum(areas * peak, first), np.sqrt(np.minimum(areas * peak**2, second))]
        )

    def _poincare(self, medium: Medium, cells: np.ndarray) -> np.ndarray:
        edges = self._grid.edge_vectors(cells)
        sizes = np.einsum("ked,ked->ke", edges @ invert(medium.tensors[cells]), edges).max(axis=1)
        return np.sqrt(sizes / medium.softest[cells]) / np.pi

    def _trace_constants(self, medium: Medium, facets: Extents) -> np.ndarray:
        """Those of `reconstruction.boundary.trace_constants`, for any facets."""
        grid, cells = self._grid, facets.cells
        factor = grid.areas[cells, facets.sides] / grid.volumes[cells] * (1 + 2 * np.pi / grid.dim)
        return np.sqrt(factor) * self._poincare(medium, cells)

    def _spread(self, near: Extents, square: float) -> np.ndarray:
        """The squares of a norm that is known only in all, shared out evenly."""
        places = np.zeros(self._grid.count)
        places[near.cells] = square / (global_sum(self._grid.comm, len(near.cells)) or 1)
        return places

    def _ramps(
        self, medium: Medium, psi: Potential, joins: Ramps, strengths: np.ndarray
    ) -> np.ndarray:
        """The energy of what the ramps add to the sections' own strengths."""
        comm, bore, squares = self._grid.comm, self.screen.bore, np.zeros(self._grid.count)
        for (start, end), step in zip(joins.zones, np.diff(np.pad(strengths, 1))):
            near = self._cells[self._cells.meeting(psi.reach, start, end, self._noise)]
            most = medium.tensors[near.cells] * medium.stiffest[near.cells, None, None]
            across = global_max(comm, np.linalg.eigvalsh(bore.frame.T @ most @ bore.frame))
            along = global_max(comm, bore.axis @ most @ bore.axis)
            decay, length = global_max(comm, medium.decay[near.cells]), end - start
            gradient = np.sqrt(across * psi.energy * length / 3) + np.sqrt(
                along * psi.square / length
            )
            squares += self._spread(near, step**2 * (gradient**2 + decay * psi.square * length / 3))
        return np.sqrt(squares)

    def _reaction(
        self, medium: Medium, psi: Potential, strengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`(c H psi, v)` by the reaction's own norm; or, if that is worse, as a small source."""
        grid, (squares, oscillations, amounts) = self._grid, np.zeros((3, self._grid.count))
        for strength, (start, end) in zip(strengths, itertools.pairwise(self._breaks)):
            near = self._cells[self._cells.meeting(psi.reach, start, end, self._noise)]
            decay, volumes, peaks = (
                medium.decay[near.cells],
                grid.volumes[near.cells],
                psi(near.nearest),
            )
            if not (most := global_max(grid.comm, decay)):
                continue
            squares += self._spread(near, strength**2 * most * psi.square * (end - start))
            first = np.minimum(volumes * peaks, (end - start) * np.pi * psi.reach**2 / 4)
            second = np.sqrt(np.minimum(volumes * peaks**2, (end - start) * psi.square))
            amounts[near.cells] += abs(strength) * decay * first
            oscillations[near.cells] += (
                abs(strength) * decay * second * self._poincare(medium, near.cells)
            )
        as_source = global_norm(grid.comm, oscillations) + self._cost(amounts)
        if as_source**2 < global_sum(grid.comm, squares):
            return oscillations, amounts
        return np.sqrt(squares), 0 * amounts

    def _cost(self, slack: np.ndarray) -> float:
        """About what some slack adds to a bound."""
        return global_sum(self._grid.comm, slack) / np.sqrt(self.transmissivities.sum())

    def _robin(self, medium: Medium, psi: Potential, strength: float, reach: float) -> np.ndarray:
        rows = self._outer.meeting(reach, *self._ends(reach), -self._noise) & (medium.transfer > 0)
        facets = self._outer[rows]
        _, areas, shadows = self._normals(facets)
        norms = np.minimum(areas * psi(facets.nearest) ** 2, shadows * psi.square)
        squares = np.bincount(facets.cells, medium.transfer[rows] * norms, self._grid.count)
        return strength * np.sqrt(squares)

    def wide_source(self, units: list[Footprint], rates: np.ndarray, left: Leftover) -> Footprint:
        """The wide sources at these rates, with the slack of a leftover."""
        cells = np.flatnonzero(left.slack)
        none = np.zeros((len(cells), self._grid.dim + 1))
        slack = Footprint(cells, none, none[:, 0], left.slack[cells])
        return summed([slack, *(unit * rate for unit, rate in zip(units, rates))])
