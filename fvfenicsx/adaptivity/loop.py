"""The adaptive loop: solve, estimate, stop?, mark, refine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from dolfinx import fem

from fvfenicsx.adaptivity.confirming import Objection, find_objection, watched_value
from fvfenicsx.adaptivity.ghosting import is_last_and_large
from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.adaptivity.marking import Marking
from fvfenicsx.adaptivity.models import switch_model
from fvfenicsx.adaptivity.planning import Plan, observed_order, plan_refinement, refine_within
from fvfenicsx.adaptivity.refining import MeshState
from fvfenicsx.adaptivity.squares import split_marked
from fvfenicsx.adaptivity.stopping import Stop, Tolerance, futile, is_met
from fvfenicsx.errors import check_type
from fvfenicsx.estimators.estimate import Estimate, Estimator
from fvfenicsx.mesh.lagrange import at_vertices
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_max, together
from fvfenicsx.schemes.solution import Scheme, Solution, scheme_degree
from fvfenicsx.schemes.wells.steady import solve_with_wells
from fvfenicsx.solvers.linear import Options


@dataclass(frozen=True)
class Settings:
    """The arguments of `adapt`. A run in time has its own bound, and no `estimator`."""

    tolerance: Tolerance
    scheme: Scheme
    estimator: Estimator | None
    marking: Marking
    max_dofs: int
    petsc_options: Options | None
    keep_levels: bool


def run(state: MeshState, settings: Settings, report: Callable[[Result], object]) -> Result:
    """Refine until the tolerance or a limit is met, passing each level's result to `report`.

    An exception, an interrupt too, leaves with the last finished level as its `result`.
    """
    result, clock = None, Clock()
    try:
        while True:
            solution = _solve(state, settings)
            clock.lap("solve")
            estimate = _estimate(solution, settings)
            result, objection = judge(result, solution, estimate, settings, clock)
            report(result)

            if result.converged:
                return result
            clock = Clock()
            following = futile(result) or improve(result, objection, state, settings)
            if isinstance(following, Stop):
                before = f"the estimate is unproven and {objection.reason}; " if objection else ""
                return replace(result, reason=before + following.reason)
            state = following
            clock.lap("refine")
    except BaseException as error:
        error.result = result  # type: ignore[attr-defined]
        if result:
            error.add_note("The last finished level is this exception's `result`.")
        raise


def _solve(state: MeshState, settings: Settings) -> Solution:
    problem = as_problem(state.equation)
    with together(problem.domain.grid.comm):
        return solve_with_wells(problem, settings.scheme, settings.petsc_options, state.guess)


def _estimate(solution: Solution, settings: Settings) -> Estimate:
    assert settings.estimator is not None
    with together(solution.problem.domain.grid.comm):
        estimate = settings.estimator.estimate(solution)
        check_type("the estimator's result", estimate, Estimate, "an Estimate")
    return estimate


def improve(
    result: Result, objection: Objection | None, state: MeshState, settings: Settings
) -> MeshState | Stop:
    """Switch the model where it is too simple; unless that is enough, mark and refine."""
    solution, estimate = result.solution, result.estimate
    state = replace(state, guess=_as_guess(solution))
    marking, degree = settings.marking, scheme_degree(settings.scheme)
    if state.equation.dual:
        tolerance = result.history[-1].tolerance
        finer = split_marked(state.equation, estimate, marking, tolerance, settings.max_dofs)
        return finer if isinstance(finer, Stop) else MeshState(finer)
    if objection is None:
        switch = switch_model(state.equation, estimate, result.history[-1].tolerance)
        state = replace(state, equation=switch.equation)
        if switch.enough:
            return state
        order = observed_order(estimate, result.history)
        estimate = replace(estimate, total=switch.mesh_error, order=order)
        plan = plan_refinement(state, estimate, switch.mesh_tolerance, marking, degree)
    elif objection.estimate is None:
        return replace(state, equation=objection.equation or state.equation)
    else:
        # These indicators are not the estimator's, so their decay cannot be compared.
        state = replace(state, patches=None)
        plan = plan_refinement(state, objection.estimate, objection.tolerance, marking, degree)
        if isinstance(plan, Plan):
            plan = replace(plan, state=state)
    if not isinstance(plan, Plan):
        return plan
    ghosted = getattr(settings.estimator, "needs_ghosts", True) or is_last_and_large(result, degree)
    return refine_within(plan, solution.dofs, settings.max_dofs, settings.scheme, ghosted=ghosted)


def _as_guess(solution: Solution) -> fem.Function | None:
    u, grid = solution.u, solution.problem.domain.grid
    if scheme_degree(solution.scheme) > 1 and solution.problem.equation.nonlinear:
        return at_vertices(grid, u)
    return u if u.function_space is grid.space else None


class Clock:
    """The seconds that each phase of one level took."""

    def __init__(self) -> None:
        self.phases, self._last = {"refine": 0.0}, time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.phases[phase], self._last = now - self._last, now


def judge(
    before: Result | None, solution: Solution, estimate: Estimate, settings: Settings, clock: Clock
) -> tuple[Result, Objection | None]:
    """The result of the run if it ended on this level, and any objection to that end."""

    def solve_full(equation: Equation) -> tuple[Solution, Estimate]:
        full = _solve(MeshState(equation, _as_guess(solution)), settings)
        return full, _estimate(full, settings)

    history, levels = (before.history, before.levels) if before else ((), ())
    tolerance = settings.tolerance.absolute(solution, estimate)
    value = estimate.value if estimate.guaranteed else watched_value(solution, estimate)
    numbers = solution.dofs, estimate.total, estimate.lower, estimate.guaranteed, tolerance
    level = Level(*numbers, {}, error=estimate.error, value=value)
    met, objection = is_met(estimate, tolerance), None
    if met and not estimate.guaranteed:
        objection = find_objection(solution, estimate, (*history, level), solve_full)
    converged = met and objection is None
    clock.lap("estimate")
    comm = solution.problem.domain.grid.comm
    phases = {name: global_max(comm, seconds) for name, seconds in clock.phases.items()}
    history = (*history, replace(level, phases=phases))
    reason = None if converged else "the run was cut short"
    levels = (*levels, (solution, estimate)) if settings.keep_levels else ()
    return Result(solution, estimate, converged, history, reason, levels), objection
