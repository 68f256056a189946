"""The equilibrated flux for a solution of degree 1: linear on each cell, plus bubbles."""

from dataclasses import dataclass

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import vertex_values
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_norm
from fvfenicsx.reconstruction.bases import Basis, curl_basis, gradient_basis
from fvfenicsx.reconstruction.boundary import BoundaryLoads, sample_boundary
from fvfenicsx.reconstruction.equilibration import equilibrate
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.loads import as_flux, sample_fields
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import squared_norms, transformed
from fvfenicsx.reconstruction.sharpening import lower_bound, mass_majorant


@dataclass(frozen=True)
class LinearFlux(Reconstruction):
    """Its `mismatch` is (cell, vertex, d): `loads.target` less the linear part of t."""

    def squares(self, field: np.ndarray) -> np.ndarray:
        return squared_norms(self.material.grid, field, self.material.inverse)

    def curls(self) -> Basis:
        return curl_basis(self.material.grid, self.material.inverse, self.equation.sealed)

    def true_mismatch(self) -> tuple[Expr, np.ndarray]:
        grid, loads = self.material.grid, self.loads
        t = as_flux(grid, loads.target - self.mismatch, loads.slopes)
        return self.equation.flux(self.u) - t, np.zeros(grid.count)

    def least(self) -> float:
        equation, material, grid = self.equation, self.material, self.material.grid
        mismatch, error = self.mismatch, 0.0
        if material.varying:
            rest = equation.flux(self.u) - _harmonic_flux(equation, self.u, material)
            found = sample_fields(equation, ufl.zero(), rest, material, enrich=False, wells=False)
            if global_any(grid.comm, found.unbounded):
                return 0.0
            mismatch = (mismatch + found.target) / material.stiffest[:, None, None]
            error = global_norm(grid.comm, found.flux_error)
        basis = gradient_basis(grid, material.majorant, equation.dirichlet)
        field = transformed(material.inverse, mismatch, grid.axes)
        return max(
            lower_bound(basis, field, mass_majorant(grid, material, self.boundary)) - error, 0
        )


def _harmonic_flux(equation: Equation, u: Expr, material: Material) -> Expr:
    if not material.varying:
        return equation.flux(u)
    mean = material.grid.cell_function(material.diffusion)
    return equation.velocity * u - mean * equation.driving(ufl.grad(u))


def linear_flux(
    equation: Equation,
    u: Expr,
    start: DualBalance | np.ndarray,
    material: Material,
    weights: BoundaryLoads | None,
    *,
    enrich: bool,
) -> LinearFlux:
    """Equilibrate a scheme's fluxes; see `reconstruct`."""
    grid, normal = equation.domain.grid, equation.normal_velocity
    flux = _harmonic_flux(equation, u, material)
    loads = sample_fields(equation, equation.net_source(u), flux, material, enrich=enrich)
    boundary = sample_boundary(
        equation, lambda side: side.outflow(u, normal), material, weights, degree=int(enrich)
    )
    equilibrium = equilibrate(equation, material, boundary, loads, start)
    mismatch = vertex_values(grid, -equilibrium.fluxes)
    mismatch += loads.target
    # The field l_a (x_a - x_F) has flux through the facet F alone, in proportion to l_a.
    outer = grid.boundary
    arms = grid.x[outer.nodes] - grid.x[grid.cells[outer.cells, outer.sides]][:, None]
    sizes = boundary.slopes * (outer.areas / (grid.dim * grid.volumes[outer.cells]))[:, None]
    np.subtract.at(mismatch, (outer.cells[:, None], outer.corners), sizes[:, :, None] * arms)
    return LinearFlux(equation, u, material, loads, boundary, equilibrium, mismatch)
