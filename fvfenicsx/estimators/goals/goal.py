"""The estimator for a goal."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.estimators.goals.cell_error import cell_errors
from fvfenicsx.estimators.goals.dual_problem import solve_dual
from fvfenicsx.estimators.goals.functionals import (
    Flow,
    Functional,
    Outflow,
    PointValue,
    Quantity,
    quantity,
)
from fvfenicsx.estimators.goals.interval import enclose
from fvfenicsx.estimators.goals.moments import Spaces
from fvfenicsx.estimators.goals.point_value import as_mean
from fvfenicsx.estimators.goals.reference import departure
from fvfenicsx.estimators.goals.weighted import weigh
from fvfenicsx.estimators.wells.regular import Regular, needs_wells, regular_part
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.higher.solve import HigherSolution
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.solve import DEFAULT_SCHEME
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.steady import solve_with_wells


@dataclass(frozen=True, eq=False)
class Goal:
    """The error in one number: a signed estimate of it, and where possible a proven interval.

    With an interval, `total` is its half-width, so it bounds the error of the interval's middle.
    Without one, `total` is the sum of the cells' estimates without their signs, and of what
    unresolved data may add. `adapt` stops on `error`, which is that of the solution's own value.

    Args:
        functional: An `Outflow`, a `Flow`, a `PointValue`, or `lambda u, domain:` that returns a
            UFL functional.
    """

    functional: Functional
    needs_ghosts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        usable = isinstance(self.functional, Outflow | Flow | PointValue) or callable(
            self.functional
        )
        if not usable or isinstance(self.functional, type | ufl.Form):
            raise InputError(
                f"the goal is {self.functional!r:.60}; it must be Outflow(on), PointValue(x), "
                "Flow(source, target), or a function such as `lambda u, domain: u * domain.dx()`"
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
            solution = solve_with_wells(solution.problem, DEFAULT_SCHEME, None, None).as_solved()
            goal = quantity(self.functional, solution)
        spaces = Spaces(grid, degree)
        equation, detail, regular = solution.equation, None, None
        if needs_wells(solution) or goal.head is not None:
            detail = solution.well_detail() or Detail(equation, None)
            if _is_linear(solution):
                regular = regular_part(solution)
                solution, goal = _on_regular_part(solution, goal, regular)
        dual = solve_dual(solution, goal, spaces, detail)
        weighted = weigh(solution, dual, spaces)
        bounded = dual
        if goal.point is not None and _is_linear(solution):
            mean = as_mean(equation, solution.u, dual.quantity)
            if isinstance(mean, str):
                bounded = replace(dual, quantity=replace(dual.quantity, obstacle=mean))
            else:
                bounded = solve_dual(solution, mean, spaces, detail)
        enclosure = enclose(solution, bounded, regular)

        parts = dict(weighted.parts)
        evenly = grid.volumes / global_sum(grid.comm, grid.volumes)
        if regular and enclosure.interval and goal.point is None:
            rest = enclosure.centre - goal.value - global_sum(grid.comm, parts["nonconformity"])
            parts["nonconformity"] = parts["nonconformity"] + rest * evenly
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
            if goal.point is not None:  # the error at the point is not that of the mean around it
                own = own + weighted.spread
            low, high = enclosure.interval
            total, offset = (high - low) / 2, abs((high + low) / 2 - asked.value)
        shares = _with_offset(grid, shares, _smoothed(grid, own), offset)
        reference = abs(asked.value)
        if not isinstance(self.functional, Outflow | Flow):
            slopes, near = spaces.restricted(dual.slopes), 0.0
            if detail and isinstance(self.functional, PointValue):
                owned = spaces.coarse.halo.owned
                near = asked.value - global_sum(grid.comm, (slopes * solution.u.x.array)[:owned])
            reference = min(reference, departure(solution, spaces, slopes, near))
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


def _is_linear(solution: Solution) -> bool:
    equation = solution.problem.equation
    return not equation.nonlinear and equation.switch is None


def _on_regular_part(
    solution: Solution, goal: Quantity, regular: Regular
) -> tuple[Solution, Quantity]:
    """The solution of the problem with wide wells, and the goal in terms of it."""
    form = goal.form and ufl.replace(goal.form, {solution.u: regular.u})
    goal = replace(goal, form=form, constant=goal.known(solution.equation), wells=0.0)
    smooth = as_solution(as_problem(regular.equation), regular.u)
    return smooth, goal


def _with_offset(grid: Grid, shares: np.ndarray, own: np.ndarray, offset: float) -> np.ndarray:
    """Add the error of the scheme's value to the shares, where it and the scheme's `own` lie."""
    places = shares + own
    whole = global_sum(grid.comm, places)
    return shares + offset * (places / whole if whole else 1 / grid.total)


def _smoothed(grid: Grid, amounts: np.ndarray) -> np.ndarray:
    """Averages over the cells around, so that a residual that vanishes by chance marks no hole."""
    means = grid.nodes.assemble(grid.cells, amounts[:, None]) / grid.nodes.assemble(grid.cells, 1.0)
    return (amounts + means[grid.cells].mean(axis=1)) / 2
