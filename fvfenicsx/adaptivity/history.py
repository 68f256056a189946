"""What an adaptive run returns."""

from dataclasses import dataclass, field

from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Level:
    """One row of the history.

    Attributes:
        dofs: The number of unknowns.
        estimate, lower, guaranteed: From the level's `Estimate`.
        tolerance: What `error` was compared with, if anything.
        phases: The seconds spent to "refine" to this level, to "solve" and to "estimate".
        error: The `Estimate.error`, which is above `estimate` for a goal with an interval.
        value: A goal's value. For an unproven estimate of a norm, the size of the solution.
    """

    dofs: int
    estimate: float
    lower: float | None
    guaranteed: bool
    tolerance: float | None
    phases: dict[str, float]
    error: float | None = field(default=None, kw_only=True)
    value: float | None = field(default=None, kw_only=True)

    @property
    def seconds(self) -> float:
        """The time for this level alone."""
        return sum(self.phases.values())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last level of an adaptive run, and the way there.

    Attributes:
        converged: Whether the estimate met the tolerance and, if it is unproven, passed the checks
            on such a one. If not, `reason` says why.
        levels: The solution and the estimate of every level, if `adapt` was told to keep them.
    """

    solution: Solution
    estimate: Estimate
    converged: bool
    history: tuple[Level, ...]
    reason: str | None = None
    levels: tuple[tuple[Solution, Estimate], ...] = ()

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else f"not converged ({self.reason})"
        if self.converged and not self.estimate.guaranteed:
            outcome += " by an unproven estimate (not guaranteed)"
        seconds = sum(level.seconds for level in self.history)
        return (
            f"Result: {outcome}, after {len(self.history)} levels and {seconds:.2f} s\n"
            f"  {self.solution!r}\n  {self.estimate!r}"
        )
