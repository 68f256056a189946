"""Summing the terms of a guaranteed bound."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.estimators.hypotheses import Verdict, judge
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.reconstruction.equilibration import Equilibrium
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.mean_error import mean_error_bound


@dataclass(frozen=True)
class Bound:
    """A bound, cell by cell.

    Attributes:
        data: The part of the bound on the residual that is due to the data: all but the flux's
            mismatch and the Dirichlet error.
        mean_error: The part of that which adds to all cells' terms together.
    """

    indicators: np.ndarray
    parts: dict[str, np.ndarray]
    verdict: Verdict
    lifting: Lifting
    material: Material
    data: float
    mean_error: float
    lower: float | None = None
    on_dual_cells: fem.Function | None = None

    def estimate(self, grid: Grid) -> Estimate:
        reasons, singular = self.verdict.reasons, self.verdict.singular
        lower = None if reasons else self.lower
        others = {"lower": lower, "singular": singular, "on_dual_cells": self.on_dual_cells}
        return summarize(grid, self.indicators, self.parts, reasons, **others)


class Terms:
    """A bound on a functional of v: on each cell, `gradient ||A^(1/2) grad v|| + value ||v||`.

    The last norm is the rest of `|||v|||`, so the two sums add in squares. `unbounded` is a mask
    of the cells where a term could not be bounded.
    """

    def __init__(self, grid: Grid, material: Material) -> None:
        self.material = material
        self.gradient, self.value = np.zeros((2, grid.count))
        self.parts: dict[str, np.ndarray] = {}
        self.unbounded = material.unbounded.copy()

    def add(
        self, name: str, gradient: np.ndarray | None = None, value: np.ndarray | None = None
    ) -> None:
        given = [part for part in (gradient, value) if part is not None]
        part = np.hypot(*given) if len(given) == 2 else given[0]
        self.parts[name] = self.parts[name] + part if name in self.parts else part
        self.gradient += 0 if gradient is None else gradient
        self.value += 0 if value is None else value

    def add_oscillation(self, name: str, norms: np.ndarray) -> None:
        """Add a source of mean zero on each cell, by the Poincare inequality or by the reaction."""
        if not norms.any():
            return self.add(name, norms)
        poincare, damping = self.material.poincare, self.material.damping
        term, by_gradient = np.minimum(poincare, damping) * norms, poincare <= damping
        self.add(name, np.where(by_gradient, term, 0), np.where(by_gradient, 0, term))

    def add_quadrature(self, loads: Loads) -> None:
        """Add what quadrature may have missed in some loads, but for their means."""
        self.add_oscillation("quadrature", loads.source_error)
        self.add("quadrature", gradient=loads.flux_error)
        self.unbounded |= loads.unbounded

    def squares(self) -> np.ndarray:
        return self.gradient**2 + self.value**2


def conclude(
    equation: Equation,
    terms: Terms,
    distance: dict[str, np.ndarray],
    loads: Loads,
    boundary: BoundaryLoads,
    equilibrium: Equilibrium,
    lifting: Lifting,
    data: float = 0.0,
) -> Bound:
    """The bound on an error, and whether its hypotheses hold.

    Args:
        terms: They bound the residual, but for the mean errors of `loads` and `boundary`.
        distance: Their sum bounds the distance from the solution to a continuous function that
            meets the Dirichlet condition. It adds in squares.
        data: The norm of those `terms` that belong to `Bound.data`.
    """
    grid, parts = equation.domain.grid, dict(terms.parts)
    for name, part in distance.items():
        parts[name] = np.hypot(parts[name], part) if name in parts else part
    unbounded = terms.unbounded | lifting.unbounded
    unbounded[grid.boundary.cells[boundary.unbounded]] = True
    verdict = judge(equation, terms.material, boundary, unbounded)
    verdict = verdict.with_construction(equilibrium, lifting)
    squares = terms.squares()
    if global_any(grid.comm, np.isinf(squares)):
        reason = "the energy norm does not control the convection of the Dirichlet error"
        verdict = replace(verdict, reasons=[*verdict.reasons, reason])
        squares[np.isinf(squares)] = 0
    residual = global_sum(grid.comm, squares)
    squares += sum(distance.values()) ** 2
    rough, floating = global_sum(grid.comm, squares), equilibrium.floating
    mean = mean_error_bound(
        equation, terms.material, boundary, loads, floating=floating, rough=rough
    )
    if mean:  # it adds to the whole residual, and is charged to the cells whose means are unsure
        shares = loads.mean_error + grid.per_cell(boundary.mean_error)
        shares /= global_sum(grid.comm, shares)
        squares += mean * (2 * np.sqrt(residual) + mean) * shares
        parts["quadrature"] = parts["quadrature"] + mean * np.sqrt(shares)
    return Bound(np.sqrt(squares), parts, verdict, lifting, terms.material, data + mean, mean)


def skew_terms(
    equation: Equation, material: Material, boundary: BoundaryLoads, lifting: Lifting
) -> tuple[np.ndarray, np.ndarray]:
    """`-(b w, grad v) - (div(b) w, v) / 2 + <b . n w, v> / 2` for the lifting w, as `Terms`."""
    grid, damping = equation.domain.grid, material.damping
    walls = grid.boundary.cells[equation.dirichlet]
    norm, on_facets = lifting.sizes.norms, lifting.sizes.boundary_norms
    with np.errstate(divide="ignore"):  # where |div(b)| / 2 <= gamma, its root serves as the weight
        damping = np.where(material.damped, np.minimum(damping, material.stretch**-0.5), damping)
    # Where v vanishes on a facet, the trace identity of `trace_constants` bounds its mean.
    friedrichs = np.full(grid.count, np.inf)
    friedrichs[walls] = material.poincare[walls] * np.hypot(1, np.pi / grid.dim)
    stretched = material.stretch * norm
    with np.errstate(invalid="ignore"):
        term = np.where(stretched > 0, stretched * np.minimum(friedrichs, damping), 0)
        through = np.where(on_facets > 0, boundary.skew * on_facets, 0)
    gradient = material.speed * norm + np.where(friedrichs <= damping, term, 0)
    return gradient, grid.per_cell(through) + np.where(friedrichs <= damping, 0, term)
