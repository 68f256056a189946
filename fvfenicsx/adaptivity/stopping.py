"""Whether a run ends: because it met its tolerance, or because it cannot."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_positive
from fvfenicsx.estimators.equilibrated import DEFAULT_ESTIMATOR
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.parallel import global_range
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.solvers.correction import IMBALANCE

SMALLEST_RTOL = 1e-13
# An estimate within this multiple of its round-off counts as zero. Less would chase noise, and
# more would give up digits.
_NOISE_MARGIN = 100
_LAST_DIGITS = 1e-15  # the relative change of u that an estimate's `noise` stands for


class Limit(Enum):
    """What can end a run short of its tolerance."""

    LEVELS = auto()
    STALLED = auto()
    SINGULARITY = auto()
    CELL_SIZE = auto()
    NOTHING_MARKED = auto()
    MAX_DOFS = auto()
    STEP = auto()


@dataclass(frozen=True)
class Stop:
    """The limit that was met, and what the user is told."""

    limit: Limit
    reason: str


NOTHING_MARKED = Stop(Limit.NOTHING_MARKED, "the marking chose no cell")
SMALLEST_CELLS = Stop(
    Limit.CELL_SIZE, "the cells with the largest errors are as small as round-off allows"
)


def too_many(max_dofs: int) -> Stop:
    reason = f"a finer mesh would have more than max_dofs = {max_dofs:,.0f} unknowns"
    return Stop(Limit.MAX_DOFS, reason)


@dataclass(frozen=True)
class Tolerance:
    """An absolute and a relative tolerance, of which either is enough."""

    tol: float | None
    rtol: float | None

    def absolute(self, solution: Solution, estimate: Estimate) -> float | None:
        """The larger of the two; a relative one is never below round-off."""
        noise = _noise(solution, estimate.noise)
        least = _NOISE_MARGIN * noise
        if self.rtol is not None:
            return max(self.rtol * reference_of(solution, estimate), self.tol or 0, least)
        if self.tol is not None and self.tol < min(noise, estimate.error):
            raise InputError(
                f"tol is {self.tol}, below the round-off of this solution, {noise:.1e}; "
                "choose a larger one"
            )
        return self.tol if self.tol is not None or estimate.error > least else least


def reference_of(solution: Solution, estimate: Estimate) -> float:
    """What `rtol` refers to."""
    return solution.variation() if estimate.reference is None else estimate.reference


def is_exact(solution: Solution, estimate: Estimate) -> bool:
    """Whether the estimate is round-off, and the bound on the energy error agrees."""
    if estimate.error > _NOISE_MARGIN * _noise(solution, estimate.noise):
        return False
    return DEFAULT_ESTIMATOR.estimate(solution).total <= _NOISE_MARGIN * _noise(solution, None)


def _noise(solution: Solution, given: float | None) -> float:
    """The round-off of an estimate, by default of one in the energy norm.

    A constant has no variation to refer to. Where the solver cannot tell u from one, what it left
    counts as round-off too, and so does that of `f - c u` where the reaction is stiff.
    """
    if given is None:
        given = float(np.hypot(solution.round_off(), _LAST_DIGITS * solution.energy_norm()))
    comm, values = solution.problem.domain.grid.comm, solution.u.x.array
    low, high = global_range(comm, values)
    left = float(np.clip(solution.imbalance(), _LAST_DIGITS, IMBALANCE))
    if not high or high - low > _NOISE_MARGIN * left * abs(high):
        return given
    stiffness = (_LAST_DIGITS * solution.energy_norm() / solution.round_off()) ** 2
    return given * (left / _LAST_DIGITS + stiffness)


def check_tolerances(tol: float | None, rtol: float | None, max_dofs: int | None) -> None:
    for name, value in (("tol", tol), ("rtol", rtol), ("max_dofs", max_dofs)):
        if value is not None:
            check_positive(name, value)
    if rtol is not None and rtol < SMALLEST_RTOL:
        raise InputError(f"rtol is {rtol}, below round-off; it must be at least {SMALLEST_RTOL}")


def is_met(estimate: Estimate, tolerance: float | None) -> bool:
    """Whether the estimate meets the tolerance. That ends the run if it is proven."""
    return estimate.resolved and tolerance is not None and estimate.error <= tolerance


def futile(result: Result) -> Stop | None:
    """Why the history so far says that another level would not help, if it does."""
    if len(result.history) >= limits.MAX_LEVELS:
        return Stop(Limit.LEVELS, f"the run reached {limits.MAX_LEVELS} levels")
    if result.solution.caveat and limits.stalled(result.history):
        return Stop(Limit.STALLED, f"the bound has stalled, because {result.solution.caveat}")
    return None
