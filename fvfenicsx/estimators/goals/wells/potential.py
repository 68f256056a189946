"""A thin well's potential as a test function: its sizes, and weak residuals at it."""

from functools import cached_property

import numpy as np
import ufl

from fvfenicsx.estimators.goals.wells.pieces import potential_integrals
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_max, global_norm
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.schemes.wells.detail import Known
from fvfenicsx.schemes.wells.leftovers import Leftovers, Medium
from fvfenicsx.schemes.wells.surroundings import Extents

_EXACTNESS = 12  # of the rule for data: that for the square of a point value's weight


class WellPotential:
    """`P = H psi` at some rates. Every call is collective.

    Methods that integrate give (2, cell) amounts, and bounds on their errors.

    Attributes:
        near: The cells on which it may not be 0.
        tolerance: The error that each integral aims at.
    """

    def __init__(self, known: Known, rates: np.ndarray, tolerance: float) -> None:
        self.known, self.grid, patch = known, known.patch.grid, known.patch
        self.tolerance, self._bore = tolerance / self.grid.comm.size, patch.screen.bore
        knots = known.ramps.zones.ravel() if len(known.ramps.zones) else np.zeros(1)
        self._profile = knots, known.ramps(known.strengths(rates), knots)
        self.near = patch.cells[self._reached(patch.cells)]

    def _reached(self, places: Extents) -> np.ndarray:
        reach = self.known.psi.reach
        return places.meeting(reach, *self.known.patch.ends(reach), 0)

    def _strengths(self, places: Extents) -> np.ndarray:
        """(knot, place) H takes its extremes among these."""
        knots = np.array([-np.inf, *self._profile[0], np.inf])[:, None]
        return np.interp(np.clip(knots, places.first, places.last), *self._profile)

    @cached_property
    def ranges(self) -> np.ndarray:
        """(2, cell) The least and the largest P."""
        psi, near, result = self.known.psi, self.near, np.zeros((2, self.grid.count))
        values = np.vstack([self._strengths(near) * psi(r) for r in (near.nearest, near.farthest)])
        result[:, near.cells] = values.min(axis=0), values.max(axis=0)
        return result

    @cached_property
    def _norms(self) -> np.ndarray:
        """(3, near cell) Bounds on the L2 norms of `H psi'`, `H' psi` and P."""
        psi, near, (knots, values) = self.known.psi, self.near, self._profile
        volumes = self.grid.volumes[near.cells]
        heights = near.last - near.first if self.grid.dim == 3 else 1.0
        rings = heights * (psi.energy_within(near.farthest) - psi.energy_within(near.nearest))
        slopes = np.sqrt(np.clip(rings, 0, volumes * psi.steepest(near.nearest) ** 2))
        plain = np.sqrt(np.minimum(volumes * psi(near.nearest) ** 2, heights * psi.square))
        rises = np.abs(np.diff(values)) / np.maximum(np.diff(knots), 1e-300)
        met = (near.last[:, None] > knots[:-1]) & (near.first[:, None] < knots[1:])
        strengths = np.abs(self._strengths(near)).max(axis=0)
        along = (met * rises).max(axis=1, initial=0) * plain
        return np.array([strengths * slopes, along, strengths * plain])

    def _bends(self) -> np.ndarray:
        """(near cell,) A bound on the L2 distance of P from a linear function.

        Over a simplex, the root mean square of `|x - centre|^2` is at most half of its largest.
        """
        psi, near, grid = self.known.psi, self.near, self.grid
        across = self._bore.place(grid.x[grid.cells[near.cells]])[0]
        spread = ((across - across.mean(axis=1, keepdims=True)) ** 2).sum(axis=2).max(axis=1)
        curvature = 1 / np.maximum(near.nearest, psi.radius) ** 2 + 1 / psi.reach**2
        strengths = self._strengths(near)
        bent = np.abs(strengths).max(axis=0) * curvature * spread / 4
        bent += np.ptp(strengths, axis=0) * psi(near.nearest) / 2
        peaks = np.minimum(bent, np.ptp(self.ranges[:, near.cells], axis=0) / 2)
        return np.minimum(peaks * np.sqrt(grid.volumes[near.cells]), self._norms[2])

    def energy(self, medium: Medium, cells: np.ndarray, *, in_ramps: bool = False) -> float:
        """A bound on `|||P|||` over the Robin facets and a mask of cells, or its ramps there."""
        comm, psi, (knots, values) = self.grid.comm, self.known.psi, self._profile
        leftovers, chosen = Leftovers(self.known.patch, medium), cells[self.near.cells]
        weights, near = leftovers.ramp_weights(self.near.cells[chosen]), self.near[chosen]
        by_cells = global_norm(comm, np.sqrt((weights * self._norms[:, chosen] ** 2).sum(axis=0)))
        whole = 0.0
        if len(knots) == 1:  # in 2D, a unit of height
            knots, values = np.arange(2.0), np.repeat(values, 2)
        stretches = list(zip(knots, knots[1:], values, values[1:]))
        for start, end, first, last in stretches[:: 1 + in_ramps]:
            met = near.meeting(psi.reach, start, end, 0) & (end > start)
            across, along, decay = (max(global_max(comm, weight[met]), 0) for weight in weights)
            square = (first**2 + first * last + last**2) / 3 * (end - start)
            whole += square * (across * psi.energy + decay * psi.square)
            whole += along * psi.square * (last - first) ** 2 / ((end - start) or 1)
        robin = np.abs(values).max() * leftovers.robin(psi)
        return float(np.hypot(min(by_cells, np.sqrt(whole)), robin))

    def _integrals(
        self,
        cells: np.ndarray,
        corners: np.ndarray,
        values: np.ndarray,
        measures: np.ndarray,
        within: tuple[float, float] = (-np.inf, np.inf),
    ) -> np.ndarray:
        across, along = self._bore.place(corners)
        pieces = np.concatenate([across, along[..., None], values[..., None]], axis=2)
        found = potential_integrals(
            self.known.psi, self._profile, pieces, measures, self.tolerance, within
        )
        return np.array([np.bincount(cells, part, self.grid.count) for part in found], float)

    def against(
        self, densities: np.ndarray, within: tuple[float, float] = (-np.inf, np.inf)
    ) -> np.ndarray:
        """For a density that is constant on each cell, over a stretch of the axis."""
        grid, cells = self.grid, self.near.cells
        values = np.repeat(densities[cells, None], grid.dim + 1, axis=1)
        corners = grid.x[grid.cells[cells]]
        return self._integrals(cells, corners, values, grid.volumes[cells], within)

    def residual(self, equation: Equation, u: Expr) -> np.ndarray:
        """`(f, P) - a(u; P)` without the wells and without convection.

        The linear part of the flux is integrated by parts, so that P is met and not its gradient.
        """
        grid, cells, psi = self.grid, self.near.cells, self.known.psi
        inside = cells_of(grid, cells)
        sources, source_rest, missed, mean = _linear(inside, equation.net_source(u))
        fluxes, flux_rest, *_ = _linear(inside, equation.flux(u))
        sources = sources - np.einsum("kad,kad->k", fluxes, grid.gradients[cells])[:, None]
        result = self._integrals(cells, grid.x[grid.cells[cells]], sources, grid.volumes[cells])
        across, along, plain = self._norms
        swings = np.ptp(self.ranges[:, cells], axis=0) / 2 * np.sqrt(grid.volumes[cells])
        peaks = np.abs(self.ranges[:, cells]).max(axis=0) * np.sqrt(grid.volumes[cells])
        result[1, cells] += np.minimum(  # the rest hardly sees a linear function, or a constant
            source_rest * self._bends() + missed * plain, source_rest * swings + mean * peaks
        )
        result[1, cells] += across * np.linalg.norm(flux_rest @ np.abs(self._bore.frame), axis=1)
        result[1, cells] += along * (flux_rest @ np.abs(self._bore.axis))
        result += self._through_facets(fluxes)
        outer = self.known.patch.outer
        for side in equation.open_sides:
            rows = side.facets & self._reached(outer)
            facets = boundary_of(grid, rows)
            values, rest, *_ = _linear(facets, -side.outflow(u, equation.normal_velocity))
            nodes = grid.facet_corners(facets.cells, outer.sides[rows])
            corners = grid.x[np.take_along_axis(grid.cells[facets.cells], nodes, axis=1)]
            result += self._integrals(facets.cells, corners, values, facets.measures)
            peaks = np.abs(self._strengths(outer[rows])).max(axis=0) * psi(outer.nearest[rows])
            np.add.at(result[1], facets.cells, rest * peaks * np.sqrt(facets.measures))
        return result

    def _through_facets(self, fluxes: np.ndarray) -> np.ndarray:
        """Of the outflow of (near cell, vertex, d) fields. Two cells share the jump of its mean."""
        grid, cells, local = self.grid, self.near.cells, simplex.facets(self.grid.dim)
        normals = -grid.gradients[cells] / np.linalg.norm(grid.gradients[cells], axis=2)[..., None]
        values = np.einsum("ksad,ksd->ksa", fluxes[:, local], normals)
        means, reached = np.zeros((2, *grid.cells.shape))
        means[cells], reached[cells] = values.mean(axis=2), 1
        shared = grid.across(reached) * (grid.across(means) - means) / 2
        values += shared[cells, :, None]
        values[np.abs(values) <= 1e-15 * np.abs(means[cells, :, None])] = 0
        corners = grid.x[grid.cells[cells][:, local]].reshape(-1, grid.dim, grid.dim)
        owners, areas = np.repeat(cells, grid.dim + 1), grid.areas[cells].ravel()
        return self._integrals(owners, corners, values.reshape(-1, grid.dim), areas)


def _linear(simplices: Simplices, field: Expr) -> tuple[np.ndarray, ...]:
    """A linear function near a field.

    Returns:
        Its (row, vertex, ...) values, and the L2 norms of the rest, of its linear part and of
        its mean.
    """
    field, count = ufl.as_ufl(field), simplices.dim + 1
    if is_zero(field):
        none = np.zeros((len(simplices), *field.ufl_shape))
        return np.stack([none] * count, axis=1), none, none, none
    found = project(simplices, field, 1, exactness=_EXACTNESS)
    sizes = found.rest + found.error, found.error, found.mean_error
    return found.at(np.eye(count)), *((size.T * np.sqrt(simplices.measures)).T for size in sizes)
