"""Iterative refinement, until a scheme's control volumes balance."""

from collections.abc import Callable

import numpy as np

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.parallel import global_max
from fvfenicsx.solvers.linear import LinearSolver

IMBALANCE = 5e-10  # half of what `solve` promises
_MOST_CORRECTIONS = 12  # each gains three digits or more, unless the problem is singular
# A correction aims this far below the imbalance, as a near miss costs another. Its tolerance stays
# between what round-off allows and what is worth a solve.
_AIM, _TIGHTEST, _LOOSEST = 0.2, 1e-11, 1e-3
# Above this contrast the imbalance says too little of the weak rows, so corrections go on until
# they are this share of the first. A lower contrast costs more problems one more solve.
_CONTRAST, _SETTLED = 1e5, 1e-7
# Below this, numbers lose digits, so that no correction can lower the imbalance.
UNDERFLOW = np.finfo(float).tiny / np.finfo(float).eps


def correct(
    solver: LinearSolver, advance: Callable[[np.ndarray | None], tuple[np.ndarray, float]]
) -> None:
    """Solve for corrections until the imbalance is small, or once if the user set a tolerance.

    Args:
        advance: Applies a correction, if given one, and returns the residual and the imbalance.
    """
    residual, imbalance = advance(None)
    history, sizes = [imbalance], []
    for _ in range(_MOST_CORRECTIONS):
        rtol = np.clip(_AIM * IMBALANCE / max(imbalance, IMBALANCE), _TIGHTEST, _LOOSEST)
        change = solver.solve(residual, rtol)
        residual, imbalance = advance(change)
        history.append(imbalance)
        sizes.append(global_max(solver.comm, np.abs(change)))
        if solver.loose or (imbalance <= IMBALANCE and _settled(solver, sizes)):
            return
        if min(sizes[-1], global_max(solver.comm, np.abs(residual))) < UNDERFLOW * IMBALANCE:
            return
    if imbalance <= IMBALANCE:
        return
    raise ConvergenceError(
        f"the solver did not converge: the imbalance stays at {imbalance:.1e}; the problem is "
        "singular or too ill-conditioned for double precision",
        history,
    )


def _settled(solver: LinearSolver, sizes: list[float]) -> bool:
    """Whether corrections of these sizes have become negligible, or are only round-off."""
    if solver.contrast <= _CONTRAST or sizes[-1] <= _SETTLED * sizes[0]:
        return True
    return len(sizes) > 1 and sizes[-1] >= sizes[-2]
