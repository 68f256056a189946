"""Picard steps, which keep the signs of a matrix where a steep diffusion spoils the Jacobian's."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.solvers.system import STEP_RTOL, System

# A step grows by this factor while the residual falls, and halves down to this length.
_LENGTHEN, _SHORTEST = 1.5, 0.1


def picard(
    system: System, matrix: Callable[[], PETSc.Mat], x: np.ndarray, steps: int, history: list[float]
) -> np.ndarray:
    """Where some damped steps lead; adds the residual norm before each to the history."""
    point, length = system.at(x), 1.0
    for _ in range(steps):
        history.append(point.norm)
        try:
            with system.solver(matrix()) as solver:
                change = -length * solver.solve(point.residual, STEP_RTOL)
        except ConvergenceError:
            break
        end = system.at(point.x + system.limit(point.x, change)[0])
        if end.norm == np.inf:
            break
        length = min(_LENGTHEN * length, 1) if end.norm < point.norm else max(length / 2, _SHORTEST)
        point = end
    return point.x
