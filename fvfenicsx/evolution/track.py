"""One scheme's way through time, by the backward difference formula of second order.

After a sudden change there is no history, and the formula would ring. So backward Euler takes over
until the solution's change from step to step has stopped falling fast.

A step changes the content by `(rates + lag * the last change) / weight`. The budget follows the
same recursion, so it closes to the accuracy of the solver.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_max
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.transient.stepper import Instant, NeedsEuler, Step, Stepper

_SUBSTEPS = 2  # of backward Euler in a damped step: half its error, for one more solve
# A mode that keeps this share over a step is one for which the formula's roots are real.
_CALM = 2 / 3
# The formula nears the trapezoidal rule, which rings, as a step outgrows the last by this factor.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Position:
    """The state after a step.

    Attributes:
        before, span: The values before that step, and its length; 0 after a sudden change.
        recent, total: The integrals of the stepper's tally over that step, and since that change.
        first, elapsed: The values at that change, and the time since.
        speed, calm: The fastest change in that step, and whether the damped steps are over.
        made: The last formula, the time of its data, and the time of its schedules.
    """

    values: np.ndarray
    before: np.ndarray
    first: np.ndarray
    span: float = 0.0
    recent: Any = 0.0
    total: Any = 0.0
    elapsed: float = 0.0
    speed: float = np.inf
    calm: bool = False
    made: tuple[Step, float, float] | None = None


class Track:
    """A stepper with its accepted `position`, and the budget up to the last sudden change."""

    def __init__(self, timeline: Timeline, stepper: Stepper) -> None:
        self._timeline, self.stepper = timeline, stepper
        start = stepper.initial()
        self.position = Position(start, start, start)
        self._closed: Any = 0.0

    def _solve(self, step: Step, time: float, within: float) -> np.ndarray:
        self._timeline.move(time, within)
        self.stepper.load(self._timeline.equation)
        return self.stepper.advance(step)

    def trial(self, start: float, end: float, length: float, *, damped: bool) -> Position:
        """A step from the accepted position, whose data is that of the times `start` to `end`.

        Args:
            damped: Whether to wait for calm, and to halve the steps of backward Euler.
        """
        old, values = self.position, None
        if old.span and length <= _MOST_GROWTH * old.span and (old.calm or not damped):
            ratio = length / old.span
            weight, lag = (a / ((1 + ratio) * length) for a in (1 + 2 * ratio, ratio**2))
            step = Step(weight, lag, old.values, old.before)
            with suppress(NeedsEuler):
                values = self._solve(step, end, start)
        if values is not None:
            recent, speed, calm = (self.stepper.tally() + lag * old.recent) / weight, 0.0, True
        else:
            count, values, recent = _SUBSTEPS if damped else 1, old.values, 0.0
            for left in reversed(range(count)):
                step = Step(count / length, 0.0, values, values)
                values = self._solve(step, end - (end - start) * left / count, start)
                recent = recent + self.stepper.tally() / step.weight
            comm = self._timeline.equation.domain.grid.comm
            speed = global_max(comm, np.abs(values - old.values)) / length
            calm = speed >= _CALM * old.speed
        total, elapsed, made = old.total + recent, old.elapsed + length, (step, end, start)
        return Position(
            values, old.values, old.first, length, recent, total, elapsed, speed, calm, made
        )

    def forget(self) -> None:
        """Let the next step be a damped one."""
        self.position = replace(self.position, span=0.0, speed=np.inf, calm=False)

    def repeat(self) -> None:
        """Bring the stepper back to the accepted step, after a trial that was not accepted."""
        if self.position.made:
            self._solve(*self.position.made)

    def instant(self) -> Instant:
        """At the last trial."""
        return self.stepper.instant(self._timeline.frozen())

    def budget(self) -> Budget:
        """Of the run so far. The stepper must stand at the accepted step."""
        now, stepper = self.position, self.stepper
        rates = stepper.budget(now.total / now.elapsed)
        period = rates.with_entries(rates.entries() * now.elapsed)
        period = replace(period, stored=stepper.stored(now.values, now.first))
        return period.with_entries(period.entries() + self._closed)

    def restart(self) -> None:
        """Close the budget at a sudden change, and start afresh."""
        now = self.position
        if now.elapsed:
            self._closed = self.budget().entries()
        self.position = Position(now.values, now.values, now.values)

    def saved(self) -> tuple[Position, Any]:
        """What `restore` needs."""
        return self.position, self._closed

    def restore(self, saved: tuple[Position, Any]) -> None:
        self.position, self._closed = saved
