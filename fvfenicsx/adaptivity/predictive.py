"""Marking that predicts how often each cell needs splitting."""

import bisect
from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.parallel import global_max, global_norm

_STEPS = 64  # classes of cells to one bisection
_CLASSES = 24 * _STEPS
# The share of the tolerance to aim at, to the power of the degree, so that the margin always costs
# as many cells. A level that just misses the tolerance costs one more of the same size.
_AIM = 0.98
# Keeps the borders of the classes away from indicators that are in simple ratios, where round-off
# would decide the class. Any number that is no simple fraction does that.
_CLASS_OFFSET = 0.37
# The cells of a level, over those of the one before. More saves levels, but predicts worse.
_GROWTH = 4
_MOST_PASSES = 4
# Each further pass rebuilds the mesh. It must save this many cells for each present one.
_PASS_COST = 0.4
# The last levels, which are aimed at the tolerance, and the share of a full step that each is
# planned to take. The rest is slack, so that a single pass is enough for them.
_AIMED_LEVELS, _PLANNED_STEP = 3, 0.95
# The share of one level's shortfall that the next is expected to repeat. Predictions improve as the
# mesh is refined, so all of it would cost unknowns; none of it costs levels.
_TRUST = 0.5
# Above the first efficiency, `_AIM` covers the shortfall. The second bounds a level's extra cells.
_RELIABLE, _LEAST_EFFICIENCY = 0.95, 0.5


@dataclass(frozen=True)
class Predictive:
    """Few levels, each with about four times the cells, the last just under the tolerance.

    Cutting a cell into n multiplies its squared error by about `n^(-2p/d)` at degree p. The fewest
    cells reach a given error if n is proportional to the indicator to the power `2d / (d + 2p)`.
    """

    def bisections(self, errors: Errors) -> np.ndarray:
        comm, dim, degree = errors.comm, errors.dim, errors.degree
        largest = global_max(comm, errors.sizes)
        if not largest:
            return np.zeros(len(errors.sizes), int)
        relative = np.maximum(errors.sizes / largest, 1e-30)
        classes = _CLASS_OFFSET - np.log2(relative) * (2 * dim / (dim + 2 * degree) * _STEPS)
        classes = np.minimum(classes, _CLASSES).astype(int)
        squares, counts = comm.allreduce(
            np.array([np.bincount(classes, w, _CLASSES + 1) for w in (relative**2, None)])
        )
        wanted = ((next_aim(errors, degree) if errors.aim is None else errors.aim) / largest) ** 2

        def plan(cut: int, most: int) -> np.ndarray:
            """The bisections for each class, if those up to `cut` get any."""
            return np.clip((cut - np.arange(_CLASSES + 1)) // _STEPS + 1, 0, most)

        def predicted(bisections: np.ndarray) -> float:
            return float(squares @ 2.0 ** (-2 * degree * bisections / dim))

        def cells(bisections: np.ndarray) -> float:
            return float(counts @ 2.0**bisections / counts.sum())

        def suffices(bisections: np.ndarray) -> bool:
            return predicted(bisections) <= wanted and cells(bisections) >= errors.least_growth

        def smallest_plan(most: int) -> np.ndarray:
            def enough(cut: int) -> bool:
                return cells(plan(cut + 1, most)) > errors.growth or suffices(plan(cut, most))

            return plan(bisect.bisect_left(range(_CLASSES - 1), True, key=enough), most)

        if suffices(plan(-1, 0)):  # grading has done this level's work
            return np.zeros(len(errors.sizes), int)
        best = smallest_plan(_MOST_PASSES * dim)
        for passes in range(1, _MOST_PASSES):
            fewer = smallest_plan(passes * dim)
            reached = predicted(fewer) <= max(wanted, predicted(best))
            if reached and cells(fewer) <= cells(best) + _PASS_COST:
                return fewer[classes]
        return best[classes]


def next_aim(errors: Errors, order: float, efficiency: float = 1) -> float:
    """The error that the next level should be predicted to have.

    Args:
        order: The power of the mean cell size with which the error can fall.
        efficiency: The true fall of the error's logarithm, over the predicted one.
    """
    step = _GROWTH ** (-order / errors.dim)
    total = global_norm(errors.comm, errors.sizes)
    if not errors.target or errors.target >= total:
        return step * total
    needed = _AIM**order * errors.target / total
    needed **= 1 / efficiency
    levels = max(round(np.log(needed) / np.log(step)), 1)
    if levels > _AIMED_LEVELS:
        return step * total
    # The odd part of the way comes early, where cells are cheap.
    return total * needed / step ** (_PLANNED_STEP * (levels - 1))


@dataclass(frozen=True)
class Forecast:
    """The `error` of one level, and the factor by which its indicators were predicted to fall."""

    error: float
    reduction: float

    def efficiency(self, error: float, order: float) -> float:
        """For `next_aim`, given the next level's `error`, which is the indicators to a power."""
        if not (0 < self.reduction < 1 and error > 0 and self.error > 0):
            return 1.0
        share = np.log(error / self.error) / (order * np.log(self.reduction))
        if share > _RELIABLE:
            return 1.0
        return float(np.clip(1 - _TRUST * (1 - share), _LEAST_EFFICIENCY, 1))
