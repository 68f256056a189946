"""Whether a run ends: because it met its tolerance, or because it cannot."""

from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.schemes.solution import Solution

SMALLEST_RTOL = 1e-13
# An estimate within this multiple of its round-off counts as zero. Less would chase noise, and
# more would give up digits.
_NOISE_MARGIN = 100


class Limit(Enum):
    """What can end a run short of its tolerance."""

    LEVELS = auto()
    STALLED = auto()
    SINGULARITY = auto()
    CELL_SIZE = auto()
    NOTHING_MARKED = auto()
    MAX_DOFS = auto()


@dataclass(frozen=True)
class Stop:
    """The limit that was met, and what the user is told."""

    limit: Limit
    reason: str


@dataclass(frozen=True)
class Tolerance:
    """An absolute and a relative tolerance, of which either is enough."""

    tol: float | None
    rtol: float | None

    def absolute(self, solution: Solution, estimate: Estimate) -> float | None:
        """The larger of the two; a relative one is never below round-off."""
        noise = solution.round_off() if estimate.noise is None else estimate.noise
        least = _NOISE_MARGIN * noise
        if self.rtol is not None:
            reference = solution.energy_norm() if estimate.reference is None else estimate.reference
            return max(self.rtol * reference, self.tol or 0, least)
        if self.tol is not None and self.tol < min(noise, estimate.total):
            raise InputError(
                f"tol is {self.tol}, below the round-off of this solution, {noise:.1e}; "
                "choose a larger one"
            )
        return self.tol if self.tol is not None or estimate.total > least else least


def check_tolerances(tol: float | None, rtol: float | None, max_dofs: int | None) -> None:
    if tol is None and rtol is None and max_dofs is None:
        raise InputError("adapt needs a tolerance, tol or rtol, or else max_dofs")
    for name, value in (("tol", tol), ("rtol", rtol), ("max_dofs", max_dofs)):
        if value is not None and not (isinstance(value, Real) and value > 0):
            raise InputError(f"{name} is {value!r}; it must be a positive number")
    if rtol is not None and rtol < SMALLEST_RTOL:
        raise InputError(f"rtol is {rtol}, below round-off; it must be at least {SMALLEST_RTOL}")


def is_met(estimate: Estimate, tolerance: float | None) -> bool:
    """Whether a level may be called converged."""
    return estimate.resolved and tolerance is not None and estimate.total <= tolerance


def futile(result: Result) -> Stop | None:
    """Why the history so far says that another level would not help, if it does."""
    if len(result.history) >= limits.MAX_LEVELS:
        return Stop(Limit.LEVELS, f"the run reached {limits.MAX_LEVELS} levels")
    if result.solution.caveat and limits.stalled(result.history):
        return Stop(Limit.STALLED, f"the bound has stalled, because {result.solution.caveat}")
    return None
