"""Solving a scheme of degree 2 or more."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.higher.nonlinear import settle
from fvfenicsx.schemes.higher.system import HigherSystem, Method
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.correction import IMBALANCE, correct
from fvfenicsx.solvers.options import Options, split_options

MOST_DEGREE = {2: 4, 3: 3}


def check_degree(degree: Any, dim: int = 2) -> None:
    """Refuse a degree that the schemes do not offer in a dimension."""
    if (
        isinstance(degree, bool)
        or not isinstance(degree, int | np.integer)
        or not 1 <= degree <= MOST_DEGREE[dim]
    ):
        raise InputError(f"degree is {degree!r}; it must be 1 to 4 in 2D, and 1 to 3 in 3D")


@dataclass(frozen=True, eq=False, repr=False)
class HigherSolution(Solution):
    """Its `u` has more unknowns than there are control volumes."""

    @property
    def dofs(self) -> int:
        return self.u.function_space.dofmap.index_map.size_global


def solve_higher(
    problem: Problem,
    scheme: Any,
    method: Method,
    options: Options | None,
    guess: fem.Function | None,
) -> HigherSolution:
    """Solve a problem. For a nonlinear one, the same scheme at degree 1 chooses the root."""
    equation, grid = problem.equation, problem.domain.grid
    if equation.dual:
        raise InputError("diffusion OnDualCells needs a scheme of degree 1")
    outer, inner = split_options(options)
    start = replace(scheme, degree=1).solve(problem, None, guess).u if equation.nonlinear else None
    system = HigherSystem(equation, method, start)
    residuals: list[float] = []
    settled = False
    if equation.nonlinear:
        residuals, loose = settle(equation, system, outer, inner)
        settled = system.imbalance() <= IMBALANCE or loose
    if not settled:
        with system.solver(system.take_matrix(), inner) as solver:
            correct(solver, system.advance)
    if system.pin is not None:
        system.u.x.array[:] -= grid.mean(cell_means(grid, system.u, method.degree))
    return HigherSolution(problem, system.u, scheme, system.balance, residuals=tuple(residuals))
