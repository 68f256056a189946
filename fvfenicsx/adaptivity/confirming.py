"""What an unproven estimate must pass, beyond its tolerance, before it ends a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.history import Level
from fvfenicsx.adaptivity.marking import read_errors
from fvfenicsx.adaptivity.models import switch_more
from fvfenicsx.adaptivity.stopping import is_exact, reference_of
from fvfenicsx.adaptivity.unseen import unseen_error
from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_norm
from fvfenicsx.schemes.solution import Solution

# A value is compared with those of the levels back to one with this many times fewer unknowns.
# More is a harder test, and costs a finer last mesh.
_SETTLING_GROWTH = 1.5
# What a level for that comparison multiplies the indicators by: about twice the cells in 2D.
_SETTLING_STEP = 0.75
# Bounds on the energy error at unresolved data, over the solution's variation. Below the first
# nothing is asked, since a user's estimator may have other units. Above the second, the data is
# not seen whatever the tolerance.
_FINEST, _COARSEST = 0.01, 0.5
# The share of the tolerance by which the full model's value may differ. Switching aims at a third.
_MODEL_SHARE = 0.5


@dataclass(frozen=True)
class Objection:
    """Why an estimate that meets its tolerance is not believed, and what to do about that.

    Attributes:
        estimate, tolerance: What to refine by and to aim at.
        equation: Or else the model to solve next, on the same mesh.
    """

    reason: str
    estimate: Estimate | None = None
    tolerance: float | None = None
    equation: Equation | None = None


def watched_value(solution: Solution, estimate: Estimate) -> float:
    """The number that must settle: a goal's value, or else the size of the solution."""
    return reference_of(solution, estimate) if estimate.value is None else estimate.value


def find_objection(
    solution: Solution,
    estimate: Estimate,
    history: Sequence[Level],
    solve_full: Callable[[Equation], tuple[Solution, Estimate]],
) -> Objection | None:
    """Check the last level of a `history`, whose unproven estimate meets its tolerance."""
    equation, value, tolerance = solution.problem.equation, history[-1].value, history[-1].tolerance
    assert value is not None and tolerance is not None
    if equation.dual:  # it has no finer mesh to compare with
        return None
    allowed = tolerance if estimate.value is not None else max(tolerance, _FINEST * value)
    full = equation.full_model()
    if full is None and (objection := _unseen(solution, estimate, tolerance)):
        return objection
    if not _has_settled(history, allowed) and not is_exact(solution, estimate):
        return _unsettled(solution, estimate)
    if full is None:
        return None
    # The modelling part is linear in the change of the data, which a barrier's effect is not.
    checked = solve_full(full)
    differs = abs(watched_value(*checked) - value) > _MODEL_SHARE * allowed
    if differs and (switched := switch_more(equation, estimate)) is not None:
        return Objection("the full model gives another value", equation=switched)
    return _unseen(*checked, tolerance)


def _unseen(solution: Solution, estimate: Estimate, tolerance: float) -> Objection | None:
    """A goal's `total` already holds what sources and wells may add, but not a barrier."""
    unseen = unseen_error(solution, diffusion_only=estimate.value is not None)
    if unseen is None:
        return None
    reference = reference_of(solution, estimate)
    share = (tolerance / reference) ** (1 / estimate.order) if reference else _COARSEST
    allowed = float(np.clip(share, _FINEST, _COARSEST)) * solution.variation()
    if unseen.total <= allowed or is_exact(solution, estimate):
        return None
    return Objection("the mesh does not resolve the data", unseen, allowed)


def _has_settled(history: Sequence[Level], allowed: float) -> bool:
    last = history[-1]
    for level in reversed(history[:-1]):
        if level.value is None or last.value is None or abs(level.value - last.value) > allowed:
            return False
        if _SETTLING_GROWTH * level.dofs <= last.dofs:
            return True
    return False


def _unsettled(solution: Solution, estimate: Estimate) -> Objection:
    """Refine half by the indicators and half evenly, since they may be blind somewhere."""
    grid, sizes = solution.problem.domain.grid, read_errors(estimate, None).sizes
    even = global_norm(grid.comm, sizes) / np.sqrt(grid.total) or 1.0
    reasons = [estimate.reason or ""]
    blend = summarize(grid, np.hypot(sizes, even), {}, reasons, singular=estimate.singular)
    return Objection("the value has not settled", blend, _SETTLING_STEP * blend.total)
