"""The hypotheses of the guaranteed bounds, checked."""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import normal_jumps, round_off
from fvfenicsx.parallel import global_norm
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
        if equilibrium.unmatched:
            reasons.append("no whole cell or facet fixes the level, and the net source is not zero")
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
    quadrature_error: np.ndarray,
) -> Verdict:
    """Check the data of a problem, with its coefficients evaluated at `u`."""
    grid, reasons = equation.domain.grid, []
    if equation.frozen:
        reasons.append(
            "the problem is nonlinear; this bounds the error with its data frozen at u_h"
        )
    if equation.switch is not None:
        reasons.append("the model is simplified, and only a Goal estimates the modelling error")
    if where := name_cells(grid, material.least_decay < 0):
        reasons.append(f"c + div(b)/2 is negative in {where}")
    if where := name_cells(grid, grid.per_cell(boundary.least_weight < 0) > 0):
        reasons.append(
            f"the boundary term of the energy is negative at {where}: a negative Robin h, "
            "Neumann or Robin on an inflow, or TotalFlux on an outflow"
        )
    if where := name_cells(grid, normal_jumps(equation)):
        reasons.append(
            f"the normal velocity jumps near {where}; give a flow's Solution as the velocity, "
            "not its gradient"
        )
    points = [well for well in equation.wells if well.radius is None]
    if points:
        reasons.append(f"{points[0]} has no radius, and the solution there has infinite energy")
    if any(equation.exchanges(well)[1] for well in equation.wells[len(equation.densities) :]):
        reasons.append("a well that takes up the solution is not one of the velocity's own flow")
    quadrature_part = global_norm(grid.comm, quadrature_error)
    allowed = AGREEMENT * global_norm(grid.comm, indicators)
    resolved = quadrature_part <= allowed or quadrature_part <= 100 * round_off(
        grid, u, material.diffusion
    )
    if not resolved:
        reasons.append("two quadrature rules disagree, so the mesh does not yet resolve the data")
    return Verdict(reasons, resolved, infinite_energy(equation))


def infinite_energy(equation: Equation) -> bool:
    """Whether a source is concentrated on a point or a line."""
    own = equation.wells[len(equation.densities) :]
    return any(well.radius is None and well.rate != 0 for well in own)
