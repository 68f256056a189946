"""One scheme's way through time, by the backward difference formula of second order.

After a sudden change there is no history, and the formula would ring. So until the change from step
to step has stopped falling fast, each step is damped: it is taken in quarters, and those again by
backward Euler in sixths, until they are calm too. Quarters and sixths have the same matrix.

A step changes the content by `(rates + lag * the last change) / weight`. The budget follows the
same recursion, so it closes to the accuracy of the solver.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_max
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.transient.stepper import Instant, NeedsEuler, Step, Stepper

# A mode that keeps this share over a step is one for which the formula's roots are real.
_CALM = 2 / 3
# The formula nears the trapezoidal rule, which rings, as a step outgrows the last by this factor.
_MOST_GROWTH = 4

# What a track has done: the earlier moves and the last, which is the arguments of a trial, or
# "forget" or "restart".
type Moves = tuple[Moves, tuple[float, float, float, bool] | str] | None


@dataclass(frozen=True, eq=False)
class Position:
    """The state after a step.

    Attributes:
        before, span: The values before that step, and its length; 0 after a sudden change.
        recent, total: The integrals of the stepper's tally over that step, and since that change.
        first, elapsed: The values at that change, and the time since.
        speed, calm: The fastest change in that step, and whether the damped steps are over.
        inner: After a damped step, the position of its parts.
        made: The last formula, the time of its data, and the time of its schedules.
        moves: Those that led here from the start.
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
    inner: "Position | None" = None
    made: tuple[Step, float, float] | None = None
    moves: Moves = None


class Track:
    """A stepper with its accepted `position`, and the budget up to the last sudden change."""

    def __init__(self, timeline: Timeline, stepper: Stepper) -> None:
        self._timeline, self.stepper = timeline, stepper
        start = stepper.initial()
        self.position = Position(start, start, start)
        self._closed: Any = 0.0

    def _solve(self, step: Step, time: float, within: float) -> np.ndarray:
        self._timeline.move(time, within)
        try:
            self.stepper.load(self._timeline.equation)
            return self.stepper.advance(step)
        except InputError as error:
            raise InputError(f"at t = {time:.6g}, {error}") from None

    def trial(self, start: float, end: float, length: float, *, damped: bool) -> Position:
        """A step from the accepted position, whose data is that of the times `start` to `end`.

        Args:
            damped: Whether to damp the steps after a sudden change. If not, the first is one of
                backward Euler.
        """
        move = start, end, length, damped
        return replace(self._trial(*move), moves=(self.position.moves, move))

    def follow(self, moves: Moves) -> None:
        """Make the moves of another track."""
        path = []
        while moves:
            moves, move = moves
            path.append(move)
        for move in reversed(path):
            if isinstance(move, str):
                {"forget": self.forget, "restart": self.restart}[move]()
            else:
                self.position = self.trial(*move[:3], damped=move[3])

    def _trial(self, start: float, end: float, length: float, damped: bool) -> Position:
        old = self.position
        if old.span and length <= _MOST_GROWTH * old.span and (old.calm or not damped):
            ratio = length / old.span
            weight, lag = (a / ((1 + ratio) * length) for a in (1 + 2 * ratio, ratio**2))
            return replace(self._after(old, weight, lag, length, end, start), calm=True)
        if not damped:
            return self._after(old, 1 / length, 0.0, length, end, start)
        weight, done = 6 / length, 0.0
        part = Position(old.values, old.values, old.first)
        if old.inner and math.isclose(old.span, length):
            part = replace(old.inner, total=0.0)
        for _ in range(2):
            calm = part.calm
            for share in (1 / 4,) * 2 if calm else (1 / 6,) * 3:
                lag = (6 * share - 1) / part.span if calm else 0.0
                done, speed = done + share, part.speed
                time = end if math.isclose(done, 1) else start + done * (end - start)
                part = self._after(part, weight, lag, share * length, time, start)
                part = replace(part, speed=0.0 if calm else self._speed(part))
            part = replace(part, calm=calm or part.speed >= _CALM ** (2 / 3) * speed)
        whole = replace(part, before=old.values, span=length, recent=part.total, inner=part)
        speed = self._speed(whole)
        sums = {"total": old.total + part.total, "elapsed": old.elapsed + length}
        return replace(whole, speed=speed, calm=speed >= _CALM * old.speed, **sums)

    def _after(
        self, old: Position, weight: float, lag: float, length: float, time: float, within: float
    ) -> Position:
        made = Step(weight, lag, old.values, old.before), time, within
        try:
            values = self._solve(*made)
        except NeedsEuler:
            return self._after(old, 1 / length, 0.0, length, time, within)
        recent = (self._tally() + lag * old.recent) / weight
        sums = old.total + recent, old.elapsed + length
        return Position(values, old.values, old.first, length, recent, *sums, made=made)

    def _speed(self, now: Position) -> float:
        comm = self._timeline.equation.domain.grid.comm
        return global_max(comm, np.abs(now.values - now.before)) / now.span

    def forget(self) -> None:
        """Let the next step be a damped one."""
        now = replace(self.position, moves=(self.position.moves, "forget"))
        self.position = replace(now, span=0.0, speed=np.inf, calm=False, inner=None)

    def repeat(self) -> None:
        """Bring the stepper back to the accepted step, after a trial that was not accepted."""
        if self.position.made:
            self._solve(*self.position.made)

    def instant(self) -> Instant:
        """At the last trial."""
        return self.stepper.instant(self._timeline.frozen())

    def budget(self) -> Budget:
        """Of the run so far. The stepper must stand at the accepted step."""
        period = self._period()
        return period.with_entries(period.entries() + self._closed)

    def _tally(self) -> np.ndarray:
        return self.stepper.tally()

    def _period(self) -> Budget:
        """The amounts since the last sudden change."""
        now, stepper = self.position, self.stepper
        rates = stepper.budget(now.total / now.elapsed)
        period = rates.with_entries(rates.entries() * now.elapsed)
        return replace(period, stored=stepper.stored(now.values, now.first))

    def restart(self) -> None:
        """Close the budget at a sudden change, and start afresh."""
        now = self.position
        if now.elapsed:
            self._closed = self.budget().entries()
        self.position = Position(now.values, now.values, now.values, moves=(now.moves, "restart"))

    def saved(self) -> tuple[Position, Any]:
        """What `restore` needs."""
        return self.position, self._closed

    def restore(self, saved: tuple[Position, Any]) -> None:
        self.position, self._closed = saved
