"""`adapt`: the adaptive loop, joined to its progress table and the user's callback."""

import warnings
from collections.abc import Callable

from fvfenicsx.adaptivity.ghosting import ghosted
from fvfenicsx.adaptivity.history import Result
from fvfenicsx.adaptivity.limits import default_max_dofs
from fvfenicsx.adaptivity.loop import Settings, run
from fvfenicsx.adaptivity.marking import Marking, check_marking
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.refining import MeshState
from fvfenicsx.adaptivity.stopping import Tolerance, check_tolerances
from fvfenicsx.errors import InputError, Notice
from fvfenicsx.estimators.equilibrated import DEFAULT_ESTIMATOR, check_estimator
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.model.coefficients import Coefficient
from fvfenicsx.model.problem import Problem
from fvfenicsx.output.progress import print_advice, print_level
from fvfenicsx.parallel import deferred_interrupts, together
from fvfenicsx.schemes.defects import warn_of_defects
from fvfenicsx.schemes.solution import Scheme, Solution, scheme_degree
from fvfenicsx.schemes.solve import DEFAULT_SCHEME, check_arguments, first_guess
from fvfenicsx.solvers.options import Options, naming_unused

_PREDICTIVE = Predictive()


def adapt(
    problem: Problem,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    marking: Marking = _PREDICTIVE,
    max_dofs: int | None = None,
    callback: Callable[[Solution, Estimate], object] | None = None,
    petsc_options: Options | None = None,
    guess: Coefficient = None,
    progress: bool = True,
    keep_levels: bool = False,
) -> Result:
    """Refine until the estimate is below a tolerance.

    For a goal, the solution's own value must be within it. An unproven estimate ends the run only
    once the mesh resolves the data and the value has settled.

    If a limit comes first, this warns and returns the last level with `converged=False`. An
    exception raised on the way, an interrupt too, has the last finished level as its `result`.

    Args:
        tol: An absolute tolerance.
        rtol: One relative to the solution's `variation()`; for a goal, to its value, counted from
            the nearest level in the data. Given both, the run ends when either is met.
        max_dofs: The most unknowns of a refined mesh; by default what fits in memory.
        callback: Called on each level, on every rank, with the solution and the estimate.
        petsc_options, guess: As for `solve`.
        progress: Whether rank 0 prints a table of the levels.
        keep_levels: Whether the result holds every level's solution, for `save`.
    """
    check_arguments(problem, scheme)
    check_estimator(estimator)
    check_marking(marking)
    if tol is None and rtol is None and max_dofs is None:
        raise InputError("adapt needs a tolerance, tol or rtol, or else max_dofs")
    check_tolerances(tol, rtol, max_dofs)
    grid = problem.domain.grid

    def report(result: Result) -> None:
        with together(grid.comm):
            if progress:
                print_level(result)
            if callback:
                callback(result.solution, result.estimate)
        check_interrupt()

    limit = max_dofs or default_max_dofs(grid, scheme_degree(scheme))
    settings = Settings(
        Tolerance(tol, rtol), scheme, estimator, marking, limit, petsc_options, keep_levels
    )
    with naming_unused(grid.comm, petsc_options), deferred_interrupts(grid.comm) as check_interrupt:
        result = run(MeshState(problem.equation, first_guess(problem, guess)), settings, report)
        if progress:
            print_advice(result, estimator)
        if result.solution.problem.domain is not problem.domain:
            result = ghosted(result)
    warn_of_defects(result.solution)
    if not result.converged:
        message = f"adapt stopped with the estimate at {result.estimate.error:.3e}: {result.reason}"
        warnings.warn(message, Notice, stacklevel=2)
    return result
