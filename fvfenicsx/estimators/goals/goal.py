"""The estimator for a goal."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.estimators.goals.cell_error import cell_errors
from fvfenicsx.estimators.goals.dual_problem import solve_dual
from fvfenicsx.estimators.goals.functionals import Functional, Outflow, PointValue, quantity
from fvfenicsx.estimators.goals.interval import enclose
from fvfenicsx.estimators.goals.moments import Spaces
from fvfenicsx.estimators.goals.reference import departure
from fvfenicsx.estimators.goals.weighted import weigh
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.higher.solve import HigherSolution
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.solve import DEFAULT_SCHEME


@dataclass(frozen=True, eq=False)
class Goal:
    """The error in one number: a signed estimate of it, and where possible a proven interval.

    With an interval, `total` is its half-width, so it bounds the error of the interval's middle.
    Without one, `total` is the sum of the cells' estimates without their signs, and of what
    unresolved data may add. `adapt` stops on `error`, which is that of the solution's own value.

    Args:
        functional: An `Outflow`, a `PointValue`, or `lambda u, domain:` that returns a UFL
            functional.
    """

    functional: Functional
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        usable = isinstance(self.functional, Outflow | PointValue) or callable(self.functional)
        if not usable or isinstance(self.functional, type | ufl.Form):
            raise InputError(
                f"the goal is {self.functional!r:.60}; it must be Outflow(on), PointValue(x), or "
                "a function such as `lambda u, domain: u * domain.dx()`"
            )

    def estimate(self, solution: Solution) -> Estimate:
        solution = solution.as_solved()
        if solution.equation.dual:
            raise InputError("Goal takes no diffusion OnDualCells; use Equilibrated()")
        grid, asked = solution.problem.domain.grid, quantity(self.functional, solution)
        # The dual problem needs a continuous solution. Another's value differs by nonconformity.
        goal, given = asked, solution
        degree = degree_of(solution.u) if isinstance(solution, HigherSolution) else 1
        if degree == 1 and solution.u.function_space is not grid.space:
            solution = DEFAULT_SCHEME.solve(solution.problem, None, None)
            goal = quantity(self.functional, solution)
        spaces = Spaces(grid, degree)
        dual = solve_dual(solution, goal, spaces)
        weighted, enclosure = weigh(solution, dual, spaces), enclose(solution, dual)

        parts = dict(weighted.parts)
        evenly = grid.volumes / global_sum(grid.comm, grid.volumes)
        parts["nonconformity"] = parts["nonconformity"] + (goal.value - asked.value) * evenly
        signed = np.sum(list(parts.values()), axis=0)
        modelling = np.abs(parts["modelling"])
        total = global_sum(
            grid.comm, np.abs(signed - parts["modelling"]) + modelling + weighted.unresolved
        )
        shares = _smoothed(grid, weighted.spread) if enclosure.shares is None else enclosure.shares
        own, offset = np.abs(weighted.parts["nonconformity"]), abs(goal.value - asked.value)
        if isinstance(given, CellSolution):
            own = cell_errors(given, dual.z)
        if enclosure.interval:
            low, high = enclosure.interval
            total, offset = (high - low) / 2, abs((high + low) / 2 - asked.value)
        shares = _with_offset(grid, shares, _smoothed(grid, own), offset)
        reference = abs(asked.value)
        if not isinstance(self.functional, Outflow):
            slopes = spaces.restricted(dual.sensitivity)
            reference = min(reference, departure(solution, spaces, slopes))
        verdict = enclosure.verdict
        return Estimate(
            total,
            grid.cell_function(signed, "indicators"),
            {name: global_sum(grid.comm, part) for name, part in parts.items()},
            enclosure.interval is not None,
            "; ".join(verdict.reasons) or None,
            value=asked.value,
            correction=global_sum(grid.comm, signed),
            interval=enclosure.interval,
            local_parts={name: grid.cell_function(part, name) for name, part in parts.items()},
            sizes=grid.cell_function(np.sqrt(shares)),
            order=2,
            noise=1e-15 * abs(asked.value) + dual.noise,
            reference=reference,
        )


def _with_offset(grid: Grid, shares: np.ndarray, own: np.ndarray, offset: float) -> np.ndarray:
    """Add the error of the scheme's value to the shares, where it and the scheme's `own` lie."""
    places = shares + own
    whole = global_sum(grid.comm, places)
    return shares + offset * (places / whole if whole else 1 / grid.total)


def _smoothed(grid: Grid, amounts: np.ndarray) -> np.ndarray:
    """Averages over the cells around, so that a residual that vanishes by chance marks no hole."""
    means = grid.nodes.assemble(grid.cells, amounts[:, None]) / grid.nodes.assemble(grid.cells, 1.0)
    return (amounts + means[grid.cells].mean(axis=1)) / 2
