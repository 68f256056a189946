"""The hypotheses of the guaranteed bounds, checked."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.axis import on_axis
from fvfenicsx.model.continuity import normal_jumps
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.reconstruction.equilibration import Equilibrium
from fvfenicsx.reconstruction.material import Material

_CAUSES = "it is unbounded or divides 0 by 0 there, or holds an operator without a range"


@dataclass(frozen=True)
class Verdict:
    """Why a bound is not guaranteed; `singular` is that of `Estimate`."""

    reasons: list[str]
    singular: bool = False

    def with_construction(self, equilibrium: Equilibrium, lifting: Lifting) -> "Verdict":
        """Add what went wrong in building the flux and the lifting."""
        reasons = list(self.reasons)
        if not equilibrium.complete:
            reasons.append("the mesh has cells that touch only at a vertex or along an edge")
        if equilibrium.unmatched:
            reasons.append("nothing is proven to fix the level, and the net source is not zero")
        if not lifting.continuous:
            reasons.append("the Dirichlet data has a jump, where the solution has infinite energy")
        return replace(self, reasons=reasons, singular=self.singular or not lifting.continuous)


def judge(
    equation: Equation, material: Material, boundary: BoundaryLoads, unbounded: np.ndarray
) -> Verdict:
    """Check the data of a linear equation. On the `unbounded` cells, a term has no bound."""
    grid, reasons = equation.domain.grid, []
    if equation.frozen:
        reasons.append(
            "the problem is nonlinear; this bounds the error with its data frozen at u_h"
        )
    if equation.time is not None:
        reasons.append(
            "this is one instant of a run, and leaves out the error of its steps; "
            "Evolution.estimate bounds the whole run"
        )
    if equation.switch is not None:
        reasons.append("the model is simplified, and only a Goal estimates the modelling error")
    if equation.inviscid:
        reasons.append("the diffusion is 0, so the energy norm does not control the error")
    if equation.axisymmetric and global_any(grid.comm, on_axis(grid)):
        reasons.append(
            "the mesh reaches the axis, where the weight 2 pi r of the norm vanishes; leave out a "
            "core, such as the well's bore, for a guarantee"
        )
    elif global_any(grid.comm, material.degenerate | unbounded):
        reasons.append(_unenclosed(equation, material.degenerate, unbounded))
    if fault := _sign(grid, material.least_decay < 0, material.negative):
        reasons.append(f"c + div(b)/2 {fault[0]} in {fault[1]}")
    outer = (grid.per_cell(mask) > 0 for mask in (boundary.least_weight < 0, boundary.negative))
    if fault := _sign(grid, *outer):
        reasons.append(
            f"the boundary term of the energy {fault[0]} at {fault[1]}: a negative Robin h, "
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
    return Verdict(reasons, singular=infinite_energy(equation))


def _sign(grid: Grid, unproven: np.ndarray, negative: np.ndarray) -> tuple[str, str] | None:
    """What is wrong with the sign of a weight, and where."""
    if not global_any(grid.comm, unproven):
        return None
    if where := name_cells(grid, negative):
        return "is negative", where
    return "may be negative", name_cells(grid, unproven)


def _unenclosed(equation: Equation, degenerate: np.ndarray, unbounded: np.ndarray) -> str:
    """Name the coefficient that has no finite range on some cells."""
    grid = equation.domain.grid
    if where := name_cells(grid, degenerate):
        return f"diffusion cannot be enclosed between positive numbers in {where}"
    named = [
        ("reaction", equation.reaction),
        (equation.source_name, equation.source),
        ("velocity", equation.velocity),
        ("body_force", equation.coefficients.get("body_force", ufl.zero())),
        ("the divergence of the velocity", equation.divergence),
    ]
    suspects = [(name, data, cells_of(grid, np.flatnonzero(unbounded))) for name, data in named]
    for side in equation.sides:
        facets = boundary_of(grid, side.facets & unbounded[grid.boundary.cells])
        suspects += [(f"the data of {side.name}", data, facets) for data in side.data]
    for name, data, simplices in suspects:
        errors = project(simplices, data, 0).mean_error
        failed = np.zeros(grid.count, bool)
        failed[simplices.cells[np.isinf(errors).any(axis=tuple(range(1, errors.ndim)))]] = True
        if where := name_cells(grid, failed):
            return f"{name} cannot be enclosed in {where}: {_CAUSES}"
    name = "the Dirichlet data or its gradient" if equation.dirichlet_sides else "the data"
    return f"{name} cannot be enclosed in {name_cells(grid, unbounded)}: {_CAUSES}"


def infinite_energy(equation: Equation) -> bool:
    """Whether a source is concentrated on a point or a line."""
    own = equation.wells[len(equation.densities) :]
    return any(well.radius is None and well.rate != 0 for well in own)
