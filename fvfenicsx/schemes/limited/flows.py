"""What the limiter added to a solution's fluxes."""

import numpy as np

from fvfenicsx.expressions.integrals import CellIntegrals
from fvfenicsx.schemes.admissible import discretized
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.upwind import is_limited


def limiter_flows(solution: Solution) -> np.ndarray | None:
    """(cell, edge) Its flows through the dual faces; `None` for a scheme without a limiter."""
    if not is_limited(solution.scheme):
        return None
    equation, u = solution.solved.equation, solution.u
    central = solution.scheme.discretization(equation)(discretized(equation).at(u), u)
    return solution.balance.faces - CellIntegrals(equation.domain.grid, central.faces)()
