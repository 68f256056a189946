"""The equilibrated flux for a solution of degree 2 or more.

Its normal moments start as weighted averages of the solution's own, and their means are
equilibrated as at degree 1. In each cell, the least field with the jumps that remain, and with the
residual as its divergence, is the mismatch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances
from fvfenicsx.expressions.structure import Expr, degree_of, is_cellwise, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import Projection, project
from fvfenicsx.reconstruction import hierarchical, reference
from fvfenicsx.reconstruction.bases import Basis
from fvfenicsx.reconstruction.boundary import BoundaryLoads, sample_boundary
from fvfenicsx.reconstruction.equilibration import equilibrate
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.hierarchical import SortedCells
from fvfenicsx.reconstruction.loads import leftovers
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.sharpening import lower_bound

# From this ratio of the stiffest A in a cell to the softest, t follows the harmonic mean's flux.
# Below it, the solution's own flux is the better target, and of full order.
_ROUGH = 4
# The fluxes that the forest leaves cost the bound little, as the curls take most of them out. So it
# may carry this many times the energy that it may at degree 1, which spares a solve on each level.
_FOREST_LICENCE = 1e8
# The errors of high degrees are small, and that of quadrature must stay well below them. Its rule
# is this much more than a projection needs, for a few more points.
_RTOL, _SPARE_EXACTNESS = 1e-11, 6


@dataclass(frozen=True)
class HigherFlux(Reconstruction):
    """Its `mismatch` is (cell, d, n), a reference field of `degree`.

    Attributes:
        departure: `flux_h` less the flux that `mismatch` refers to.
    """

    cells: SortedCells
    degree: int
    departure: Expr

    @cached_property
    def _metric(self) -> np.ndarray:
        return self.cells.flux_metric(self.material.inverse)

    def squares(self, field: np.ndarray) -> np.ndarray:
        return np.abs(np.einsum("kdn,kdn->k", self._metric @ field, field))

    def curls(self) -> Basis:
        return hierarchical.curls(self.cells, self.degree, self._metric, self.equation.sealed)

    def true_mismatch(self) -> tuple[Expr, np.ndarray]:
        polynomial = self.cells.function(self.mismatch, self.degree)
        return self.departure + polynomial, np.sqrt(self.loads.remainder / self.material.softest)

    def least(self) -> float:
        material, cells, degree = self.material, self.cells, degree_of(self.u)
        grid, error = cells.grid, 0.0
        mismatch = self.mismatch[:, :, : simplex.polynomial_count(grid.dim, degree)]
        if not is_zero(self.departure):
            found = project(cells_of(grid), self.departure, degree)
            left = leftovers(self.equation, project(cells_of(grid), ufl.zero(), 0), found, material)
            if global_any(grid.comm, left.unbounded):
                return 0.0
            mismatch = mismatch + _pulled(cells, found, mismatch.shape[2])
            error = global_norm(grid.comm, left.flux_error)
        weights = cells.gradients @ material.majorant @ cells.gradients.transpose(0, 2, 1)
        weights *= grid.volumes[:, None, None]
        masses = material.most_decay, self.boundary.most_weight
        basis = hierarchical.gradients(cells, degree + 1, weights, self.equation.dirichlet, *masses)
        field = (cells.signs / material.stiffest)[:, None, None] * self._metric @ mismatch
        return max(lower_bound(basis, field) - error, 0)


def higher_flux(
    equation: Equation, u: Expr, material: Material, weights: BoundaryLoads | None
) -> HigherFlux:
    """Equilibrate the flux of any continuous function; see `reconstruct`."""
    grid, normal = equation.domain.grid, equation.normal_velocity
    cells, departure = SortedCells(grid), ufl.zero(grid.dim)
    flux, s = equation.flux(u), equation.net_source(u)
    if material.varying and global_any(
        grid.comm, rough := material.stiffest > _ROUGH * material.softest
    ):
        mask, mean = grid.cell_function(1.0 * rough) > 0.5, grid.cell_function(material.diffusion)
        slope = equation.driving(ufl.grad(u))
        harmonic = equation.velocity * u - mean * slope
        departure = ufl.conditional(mask, mean * slope - equation.diffusion * slope, departure)
        flux = ufl.conditional(mask, harmonic, flux)
    # One degree more makes the source's oscillation small beside the error, also on coarse meshes.
    degree = degree_of(u) + (not is_cellwise(s))
    source, field = (
        project(cells_of(grid), data, n, _RTOL, exactness=2 * n + _SPARE_EXACTNESS)
        for data, n in ((s, degree - 1), (flux, degree))
    )
    loads = leftovers(equation, source, field, material)
    boundary = sample_boundary(
        equation, lambda side: side.outflow(u, normal), material, weights, degree=degree
    )

    tables, signs = reference.flux_tables(grid.dim, degree), cells.signs[:, None]
    own = _pulled(cells, field, simplex.polynomial_count(grid.dim, degree))
    own = own.reshape(grid.count, tables.divergence.shape[1])
    residual = cells.coefficients(source.values[:, :, None], source.degree, len(tables.divergence))
    residual = grid.volumes[:, None] * residual[:, 0] - signs * (own @ tables.divergence.T)
    outflows = np.tensordot(own, tables.outflows, (1, 2)) * signs[:, :, None]
    jumps = _jumps(equation, cells, outflows, material, boundary, degree)

    # What each corner must pass on is the residual of its hat function.
    on_cells, on_facets = reference.hat_moments(grid.dim)
    surplus = residual[:, : grid.dim + 1] @ on_cells
    surplus += jumps[:, :, : grid.dim].reshape(grid.count, len(on_facets)) @ on_facets
    surplus = cells.unsorted(surplus) + equation.well_sources()[0]
    conductance = cells.sorted(conductances(grid, material.diffusion))
    equilibrium = equilibrate(
        equation,
        material,
        replace(boundary, outflow=0 * boundary.outflow),
        replace(loads, source=surplus.sum(axis=1)),
        DualBalance(
            grid,
            np.zeros((grid.count, len(simplex.edges(grid.dim)))),
            surplus,
            np.zeros(grid.boundary.nodes.shape),
        ),
        _FOREST_LICENCE * global_sum(grid.comm, (jumps**2).sum(axis=2) / conductance),
        sum(global_sum(grid.comm, np.abs(part)) for part in (loads.source, boundary.outflow)),
    )
    jumps[:, :, 0] -= cells.sorted(equilibrium.fluxes)
    moments = np.hstack([jumps.reshape(grid.count, tables.outflows[..., 0].size), -residual[:, 1:]])
    mismatch = (signs * moments @ tables.extension).reshape(
        grid.count, grid.dim, own.shape[1] // grid.dim
    )
    return HigherFlux(
        equation, u, material, loads, boundary, equilibrium, mismatch, cells, degree, departure
    )


def _pulled(cells: SortedCells, field: Projection, count: int) -> np.ndarray:
    return cells.pulled(cells.coefficients(field.values, field.degree, count))


def _jumps(
    equation: Equation,
    cells: SortedCells,
    outflows: np.ndarray,
    material: Material,
    boundary: BoundaryLoads,
    degree: int,
) -> np.ndarray:
    """(cell, side, k) The moments of the solution's outflow, less those that t starts with."""
    grid, count = cells.grid, outflows.shape[2]
    halo, outer = grid.entities(grid.dim - 1)[1], grid.boundary
    asked = boundary.slopes @ reference.from_lagrange(grid.dim - 1, degree) * outer.areas[:, None]
    asked[:, 0] = boundary.outflow
    rows, outflows = (outer.cells, cells.boundary_sides), outflows.copy()
    outflows[rows] -= asked
    # The more conductive cell gives way.
    conductance = cells.sorted(conductances(grid, material.diffusion))
    shares = conductance / halo.assemble(cells.facets, conductance)[cells.facets]
    slots = cells.facets[:, :, None] * count + np.arange(count)
    sums = np.bincount(slots.ravel(), outflows.ravel(), halo.size * count).astype(float)
    jumps = shares[:, :, None] * halo.sum(sums.reshape(halo.size, count))[cells.facets]
    jumps[rows] = np.where(equation.dirichlet[:, None], 0, jumps[rows])
    return jumps
