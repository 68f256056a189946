"""`evolve`: a run in time, joined to its progress bar and the user's callback."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import ufl
from numpy.typing import ArrayLike

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.adaptivity.limits import default_max_dofs
from fvfenicsx.adaptivity.loop import Settings
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.stopping import Tolerance, check_tolerances
from fvfenicsx.errors import InputError, Notice, check_type
from fvfenicsx.evolution.defects import defects
from fvfenicsx.evolution.march import March
from fvfenicsx.evolution.pace import Pace
from fvfenicsx.evolution.request import make_request
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.evolution.tolerance import march_once, to_tolerance
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.output.progress import Bar, print_level
from fvfenicsx.parallel import deferred_interrupts, together
from fvfenicsx.schemes.solution import Scheme, Solution, scheme_degree
from fvfenicsx.schemes.solve import DEFAULT_SCHEME


def evolve(
    problem: Problem,
    until: float,
    *,
    step: float | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    times: Iterable[float] = (),
    observe: Mapping[str, ArrayLike] | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    max_dofs: int | None = None,
    callback: Callable[[float, Solution], object] | None = None,
    progress: bool = True,
) -> Evolution:
    """Run a problem from t = 0 to `until`.

    If a limit comes before the tolerance, this warns and returns the last run with
    `converged=False`. An exception raised on the way, an interrupt too, has the run so far as its
    `result`.

    Args:
        step: The longest step. Without a tolerance, the run is on the problem's mesh.
        tol: A bound on the error of the whole run, for which the mesh is chosen, and the steps
            unless `step` is given.
        rtol: One relative to the run's own variation. Given both, either is enough.
        times: At which to keep the solution, in rising order.
        observe: Names and points, whose values are kept at every step.
        max_dofs: The most unknowns of a refined mesh; by default what fits in memory.
        callback: Called after each step, on every rank, with the time and the solution. With a
            tolerance there are several runs, and the time starts again for each.
        progress: Whether rank 0 prints a bar, and with a tolerance a table of the meshes.
    """
    check_type("problem", problem, Problem, "a Problem")
    if step is None and tol is None and rtol is None and max_dofs is None:
        raise InputError("evolve needs a step, or a tolerance: tol or rtol")
    check_tolerances(tol, rtol, max_dofs)
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r:.80}; it must be a function of (time, solution)")
    equation, grid = problem.equation, problem.domain.grid
    request = make_request(equation, until, step, times, observe, scheme)
    adaptive = step is None or tol is not None or rtol is not None
    if adaptive and equation.dual:
        raise InputError("the bound on a run takes no diffusion OnDualCells; give only a step")
    bar, shown = Bar(request.until), progress and grid.comm.rank == 0
    data = Snapshot(as_problem(replace(equation, initial=ufl.zero()))) if callback else None

    def report(march: March) -> None:
        if shown:
            bar.show(march.time, len(march.steps), keep=not adaptive)
        if callback and data:
            solution = march.solution()
            with together(grid.comm):
                callback(march.time, solution)
            if data.outdated():
                raise InputError(
                    "the callback changed the problem's data; give it as a Schedule or as "
                    "`lambda x, *, t:`, or start a new run from `solution.u`"
                )
        check_interrupt()

    def report_level(result: Result) -> None:
        if shown:
            bar.clear()
            print_level(result)

    with deferred_interrupts(grid.comm) as check_interrupt:
        try:
            if request.step and not adaptive:
                run = march_once(equation, request, Pace(request.step), report, bounded=False)[0]
            else:
                limit = max_dofs or default_max_dofs(grid, scheme_degree(scheme))
                settings = Settings(
                    Tolerance(tol, rtol), scheme, None, Predictive(), limit, None, False
                )
                run = to_tolerance(equation, request, settings, report, report_level)
        finally:
            bar.clear()
    for message in defects(equation, run):
        warnings.warn(message, Notice, stacklevel=2)
    if run.estimate and not run.converged:
        message = f"evolve stopped with the estimate at {run.estimate.total:.3e}: {run.reason}"
        warnings.warn(message, Notice, stacklevel=2)
    return run
