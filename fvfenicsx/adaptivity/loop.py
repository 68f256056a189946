"""The adaptive loop: solve, estimate, mark, refine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.adaptivity.marking import Marking, read_errors
from fvfenicsx.adaptivity.models import switch_model
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.refining import Carried, bisect_cells, dig
from fvfenicsx.adaptivity.singularities import singular_depths
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.mesh.parallel import global_any, global_max, global_norm, together
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class Settings:
    """The arguments of `adapt`."""

    tol: float | None
    rtol: float | None
    scheme: Scheme
    estimator: Estimator
    marking: Marking
    max_dofs: int
    petsc_options: Options | None
    keep_levels: bool


def run(
    problem: Problem,
    guess: fem.Function | None,
    settings: Settings,
    report: Callable[[Result], object],
) -> Result:
    """Refine until the tolerance or a limit is met, passing each level's result to `report`.

    An exception, an interrupt too, leaves with the last finished level as its `result`.
    """
    result, state, seconds = None, Carried(problem.equation, () if guess is None else (guess,)), 0.0
    try:
        while True:
            guess = next(iter(state.functions), None)
            result = _level(problem, guess, settings, result, seconds)
            report(result)
            if result.converged:
                return result
            start = time.perf_counter()
            step = _next_mesh(result, state.notes, settings)
            if isinstance(step, str):
                return replace(result, reason=step)
            problem, state = as_problem(step.equation), step
            seconds = time.perf_counter() - start
    except BaseException as error:
        error.result = result  # type: ignore[attr-defined]
        if result:
            error.add_note("The last finished level is this exception's `result`.")
        raise


def _level(
    problem: Problem,
    guess: fem.Function | None,
    settings: Settings,
    before: Result | None,
    refining: float,
) -> Result:
    comm, start = problem.domain.grid.comm, time.perf_counter()
    with together(comm):
        solution = settings.scheme.solve(problem, settings.petsc_options, guess)
    solved = time.perf_counter()
    with together(comm):
        estimate = settings.estimator.estimate(solution)
        check_type("the estimator's result", estimate, Estimate, "an Estimate")
    tolerance = _tolerance(solution, estimate, settings)
    converged = estimate.resolved and tolerance is not None and estimate.total <= tolerance
    phases = {"refine": refining, "solve": solved - start, "estimate": time.perf_counter() - solved}
    phases = {name: global_max(comm, seconds) for name, seconds in phases.items()}
    level = Level(
        solution.dofs, estimate.total, estimate.lower, estimate.guaranteed, tolerance, phases
    )
    reason = None if converged else "the run was cut short"
    history, levels = (before.history, before.levels) if before else ((), ())
    levels = (*levels, (solution, estimate)) if settings.keep_levels else ()
    return Result(solution, estimate, converged, (*history, level), reason, levels)


def _tolerance(solution: Solution, estimate: Estimate, settings: Settings) -> float | None:
    """The larger of the two tolerances; a relative one is never below round-off."""
    noise = solution.round_off() if estimate.noise is None else estimate.noise
    if settings.rtol is not None:
        reference = solution.energy_norm() if estimate.reference is None else estimate.reference
        return max(settings.rtol * reference, settings.tol or 0, 100 * noise)
    if settings.tol is not None and settings.tol < min(noise, estimate.total):
        raise InputError(
            f"tol is {settings.tol}, below the round-off of this solution, {noise:.1e}; "
            "choose a larger one"
        )
    return settings.tol if settings.tol is not None or estimate.total > 100 * noise else 100 * noise


def _next_mesh(result: Result, notes: tuple[np.ndarray, ...], settings: Settings) -> Carried | str:
    """The next level's problem and first guess, or why there is none."""
    solution, estimate = result.solution, result.estimate
    grid = solution.problem.domain.grid
    full = f"a finer mesh would have more than max_dofs = {settings.max_dofs:,.0f} unknowns"
    if len(result.history) >= limits.MAX_LEVELS:
        return f"the run reached {limits.MAX_LEVELS} levels"
    if solution.caveat and limits.stalled(result.history):
        return f"the bound has stalled, because {solution.caveat}"
    tolerance, equation = result.history[-1].tolerance, solution.problem.equation
    guess = (solution.u,) if solution.u.function_space is grid.space else ()
    switched, modelling, remaining = switch_model(equation, estimate, tolerance)
    if tolerance is not None:
        tolerance = max(tolerance - remaining, tolerance / 2)
        if switched is not equation and estimate.total - modelling <= tolerance:
            return Carried(switched, guess, notes)
    errors = read_errors(replace(estimate, total=estimate.total - modelling), tolerance)
    headroom = limits.headroom(grid, estimate.singular)
    sizes = np.where(headroom > 0, errors.sizes, 0)
    left, whole = global_norm(grid.comm, sizes), global_norm(grid.comm, errors.sizes)
    target = errors.target
    if left < whole and target is not None:
        if estimate.singular and left <= target:
            return f"the tolerance is met except at a singularity: {estimate.reason}"
        frozen = np.sqrt(whole**2 - left**2)
        if not estimate.singular and frozen >= target:
            return "the cells with the largest errors are as small as round-off allows"
        target = target if estimate.singular else float(np.sqrt(target**2 - frozen**2))
    if not estimate.resolved and target is not None:
        target = min(target, left / 2)

    ghosted = getattr(settings.estimator, "needs_ghosts", True)
    depths = np.zeros(grid.nodes.size)
    if isinstance(settings.marking, Predictive):
        depths, notes = singular_depths(grid, sizes, target, notes, headroom)
    state = Carried(switched, guess, notes)
    room = settings.max_dofs / solution.dofs
    growth, previous = 0.95 * room, None
    while growth > 1.05:
        with together(grid.comm):
            bisections = settings.marking.bisections(
                replace(errors, sizes=sizes, target=target, growth=growth)
            )
        bisections = np.minimum(bisections, grid.dim * np.ceil(np.maximum(headroom, 0)))
        if not global_any(grid.comm, bisections):
            return "the marking chose no cell"
        if previous is not None and not global_any(grid.comm, bisections != previous):
            break
        finer = bisect_cells(*dig(state, bisections, depths), ghosted=ghosted)
        new = finer.equation.domain.grid
        grown = (
            new.total / grid.total
            if solution.dofs == grid.total
            else new.nodes.total / grid.nodes.total
        )
        if grown <= room:
            return finer
        growth, previous = min(growth, grown) * 0.9 * room / grown, bisections
    return full
