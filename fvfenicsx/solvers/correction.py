"""Iterative refinement, until a scheme's control volumes balance."""

from collections.abc import Callable

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.solvers.linear import LinearSolver

IMBALANCE = 5e-10  # half of what `solve` promises
_MOST_CORRECTIONS = 12  # each gains three digits or more, unless the problem is singular
# A correction aims this far below the imbalance, as a near miss costs another. Its tolerance stays
# between what round-off allows and what is worth a solve.
_AIM, _TIGHTEST, _LOOSEST = 0.2, 1e-11, 1e-3


def correct(
    solver: LinearSolver, advance: Callable[[np.ndarray | None], tuple[np.ndarray, float]]
) -> None:
    """Solve for corrections until the imbalance is small, or once if the user set a tolerance.

    Args:
        advance: Applies a correction, if given one, and returns the residual and the imbalance.
    """
    residual, imbalance = advance(None)
    history = [imbalance]
    for _ in range(_MOST_CORRECTIONS):
        rtol = np.clip(_AIM * IMBALANCE / max(imbalance, IMBALANCE), _TIGHTEST, _LOOSEST)
        residual, imbalance = advance(solver.solve(residual, rtol))
        history.append(imbalance)
        if imbalance <= IMBALANCE or solver.loose:
            return
    raise ConvergenceError(
        f"the solver did not converge: the imbalance stays at {imbalance:.1e}; the problem is "
        "singular or too ill-conditioned for double precision",
        history,
    )
