"""Marking that predicts how often each cell needs splitting."""

import bisect
from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.parallel import global_max, global_norm

_STEPS = 64  # classes of cells to one bisection
_CLASSES = 24 * _STEPS
_AIM = 0.98  # a level that just misses the tolerance costs one more of the same size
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


@dataclass(frozen=True)
class Predictive:
    """Few levels, each with about four times the cells, the last just under the tolerance.

    Cutting a cell into n multiplies its squared error by about `n^(-2/d)`. The fewest cells reach
    a given error if n is proportional to the indicator to the power `2d / (d + 2)`.
    """

    def bisections(self, errors: Errors) -> np.ndarray:
        comm, dim = errors.comm, errors.dim
        largest = global_max(comm, errors.sizes)
        if not largest:
            return np.zeros(len(errors.sizes), int)
        relative = np.maximum(errors.sizes / largest, 1e-30)
        classes = _CLASS_OFFSET - np.log2(relative) * (2 * dim / (dim + 2) * _STEPS)
        classes = np.minimum(classes, _CLASSES).astype(int)
        squares, counts = comm.allreduce(
            np.array([np.bincount(classes, w, _CLASSES + 1) for w in (relative**2, None)])
        )
        wanted = squares.sum() * _reduction(errors) ** 2

        def plan(cut: int, most: int) -> np.ndarray:
            """The bisections for each class, if those up to `cut` get any."""
            return np.clip((cut - np.arange(_CLASSES + 1)) // _STEPS + 1, 0, most)

        def predicted(bisections: np.ndarray) -> float:
            return float(squares @ 2.0 ** (-2 * bisections / dim))

        def cells(bisections: np.ndarray) -> float:
            return float(counts @ 2.0**bisections / counts.sum())

        def smallest_plan(most: int) -> np.ndarray:
            def enough(cut: int) -> bool:
                return (
                    cells(plan(cut + 1, most)) > errors.growth
                    or predicted(plan(cut, most)) <= wanted
                )

            return plan(bisect.bisect_left(range(_CLASSES - 1), True, key=enough), most)

        best = smallest_plan(_MOST_PASSES * dim)
        for passes in range(1, _MOST_PASSES):
            fewer = smallest_plan(passes * dim)
            reached = predicted(fewer) <= max(wanted, predicted(best))
            if reached and cells(fewer) <= cells(best) + _PASS_COST:
                return fewer[classes]
        return best[classes]


def _reduction(errors: Errors) -> float:
    """The factor by which this level should lower the error."""
    step = _GROWTH ** (-1 / errors.dim)
    total = global_norm(errors.comm, errors.sizes)
    if not errors.target or errors.target >= total:
        return step
    needed = _AIM * errors.target / total
    levels = max(round(np.log(needed) / np.log(step)), 1)
    # The odd part of the way comes early, where cells are cheap.
    return step if levels > _AIMED_LEVELS else needed / step ** (_PLANNED_STEP * (levels - 1))
