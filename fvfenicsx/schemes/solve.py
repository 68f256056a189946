"""`solve`."""

from fvfenicsx.errors import check_type
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.schemes.vertex_centered import VertexCentered
from fvfenicsx.solvers.linear import Options

DEFAULT_SCHEME = VertexCentered()


def check_arguments(problem: Problem, scheme: Scheme) -> None:
    check_type("problem", problem, Problem, "a Problem")
    check_type("scheme", scheme, Scheme, "a scheme such as VertexCentered()")


def solve(
    problem: Problem, scheme: Scheme = DEFAULT_SCHEME, petsc_options: Options | None = None
) -> Solution:
    """Solve a problem on its mesh.

    Args:
        petsc_options: Overrides for PETSc, without a prefix, such as `{"pc_type": "lu"}`. Unless
            they set a tolerance, the solution's `imbalance()` is below 1e-9.

    Raises:
        InputError: If the data is not finite, not elliptic, or leaves the problem singular.
        ConvergenceError: If the solver fails.
    """
    check_arguments(problem, scheme)
    return scheme.solve(problem, petsc_options, None)
