"""The guaranteed bound for a continuous function; `docs/estimators.md` has the proof.

For any t in H(div), and any v that vanishes on the Dirichlet boundary, the residual is

    R(v) = (flux_h - t, grad v) + (f - c u_h - div t, v) + <t . n - outflow_h, v>.

If t balances each cell and each boundary facet, the last two terms see only `v` less its means.
This extends Theorem 5.1 of Vohralik (2008).
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import vertex_values
from fvfenicsx.estimators.bound import Bound, Terms, conclude, skew_terms
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.boundary import BoundaryLoads, sample_boundary
from fvfenicsx.reconstruction.equilibration import Equilibrium, equilibrate
from fvfenicsx.reconstruction.lifting import lift
from fvfenicsx.reconstruction.loads import (
    Loads,
    as_flux,
    flux_norms,
    sample_fields,
)
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.sharpening import lower_bound, subtract_curl


@dataclass(frozen=True)
class Reconstruction:
    """An equilibrated flux t for a function `u`, with the data that it was made from.

    Attributes:
        mismatch: (cell, vertex, d) `loads.target` less the linear part of t. Where A varies in a
            cell, the target is the flux for its harmonic mean, which the best t is closest to.
    """

    equation: Equation
    u: Expr
    material: Material
    loads: Loads
    boundary: BoundaryLoads
    equilibrium: Equilibrium
    mismatch: np.ndarray

    def true_mismatch(self) -> Expr:
        """`flux_h - t`."""
        grid, loads = self.equation.domain.grid, self.loads
        return self.equation.flux(self.u) - as_flux(
            grid, loads.target - self.mismatch, loads.slopes
        )


def reconstruct(
    equation: Equation,
    u: Expr,
    start: DualBalance | np.ndarray,
    *,
    enrich: bool = True,
    adjoint_of: Reconstruction | None = None,
) -> Reconstruction:
    """Equilibrate a scheme's fluxes.

    Args:
        enrich: Whether the divergence and the boundary flux of t match the data's P1 projections.
            If not, they match its means, and t is a lowest-order Raviart-Thomas field.
        adjoint_of: For a dual problem, the primal one's, which has the same energy norm.
    """
    grid, normal = equation.domain.grid, equation.normal_velocity
    material = adjoint_of.material if adjoint_of else sample_material(equation)
    flux = equation.flux(u)
    if material.varying:
        flux = equation.velocity * u - grid.cell_function(material.diffusion) * ufl.grad(u)
    loads = sample_fields(equation, equation.net_source(u), flux, material, enrich=enrich)
    weights = adjoint_of.boundary if adjoint_of else None
    boundary = sample_boundary(
        equation, lambda side: side.outflow(u, normal), material, weights, enrich=enrich
    )
    equilibrium = equilibrate(equation, material, boundary, loads, start)
    mismatch = vertex_values(grid, -equilibrium.fluxes)
    mismatch += loads.target
    # The field l_a (x_a - x_F) has flux through the facet F alone, in proportion to l_a.
    outer = grid.boundary
    arms = grid.x[outer.nodes] - grid.x[grid.cells[outer.cells, outer.sides]][:, None]
    sizes = boundary.slopes * (outer.areas / (grid.dim * grid.volumes[outer.cells]))[:, None]
    np.subtract.at(mismatch, (outer.cells[:, None], outer.corners), sizes[:, :, None] * arms)
    return Reconstruction(equation, u, material, loads, boundary, equilibrium, mismatch)


def bound(flux: Reconstruction, *, minimize: bool) -> Bound:
    """Sum the terms of the bound. With `minimize`, `flux.mismatch` is first lowered in place."""
    equation, material, loads, boundary = flux.equation, flux.material, flux.loads, flux.boundary
    grid, equilibrium = equation.domain.grid, flux.equilibrium
    least = 0.0 if equation.convective else _least_mismatch(flux)
    if minimize:
        remainder = global_sum(grid.comm, loads.remainder)
        subtract_curl(equation, material, flux.mismatch, remainder, least)

    terms = Terms(grid, material)
    terms.add_oscillation("oscillation", loads.oscillation)
    terms.add("neumann", gradient=grid.per_cell(boundary.oscillation))
    terms.add("imbalance", equilibrium.displaced, equilibrium.absorbed)
    terms.add("quadrature", gradient=grid.per_cell(boundary.quadrature_error))
    terms.add_quadrature(loads)
    data = float(np.sqrt(global_sum(grid.comm, terms.squares())))
    if material.varying:
        norms, unbounded = flux_norms(cells_of(grid), equation.diffusion, flux.true_mismatch())
        terms.unbounded |= unbounded
    else:
        norms = np.sqrt(squared_norms(grid, flux.mismatch, material.inverse) + loads.remainder)
    terms.add("flux", gradient=norms)
    lifting = lift(equation, flux.u, material, boundary)
    if equation.convective:
        terms.add("dirichlet", *skew_terms(equation, material, boundary, lifting))
    distance = {"dirichlet": lifting.energy}
    result = conclude(equation, terms, distance, loads, boundary, equilibrium, lifting, data)
    return result if equation.convective else replace(result, lower=max(least - result.data, 0.0))


def _least_mismatch(flux: Reconstruction) -> float:
    """A lower bound on `(flux_h - t, grad v) / |||v|||` for some v, but for `loads.flux_error`."""
    equation, material, grid = flux.equation, flux.material, flux.equation.domain.grid
    mismatch, error = flux.mismatch, 0.0
    if material.varying:
        gradient = ufl.grad(flux.u)
        rest = grid.cell_function(material.diffusion) * gradient - equation.diffusion * gradient
        found = sample_fields(equation, ufl.zero(), rest, material, enrich=False, wells=False)
        mismatch, error = mismatch + found.target, global_norm(grid.comm, found.flux_error)
        if global_any(grid.comm, found.unbounded):
            return 0.0
    return max(float(lower_bound(equation, material, flux.boundary, mismatch)) - error, 0.0)
