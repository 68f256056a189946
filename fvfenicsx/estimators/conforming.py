"""The guaranteed bound for a continuous function; `docs/estimators.md` has the proof.

For any t in H(div), and any v that vanishes on the Dirichlet boundary, the residual is

    R(v) = (flux_h - t, grad v) + (f - c u_h - div t, v) + <t . n - outflow_h, v>.

If t balances each cell and each boundary facet, the last two terms see only `v` less its means.
This extends Theorem 5.1 of Vohralik (2008).
"""

from dataclasses import replace

import numpy as np

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.estimators.bound import Bound, Terms, conclude, skew_terms
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting, lift
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.higher_flux import higher_flux
from fvfenicsx.reconstruction.linear_flux import linear_flux
from fvfenicsx.reconstruction.loads import (
    flux_norms,
)
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.reconstruction.sharpening import subtract_curl


def reconstruct(
    equation: Equation,
    u: Expr,
    start: DualBalance | np.ndarray,
    *,
    enrich: bool = True,
    adjoint_of: Reconstruction | None = None,
) -> Reconstruction:
    """Equilibrate the flux of a continuous function.

    Args:
        start: The scheme's balance, or fluxes through the facets. They serve at degree 1.
        enrich: Whether the divergence and the boundary flux of t match polynomial projections of
            the data. If not, they match its means, and t is a lowest-order Raviart-Thomas field.
        adjoint_of: For a dual problem, the primal one's, which has the same energy norm.
    """
    material = adjoint_of.material if adjoint_of else sample_material(equation)
    weights = adjoint_of.boundary if adjoint_of else None
    return reconstruct_with(equation, u, start, material, weights, enrich=enrich)


def reconstruct_with(
    equation: Equation,
    u: Expr,
    start: DualBalance | np.ndarray,
    material: Material,
    weights: BoundaryLoads | None,
    *,
    enrich: bool = True,
) -> Reconstruction:
    """`reconstruct`, where the weights of the energy norm are known."""
    if enrich and degree_of(u) > 1:
        return higher_flux(equation, u, material, weights)
    return linear_flux(equation, u, start, material, weights, enrich=enrich)


def bound(flux: Reconstruction, *, minimize: bool, lifting: Lifting | None = None) -> Bound:
    """Sum the terms of the bound. With `minimize`, `flux.mismatch` is first lowered in place.

    Args:
        lifting: That of the Dirichlet error, if it is known.
    """
    equation, material, loads, boundary = flux.equation, flux.material, flux.loads, flux.boundary
    grid, equilibrium = equation.domain.grid, flux.equilibrium
    least = 0.0 if equation.convective else flux.least()
    if minimize:
        size = global_sum(grid.comm, flux.squares(flux.mismatch) + loads.remainder)
        subtract_curl(equation, material, flux.curls(), flux.mismatch, size, least)

    terms = Terms(grid, material)
    terms.add_oscillation("oscillation", loads.oscillation)
    terms.add("neumann", gradient=grid.per_cell(boundary.oscillation))
    terms.add("imbalance", equilibrium.displaced, equilibrium.absorbed)
    terms.add("quadrature", gradient=grid.per_cell(boundary.quadrature_error))
    terms.add_quadrature(loads)
    data = float(np.sqrt(global_sum(grid.comm, terms.squares())))
    if material.varying:
        field, rest = flux.true_mismatch()
        norms, unbounded = flux_norms(cells_of(grid), equation.diffusion, field)
        norms, terms.unbounded = norms + rest, terms.unbounded | unbounded
    else:
        norms = np.sqrt(flux.squares(flux.mismatch) + loads.remainder)
    terms.add("flux", gradient=norms)
    lifting = lifting or lift(equation, flux.u, material, boundary)
    if equation.convective:
        terms.add("dirichlet", *skew_terms(equation, material, boundary, lifting))
    distance = {"dirichlet": lifting.energy}
    result = conclude(equation, terms, distance, loads, boundary, equilibrium, lifting, data)
    return result if equation.convective else replace(result, lower=max(least - result.data, 0.0))
