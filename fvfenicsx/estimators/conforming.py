"""The guaranteed bound for a continuous function; `docs/estimators.md` has the proof.

For any t in H(div), and any v that vanishes on the Dirichlet boundary, the residual is

    R(v) = (flux_h - t, grad v) + (f - c u_h - div t, v) + <t . n - outflow_h, v>.

If t balances each cell and each boundary facet, the last two terms see only `v` less its means.
This extends Theorem 5.1 of Vohralik (2008).
"""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import vertex_values
from fvfenicsx.estimators.bound import Bound, Terms, conclude, skew_terms
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.reconstruction.boundary import BoundaryLoads, sample_boundary
from fvfenicsx.reconstruction.equilibration import Equilibrium, equilibrate
from fvfenicsx.reconstruction.lifting import lift
from fvfenicsx.reconstruction.loads import Loads, sample_fields, true_flux_norms
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.sharpening import lower_bound, subtract_curl


@dataclass(frozen=True)
class Reconstruction:
    """An equilibrated flux t for a function `u`, with the data that it was made from.

    Attributes:
        mismatch: (cell, vertex, d) `loads.target` less the linear part of t.
    """

    equation: Equation
    u: Expr
    material: Material
    loads: Loads
    boundary: BoundaryLoads
    equilibrium: Equilibrium
    mismatch: np.ndarray


def reconstruct(
    equation: Equation, u: Expr, start: DualBalance | np.ndarray, *, enrich: bool = True
) -> Reconstruction:
    """Equilibrate a scheme's fluxes.

    With `enrich`, the divergence and the boundary flux of t match the data's P1 projections.
    Without, they match its means, and t is a lowest-order Raviart-Thomas field.
    """
    grid = equation.domain.grid
    material = sample_material(equation)
    loads = sample_fields(
        equation, equation.net_source(u), equation.flux(u), material, enrich=enrich
    )
    boundary = sample_boundary(
        equation, lambda side: side.outflow(u, equation.normal_velocity), material, enrich=enrich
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
    grid = equation.domain.grid
    least = 0.0 if equation.convective else lower_bound(equation, material, boundary, flux.mismatch)
    if minimize:
        subtract_curl(
            equation, material, flux.mismatch, global_sum(grid.comm, loads.remainder), least
        )
    quadrature_error = loads.quadrature_error + grid.per_cell(boundary.quadrature_error)
    if global_any(grid.comm, material.stiffest > 1):
        norms, disagreement = true_flux_norms(equation, flux.u, loads, flux.mismatch)
        quadrature_error += disagreement
    else:
        norms = np.sqrt(squared_norms(grid, flux.mismatch, material.inverse) + loads.remainder)
    lifting, equilibrium = lift(equation, flux.u, material, boundary), flux.equilibrium

    terms = Terms(grid, material)
    terms.add_oscillation("oscillation", loads.oscillation)
    terms.add("neumann", gradient=grid.per_cell(boundary.oscillation))
    terms.add("imbalance", value=equilibrium.absorbed)
    terms.add("quadrature", gradient=quadrature_error)
    lower = max(least - np.sqrt(global_sum(grid.comm, terms.squares())) - equilibrium.mean_error, 0)
    terms.add("flux", gradient=norms)
    if equation.convective:
        terms.add("dirichlet", *skew_terms(equation, material, boundary, lifting))
    distance = {"dirichlet": lifting.energy}
    result = conclude(equation, flux.u, terms, distance, loads, boundary, equilibrium, lifting)
    return result if equation.convective else replace(result, lower=float(lower))
