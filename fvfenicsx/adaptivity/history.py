"""What an adaptive run returns."""

from dataclasses import dataclass

from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Level:
    """One row of the history.

    Attributes:
        dofs: The number of unknowns.
        estimate, lower, guaranteed: From the level's `Estimate`.
        tolerance: What the estimate was compared with, if anything.
        phases: The seconds spent to "refine" to this level, to "solve" and to "estimate".
    """

    dofs: int
    estimate: float
    lower: float | None
    guaranteed: bool
    tolerance: float | None
    phases: dict[str, float]

    @property
    def seconds(self) -> float:
        """The time for this level alone."""
        return sum(self.phases.values())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last level of an adaptive run, and the way there.

    Attributes:
        converged: Whether the estimate met the tolerance; if not, `reason` says why.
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
        seconds = sum(level.seconds for level in self.history)
        return (
            f"Result: {outcome}, after {len(self.history)} levels and {seconds:.2f} s\n"
            f"  {self.solution!r}\n  {self.estimate!r}"
        )
