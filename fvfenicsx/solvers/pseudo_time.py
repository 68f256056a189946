"""Pseudo-transient continuation (Kelley and Keyes, 1998): one Newton step for each step in time,

    (rate * capacities + J) step = -residual.

A step is accepted if the correction that its nonlinearity calls for is shorter than the step: the
natural monotonicity test of Deuflhard (2004). That test does not depend on how rows are scaled.
The rate, one over the time step, falls while steps pass. At 0 this is Newton's method.
"""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.solvers.newton import CLOSE, Outcome, Tolerances
from fvfenicsx.solvers.system import RUNAWAY, Iterate, Linearization, System, safe_norm

# At the solution, no row has a larger imbalance, and no unknown a larger Newton correction than
# this share of their variation, or of their size for round-off.
_BALANCED, _SETTLED, _ROUND_OFF = 1e-10, 1e-9, 1e-13
# A front may need a step for each cell that it crosses. More steps delay the error where there is
# no solution, as do more refusals in a row.
_MOST_STEPS, _MOST_REFUSALS = 600, 40
_MOST_BLOCKED = 60  # likewise, steps against a limit that bring no new least residual
# The correction over the step: the most that passes, and what the next rate aims at. More would
# allow a leap to another root; less takes more steps.
_MOST_CONTRACTION, _AIM = 0.75, 0.4
# Shares of a step that are tried before the rate is raised, which costs a new matrix.
_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8)
# The factor on the rate after a refusal, and its range after a whole step.
_RAISE, _LOWER = 4.0, (1e-2, 0.5)
_VANISHED = 1e-12  # unknowns that have shrunk by this factor may be on their way to zero


@dataclass(frozen=True)
class _Step:
    """An accepted step to a point.

    Attributes:
        contraction: The correction over the step.
        whole: Whether it was not damped.
        settled: Whether the correction is negligible.
    """

    point: Iterate
    contraction: float
    whole: bool
    settled: bool


def march(
    system: System, start: np.ndarray, tolerances: Tolerances, history: list[float]
) -> Outcome:
    """Follow the system in time to its steady state, and add each residual norm to the history."""
    return _March(system, start).run(tolerances, history)


class _March:
    def __init__(self, system: System, start: np.ndarray) -> None:
        self._system, self._comm = system, system.comm
        self._first = self._point = system.at(start)
        self._rate, self._imbalance, self._refusals = 0.0, np.inf, 0
        self._change: np.ndarray | None = None
        self._obstacle: str | None = None  # what last limited a step
        self._breakdown: str | None = None  # why the last linear solve failed
        self._growing = False
        self._drift = 0.0  # the net source, while nothing fixes the level

    def run(self, tolerances: Tolerances, history: list[float]) -> Outcome:
        least, blocked = np.inf, 0
        for _ in range(_MOST_STEPS):
            if self._point.norm == 0 or self._vanished():
                return Outcome(self._point.x)
            before, steady = self._point, self._rate == 0
            with Linearization(self._system, self._rate) as linear:
                imbalance = before.imbalance(linear.diagonal)
                step = self._try(linear, arrived=imbalance <= CLOSE)
            net, load = (global_sum(self._comm, r) for r in (before.residual, self._first.gross))
            self._drift = -net if linear.floating and abs(net) > _BALANCED * load else 0.0
            if imbalance <= CLOSE and (self._drift or before.ran_away(self._first)):
                break
            if step is None:
                if steady and imbalance <= _BALANCED:
                    return Outcome(before.x)
                if self._refusals == _MOST_REFUSALS:
                    break
                self._refuse()
                continue
            self._point, self._refusals = step.point, 0
            history.append(step.point.norm)
            blocked = blocked + 1 if self._obstacle and history[-1] >= least else 0
            least = min(least, history[-1]) if self._obstacle else np.inf
            if blocked == _MOST_BLOCKED:
                break
            moved = safe_norm(self._comm, step.point.x - before.x)
            if tolerances.met(history, moved if steady and step.whole else np.inf, step.point):
                return Outcome(step.point.x, loose=True)
            left = step.point.imbalance(linear.diagonal)
            if steady and step.settled and (left <= _BALANCED or imbalance <= left <= CLOSE):
                if step.point.ran_away(self._first):
                    break
                return Outcome(step.point.x)
            if left <= (CLOSE if step.settled else _BALANCED):
                self._rate = 0.0
            elif step.whole:
                self._rate *= float(np.clip(step.contraction / _AIM, *_LOWER))
        return Outcome(self._point.x, self._diagnosis())

    def _try(self, linear: Linearization, *, arrived: bool) -> _Step | None:
        """The longest share of a step that passes. The system is left at that point, if any."""
        point, self._change, self._breakdown = self._point, None, None
        self._growing = global_any(self._comm, linear.growth)
        try:
            self._change = -linear.solve(point.residual)
            if not (arrived or linear.is_stable()):
                return None
            change, self._obstacle = self._system.limit(point.x, self._change)
            negligible = _SETTLED * point.variation + _ROUND_OFF * point.size
            if global_max(self._comm, np.abs(change)) <= negligible:
                end = self._system.at(point.x + change)
                settled = global_max(self._comm, np.abs(self._change)) <= negligible
                return _Step(end, 0.0, True, settled) if end.norm < np.inf else None
            slope = linear.solver.multiply(change) - linear.shift * change
            for length in _LENGTHS:
                end = self._system.at(point.x + length * change)
                if end.norm == np.inf:
                    continue
                correction = linear.solve(end.residual - point.residual - length * slope)
                ratio = safe_norm(self._comm, correction) / safe_norm(self._comm, length * change)
                if ratio <= _MOST_CONTRACTION:
                    exact = length == 1 and not self._obstacle and self._rate == 0
                    settled = exact and global_max(self._comm, np.abs(correction)) <= negligible
                    return _Step(end, ratio, length == 1, settled)
        except ConvergenceError as error:
            self._breakdown = str(error)
        return None

    def _refuse(self) -> None:
        """Raise the rate above the one at which the refused step would have been taken."""
        point = self._point = self._system.at(self._point.x)
        reach = RUNAWAY * (point.size or 1.0)
        lengths = reach if self._change is None else np.minimum(np.abs(self._change), reach)
        stored = global_sum(self._comm, self._system.capacities * lengths)
        pace = global_sum(self._comm, np.abs(point.residual)) / stored if stored else 0.0
        self._rate, self._refusals = _RAISE * max(self._rate, pace), self._refusals + 1

    def _vanished(self) -> bool:
        """Move to 0 if that is the solution, which no relative test would ever accept."""
        if self._point.size >= _VANISHED * self._first.size:
            return False
        zero = self._system.at(np.where(self._system.fixed, self._point.x, 0))
        self._point = zero if zero.norm == 0 else self._system.at(self._point.x)
        return zero.norm == 0

    def _diagnosis(self) -> str:
        point, first = self._point, self._first
        if self._obstacle:
            return f"u is driven to where {self._obstacle}, so there seems to be no steady state"
        rise, fall = (global_max(self._comm, sign * (point.x - first.x)) for sign in (1, -1))
        if self._drift or self._growing or point.ran_away(first):
            cause = (
                "rises without bound: the sources exceed what can flow out"
                if (self._drift or rise - fall) > 0
                else "falls without bound: the sinks exceed what can flow in"
            )
            return f"u {cause}, so there is no steady state that it could reach"
        return self._breakdown or (
            "u does not settle; a coefficient may jump at a value of u that the solution has to "
            "take, or change too fast for the mesh"
        )
