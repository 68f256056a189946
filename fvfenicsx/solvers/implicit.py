"""The systems of a run's implicit steps, solved with matrices that are kept while they hold."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.solvers.correction import IMBALANCE
from fvfenicsx.solvers.system import STEP_RTOL, Iterate, Linearization, System, safe_norm

_KEPT = 3  # matrices: for the start after a sudden change, for a change of step, and for the rest
_SAME_WEIGHT = 1e-6  # what is left of a larger difference would cost a second solve
# Of each row. What Newton's method leaves has one sign and adds up in the budget, so this is below
# what a steady solve asks.
_BALANCED = 1e-11
_LINEAR_RTOL = 1e-10  # a looser one often costs a second solve
# An old matrix is given up if it leaves this share of the residual. For a nonlinear system a
# smaller share would cost more matrices than it saves solves.
_SLOW, _SLOW_IF_LINEAR = 0.03, 1e-4
# A fresh Newton step may raise the residual by this factor, as where a front enters dry cells.
_TOLERATED = 2
_MOST_ITERATIONS = 40  # a step that needs more is cheaper in halves
_MOST_HALVINGS = 8


class Kept[T: ExitStack]:
    """The solvers for the last few weights of the time derivative."""

    def __init__(self, tolerance: float = _SAME_WEIGHT) -> None:
        self._tolerance = tolerance
        self._solvers: list[tuple[float, T]] = []

    def get(self, weight: float, make: Callable[[], T]) -> tuple[T, bool]:
        """A solver, and whether it is new."""
        for entry in self._solvers:
            if math.isclose(entry[0], weight, rel_tol=self._tolerance):
                self._solvers.remove(entry)
                self._solvers.append(entry)
                return entry[1], False
        if len(self._solvers) == _KEPT:
            self._solvers.pop(0)[1].close()
        self._solvers.append((weight, make()))
        return self._solvers[-1][1], True

    def drop_last(self) -> None:
        self._solvers.pop()[1].close()

    def close(self) -> None:
        while self._solvers:
            self.drop_last()


def solve_step(
    system: System,
    start: np.ndarray,
    weight: float,
    kept: Kept[Linearization],
    *,
    linear: bool,
    bend: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Newton's method, with an earlier Jacobian for as long as that converges fast.

    The system is left at the point that is returned.

    Args:
        bend: Improves a Newton step, given the point, that step and the Jacobian's diagonal.
    """
    history: list[float] = []
    with np.errstate(all="ignore"):  # a trial may overflow, and is then refused
        point, obstacle = system.at(start), None
        if not point.norm < np.inf:
            raise ConvergenceError("the solver did not converge: the residual is not finite")
        for _ in range(_MOST_ITERATIONS):
            matrix, fresh = kept.get(weight, lambda: Linearization(system))
            scale = np.where(matrix.diagonal > 0, matrix.diagonal, np.inf)
            try:
                change = matrix.solve(-point.residual, _LINEAR_RTOL if linear else STEP_RTOL)
            except ConvergenceError:
                kept.drop_last()
                raise
            change = bend(point.x, change, matrix.diagonal) if bend else change
            change, obstacle = system.limit(point.x, change)
            trial = system.at(point.x + change)
            if (imbalance := trial.imbalance(matrix.diagonal)) <= (
                IMBALANCE if linear else _BALANCED
            ):
                return trial.x
            history.append(size := _size(point, scale))
            share = _size(trial, scale) / size if size else 1.0
            if fresh and imbalance <= IMBALANCE and share > _SLOW:  # the rest is round-off
                return trial.x
            if not share <= (_SLOW_IF_LINEAR if linear else _SLOW) and not (linear and fresh):
                kept.drop_last()
            if not share < (_TOLERATED if fresh else 1):
                trial = _shortened(system, point, change, scale) if fresh else system.at(point.x)
            point = trial
    cause = obstacle or f"{_MOST_ITERATIONS} iterations were not enough"
    raise ConvergenceError(f"the solver did not converge: {cause}", history)


def _size(point: Iterate, scale: np.ndarray) -> float:
    return safe_norm(point.comm, point.residual / scale)


def _shortened(system: System, point: Iterate, change: np.ndarray, scale: np.ndarray) -> Iterate:
    size = _size(point, scale)
    for halvings in range(1, _MOST_HALVINGS + 1):
        if _size(trial := system.at(point.x + change / 2**halvings), scale) < size:
            return trial
    raise ConvergenceError(
        "the solver did not converge: no Newton step lowers the residual", [size]
    )
