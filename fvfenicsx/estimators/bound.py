"""Summing the terms of a guaranteed bound."""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.estimators.hypotheses import AGREEMENT, Verdict, judge
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.equilibration import Equilibrium
from fvfenicsx.reconstruction.lifting import Lifting
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.reconstruction.material import Material


@dataclass(frozen=True)
class Bound:
    """A bound, cell by cell."""

    indicators: np.ndarray
    parts: dict[str, np.ndarray]
    verdict: Verdict
    lifting: Lifting
    lower: float | None = None

    def estimate(self, grid: Grid) -> Estimate:
        verdict = self.verdict
        lower = None if verdict.reasons else self.lower
        flags = {"resolved": verdict.resolved, "singular": verdict.singular}
        return summarize(grid, self.indicators, self.parts, verdict.reasons, lower=lower, **flags)


class Terms:
    """A bound on a functional of v: on each cell, `gradient ||A^(1/2) grad v|| + value ||v||`.

    The last norm is the rest of `|||v|||`, so the two sums add in squares.
    """

    def __init__(self, grid: Grid, material: Material) -> None:
        self.material = material
        self.gradient, self.value = np.zeros((2, grid.count))
        self.parts: dict[str, np.ndarray] = {}

    def add(
        self, name: str, gradient: np.ndarray | None = None, value: np.ndarray | None = None
    ) -> None:
        given = [part for part in (gradient, value) if part is not None]
        self.parts[name] = np.hypot(*given) if len(given) == 2 else given[0]
        self.gradient += 0 if gradient is None else gradient
        self.value += 0 if value is None else value

    def add_oscillation(self, name: str, norms: np.ndarray) -> None:
        """Add a source of mean zero on each cell, by the Poincare inequality or by the reaction."""
        poincare, damping = self.material.poincare, self.material.damping
        term, by_gradient = np.minimum(poincare, damping) * norms, poincare <= damping
        self.add(name, np.where(by_gradient, term, 0), np.where(by_gradient, 0, term))

    def squares(self) -> np.ndarray:
        return self.gradient**2 + self.value**2


def conclude(
    equation: Equation,
    u: Expr,
    terms: Terms,
    distance: dict[str, np.ndarray],
    loads: Loads,
    boundary: BoundaryLoads,
    equilibrium: Equilibrium,
    lifting: Lifting,
) -> Bound:
    """The bound on the error of `u`, and whether its hypotheses hold.

    Args:
        terms: They bound the residual.
        distance: Their sum bounds the distance from `u` to a continuous function that meets the
            Dirichlet condition. It adds in squares.
    """
    grid, parts = equation.domain.grid, dict(terms.parts)
    for name, part in distance.items():
        parts[name] = np.hypot(parts[name], part) if name in parts else part
    parts["quadrature"] = parts["quadrature"] + lifting.quadrature_error
    squares, uncontrolled = terms.squares(), []
    if global_any(grid.comm, np.isinf(squares)):
        uncontrolled = ["the energy norm does not control the convection of the Dirichlet error"]
        squares[np.isinf(squares)] = 0
    squares += (sum(distance.values()) + lifting.quadrature_error) ** 2
    if mean_error := equilibrium.mean_error:
        # It adds to the whole bound, and is charged to the cells where the two rules differ.
        shares = np.abs(loads.mean_error) + grid.per_cell(np.abs(boundary.mean_error))
        shares /= global_sum(grid.comm, shares)
        squares += mean_error * (2 * np.sqrt(global_sum(grid.comm, squares)) + mean_error) * shares
        parts["quadrature"] = np.hypot(parts["quadrature"], mean_error * np.sqrt(shares))
    indicators = np.sqrt(squares)
    verdict = judge(equation, u, terms.material, boundary, indicators, parts["quadrature"])
    verdict = verdict.with_construction(equilibrium, lifting)
    if not verdict.resolved:  # nothing is claimed, and refinement should follow the data
        indicators = np.hypot(indicators, parts["quadrature"] / AGREEMENT)
    return Bound(
        indicators, parts, replace(verdict, reasons=verdict.reasons + uncontrolled), lifting
    )


def skew_terms(
    equation: Equation, material: Material, boundary: BoundaryLoads, lifting: Lifting
) -> tuple[np.ndarray, np.ndarray]:
    """`-(b w, grad v) - (div(b) w, v) / 2 + <b . n w, v> / 2` for the lifting w, as `Terms`."""
    grid, damping = equation.domain.grid, material.damping
    outer, walls = grid.boundary, grid.boundary.cells[equation.dirichlet]
    norm = lifting.height * np.sqrt(grid.volumes)
    # Where v vanishes on a facet, the trace identity of `trace_constants` bounds its mean.
    friedrichs = np.full(grid.count, np.inf)
    friedrichs[walls] = material.poincare[walls] * np.hypot(1, np.pi / grid.dim)
    stretched, height = material.stretch * norm, lifting.height[outer.cells]
    with np.errstate(invalid="ignore"):
        term = np.where(stretched > 0, stretched * np.minimum(friedrichs, damping), 0)
        through = np.where(height > 0, boundary.skew * height * np.sqrt(outer.areas), 0)
    gradient = material.speed * norm + np.where(friedrichs <= damping, term, 0)
    return gradient, grid.per_cell(through) + np.where(friedrichs <= damping, 0, term)
