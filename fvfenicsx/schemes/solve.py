"""`solve`."""

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import InputError, check_type
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.model.coefficients import Coefficient, resolve
from fvfenicsx.model.problem import Problem
from fvfenicsx.parallel import global_any
from fvfenicsx.schemes.defects import warn_of_defects
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.schemes.wells.steady import solve_with_wells
from fvfenicsx.solvers.options import Options, naming_unused

DEFAULT_SCHEME = VertexCentered()


def check_arguments(problem: Problem, scheme: Scheme) -> None:
    check_type("problem", problem, Problem, "a Problem")
    check_type("scheme", scheme, Scheme, "a scheme such as VertexCentered()")
    problem.equation.check_steady()


def first_guess(problem: Problem, guess: Coefficient) -> fem.Function | None:
    """The P1 interpolant of a scalar coefficient."""
    if guess is None:
        return None
    grid = problem.domain.grid
    values = on_cells(grid, resolve("guess", guess, problem.domain), np.eye(grid.dim + 1))
    function = fem.Function(grid.space)
    function.x.array[:] = grid.nodes.largest(grid.cells, values, -np.inf)
    if global_any(grid.comm, ~np.isfinite(function.x.array)):
        raise InputError("guess is NaN or infinite at a vertex")
    return function


def solve(
    problem: Problem,
    scheme: Scheme = DEFAULT_SCHEME,
    petsc_options: Options | None = None,
    *,
    guess: Coefficient = None,
) -> Solution:
    """Solve a problem on its mesh.

    A `Notice` says if the solution leaves the range that the maximum principle allows, or if
    upwinding spreads it more than its diffusion does.

    Args:
        petsc_options: Overrides for PETSc, without a prefix, such as `{"pc_type": "lu"}`. Unless
            they set a tolerance, the solution's `imbalance()` is below 1e-9.
        guess: Where a nonlinear solve starts; by default from the boundary data.

    Raises:
        InputError: If the data is not finite, not elliptic, or leaves the problem singular.
        ConvergenceError: If the solver fails.
    """
    check_arguments(problem, scheme)
    with naming_unused(problem.domain.grid.comm, petsc_options):
        solution = solve_with_wells(problem, scheme, petsc_options, first_guess(problem, guess))
    warn_of_defects(solution)
    return solution
