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
from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.estimators.hypotheses import AGREEMENT, Verdict, judge
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.parallel import global_any, global_norm, global_sum
from fvfenicsx.mesh.sampling import Expr
from fvfenicsx.model.equation import Equation
from fvfenicsx.reconstruction.boundary import BoundaryLoads, sample_boundary
from fvfenicsx.reconstruction.equilibration import Equilibrium, equilibrate
from fvfenicsx.reconstruction.lifting import Lifting, lift
from fvfenicsx.reconstruction.loads import Loads, sample_loads, true_flux_norms
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.reconstruction.sharpening import gap_lower_bound, subtract_curl


@dataclass(frozen=True)
class Reconstruction:
    """An equilibrated flux t for a function `u`, with the data that it was made from.

    Attributes:
        gap: (cell, vertex, d) `loads.target` less the linear part of t.
    """

    equation: Equation
    u: Expr
    material: Material
    loads: Loads
    boundary: BoundaryLoads
    equilibrium: Equilibrium
    gap: np.ndarray


@dataclass(frozen=True)
class Bound:
    """A bound, cell by cell."""

    indicators: np.ndarray
    parts: dict[str, np.ndarray]
    lower: float | None
    verdict: Verdict

    def estimate(self, grid: Grid) -> Estimate:
        verdict = self.verdict
        lower = None if verdict.reasons else self.lower
        flags = {"resolved": verdict.resolved, "singular": verdict.singular}
        return summarize(grid, self.indicators, self.parts, verdict.reasons, lower=lower, **flags)


def reconstruct(
    equation: Equation, u: Expr, start: DualBalance | np.ndarray, *, enrich: bool = True
) -> Reconstruction:
    """Equilibrate a scheme's fluxes.

    With `enrich`, the divergence and the boundary flux of t match the data's P1 projections.
    Without, they match its means, and t is a lowest-order Raviart-Thomas field.
    """
    grid = equation.domain.grid
    material = sample_material(equation)
    loads = sample_loads(equation, u, material, enrich=enrich)
    boundary = sample_boundary(equation, u, material, enrich=enrich)
    equilibrium = equilibrate(equation, material, boundary, loads, start)
    gap = vertex_values(grid, -equilibrium.fluxes)
    gap += loads.target
    # The field l_a (x_a - x_F) has flux through the facet F alone, in proportion to l_a.
    outer = grid.boundary
    arms = grid.x[outer.nodes] - grid.x[grid.cells[outer.cells, outer.sides]][:, None]
    sizes = boundary.slopes * (outer.areas / (grid.dim * grid.volumes[outer.cells]))[:, None]
    np.subtract.at(gap, (outer.cells[:, None], outer.corners), sizes[:, :, None] * arms)
    return Reconstruction(equation, u, material, loads, boundary, equilibrium, gap)


def bound(flux: Reconstruction, *, minimize: bool, lifting: Lifting | None = None) -> Bound:
    """Sum the terms of the bound. With `minimize`, `flux.gap` is first lowered in place."""
    equation, material, loads, boundary = flux.equation, flux.material, flux.loads, flux.boundary
    grid = equation.domain.grid
    least = 0.0 if equation.convective else gap_lower_bound(equation, material, boundary, flux.gap)
    if minimize:
        subtract_curl(equation, material, flux.gap, global_sum(grid.comm, loads.remainder), least)
    doubt = loads.doubt + grid.per_cell(boundary.doubt)
    if global_any(grid.comm, material.stiffest > 1):
        mismatch, dispute = true_flux_norms(equation, flux.u, loads, flux.gap)
        doubt += dispute
    else:
        mismatch = np.sqrt(squared_norms(grid, flux.gap, material.inverse) + loads.remainder)
    lifting = lifting or lift(equation, flux.u, material, boundary)
    drift = flux.equilibrium.drift
    neumann, absorbed = grid.per_cell(boundary.oscillation), flux.equilibrium.absorbed

    # Each term pairs with the gradient part of |||v||| or with the rest; those add in squares.
    with np.errstate(divide="ignore"):
        damping = 1 / np.sqrt(np.maximum(material.least_decay, 0))
    by_gradient = material.poincare <= damping
    oscillation = np.minimum(material.poincare, damping) * loads.oscillation
    gradient = neumann + doubt + np.where(by_gradient, oscillation, 0)
    value = absorbed + np.where(by_gradient, 0, oscillation)
    lower = max(least - global_norm(grid.comm, np.hypot(gradient, value)) - drift, 0.0)
    parts = {"flux": mismatch, "oscillation": oscillation, "neumann": neumann}
    parts |= {
        "dirichlet": lifting.energy,
        "imbalance": absorbed,
        "quadrature": doubt + lifting.doubt,
    }
    if equation.convective:
        skew = _skew_terms(flux, lifting, damping)
        gradient, value = gradient + skew[0], value + skew[1]
        parts["dirichlet"] = np.hypot(lifting.energy, np.hypot(*skew))
    indicators = np.sqrt(
        (mismatch + gradient) ** 2 + value**2 + (lifting.energy + lifting.doubt) ** 2
    )
    if drift:
        # It adds to the whole bound, and is charged to the cells where the two rules differ.
        shares = np.abs(loads.drift) + grid.per_cell(np.abs(boundary.drift))
        shares /= global_sum(grid.comm, shares)
        added = drift * (2 * global_norm(grid.comm, indicators) + drift)
        indicators = np.sqrt(indicators**2 + added * shares)
        parts["quadrature"] = np.hypot(parts["quadrature"], drift * np.sqrt(shares))
    verdict = judge(equation, flux.u, material, boundary, indicators, parts["quadrature"])
    verdict = verdict.with_construction(flux.equilibrium, lifting)
    if not verdict.resolved:  # nothing is claimed, and refinement should go where the doubt is
        indicators = np.hypot(indicators, parts["quadrature"] / AGREEMENT)
    if global_any(grid.comm, np.isinf(indicators)):
        reason = "the energy norm does not control the convection of the Dirichlet error"
        verdict = replace(verdict, reasons=[*verdict.reasons, reason])
        indicators = np.where(np.isinf(indicators), mismatch, indicators)
    return Bound(indicators, parts, None if equation.convective else lower, verdict)


def _skew_terms(
    flux: Reconstruction, lifting: Lifting, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on `-(b w, grad v) - (div(b) w, v) / 2 + <b . n w, v> / 2`, by the part of |||v|||."""
    equation, material, grid = flux.equation, flux.material, flux.equation.domain.grid
    outer, rows = grid.boundary, equation.dirichlet
    norm = lifting.height * np.sqrt(grid.volumes)
    # Where v vanishes on a facet, the trace identity of `trace_constants` bounds its mean.
    friedrichs = np.full(grid.count, np.inf)
    friedrichs[outer.cells[rows]] = material.poincare[outer.cells[rows]] * np.hypot(
        1, np.pi / grid.dim
    )
    stretched = material.stretch * norm
    with np.errstate(invalid="ignore"):
        term = np.where(stretched > 0, stretched * np.minimum(friedrichs, damping), 0)
        height = lifting.height[outer.cells]
        through = np.where(height > 0, flux.boundary.skew * height * np.sqrt(outer.areas), 0)
    gradient = material.speed * norm + np.where(friedrichs <= damping, term, 0)
    return gradient, grid.per_cell(through) + np.where(friedrichs <= damping, 0, term)
