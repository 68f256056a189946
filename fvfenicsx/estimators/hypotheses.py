"""The hypotheses of the guaranteed bounds, checked."""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.parallel import global_norm
from fvfenicsx.mesh.sampling import Expr
from fvfenicsx.model.problem import Equation
from fvfenicsx.model.values import round_off
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.equilibration import Equilibrium
from fvfenicsx.reconstruction.lifting import Lifting
from fvfenicsx.reconstruction.material import Material

# Two quadratures agree if their difference is at most this part of the bound, which includes it.
AGREEMENT = 0.05


@dataclass(frozen=True)
class Verdict:
    """Why a bound is not guaranteed; the flags are those of `Estimate`."""

    reasons: list[str]
    resolved: bool = True
    singular: bool = False

    def with_construction(self, equilibrium: Equilibrium, lifting: Lifting) -> "Verdict":
        """Add what went wrong in building the flux and the lifting."""
        reasons = list(self.reasons)
        if not equilibrium.complete:
            reasons.append("the mesh has cells that touch only at a vertex or along an edge")
        if equilibrium.unmatched > 1e-4:
            reasons.append("the sources and the outflows of a pure Neumann problem differ")
        if not lifting.continuous:
            reasons.append(
                "the Dirichlet data has a jump, or a step too steep to tell from one, and at a "
                "jump the solution has infinite energy"
            )
        return replace(self, reasons=reasons, singular=self.singular or not lifting.continuous)


def judge(
    equation: Equation,
    u: Expr,
    material: Material,
    boundary: BoundaryLoads,
    indicators: np.ndarray,
    doubt: np.ndarray,
) -> Verdict:
    """Check the data of a problem, with its coefficients evaluated at `u`."""
    grid, reasons = equation.domain.grid, []
    if where := name_cells(grid, material.least_decay < 0):
        reasons.append(f"c + div(b)/2 is negative in {where}")
    if where := name_cells(grid, grid.per_cell(boundary.least_weight < 0) > 0):
        reasons.append(
            f"the boundary term of the energy is negative at {where}: a negative Robin h, "
            "Neumann or Robin on an inflow, or TotalFlux on an outflow"
        )
    disputed = global_norm(grid.comm, doubt)
    allowed = AGREEMENT * global_norm(grid.comm, indicators)
    resolved = disputed <= allowed or disputed <= 100 * round_off(grid, u, material.diffusion)
    if not resolved:
        reasons.append("two quadrature rules disagree, so the mesh does not yet resolve the data")
    return Verdict(reasons, resolved)
