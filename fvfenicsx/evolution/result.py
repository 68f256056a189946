"""What a run in time returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fvfenicsx.adaptivity.history import Level
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.mesh.domain import Selector
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Evolution:
    """A run from t = 0.

    Attributes:
        solution: At `until`; for a run that was cut short, at its last step.
        solutions: One for each of the `times` that the run reached.
        steps: The times stepped to.
        observed: For each name, its value at each of the `steps`.
        estimate: With a tolerance, the bound on the whole run.
        converged: Whether the run reached `until`, and met its tolerance if it has one. If not,
            `reason` says why.
        history: With a tolerance, a row for each mesh.
    """

    solution: Solution
    solutions: tuple[Solution, ...]
    times: tuple[float, ...]
    steps: np.ndarray
    observed: dict[str, np.ndarray]
    _budget: Budget
    estimate: Estimate | None = None
    converged: bool = True
    reason: str | None = None
    history: tuple[Level, ...] = field(default=(), kw_only=True)
    _regions: Callable[[Selector], Budget] = field(kw_only=True)

    def budget(self, region: Selector = None) -> Budget:
        """The amounts over the whole run, with what was `stored`.

        The first call for a region takes the steps once more, to find what crosses its border.
        """
        return self._budget if region is None else self._regions(region)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else f"not converged ({self.reason})"
        if self.converged and self.estimate and not self.estimate.guaranteed:
            outcome += " by an unproven estimate (not guaranteed)"
        lines = [f"Evolution: {outcome}, {len(self.steps):,} steps to t = {self.steps[-1]:.6g}"]
        lines += [f"  {part!r}" for part in (self.solution, self.estimate) if part]
        return "\n".join(lines)
