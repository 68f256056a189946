"""Bounds from both sides, by comparison with a better solution w.

    |||w - u_h||| - bound(w)  <=  |||u - u_h|||  <=  |||w - u_h||| + bound(w)

The bound of w is as pessimistic as that of u_h, but for a far smaller error.
"""

from dataclasses import replace

import numpy as np
import ufl

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.expressions.structure import Expr, degree_of, is_zero
from fvfenicsx.mesh.lagrange import count_unknowns
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals
from fvfenicsx.schemes.higher.solve import solve_higher
from fvfenicsx.schemes.higher.system import Method

# A plain bound is loose if this share of its square lies in cells that are wider than a layer: by
# their Peclet number, or by the reaction's counterpart. Lower limits cost a solve where the bound
# is within a fifth of the error already.
_LOOSE_SHARE, _PECLET, _DAMKOHLER = 0.2, 4, 30
# Without convection, it is loose only if it is this far above the lower bound too.
_LOOSE_RATIO = 1.5
# If the bound of w is above this share of its distance, the next degree is tried, once.
_GOOD_ENOUGH = 0.4
# By dimension, the most unknowns of w for each rank. Its solver may have to be a direct one.
_MOST_UNKNOWNS = {2: 1_000_000, 3: 150_000}
_RTOL = 1e-5  # of the distance's square


def is_loose(plain: Bound) -> bool:
    """Whether convection or reaction dominates in the cells that make up a bound."""
    material, comm = plain.material, plain.material.grid.comm
    wide = material.speed * material.size > _PECLET
    wide |= material.most_decay * material.size**2 > _DAMKOHLER
    if not global_any(comm, wide):
        return False
    total = global_norm(comm, plain.indicators)
    share = global_sum(comm, plain.indicators[wide] ** 2) > _LOOSE_SHARE * total**2
    return share and total > _LOOSE_RATIO * (plain.lower or 0)


def compared(equation: Equation, u: Expr, plain: Bound, degree: int) -> Bound:
    """The sharper of a guaranteed bound and the one by comparison, from each side.

    Args:
        degree: The first one to try for w.
    """
    grid, best = equation.domain.grid, plain
    for tried in degree, degree + 1:
        if count_unknowns(grid, tried) > _MOST_UNKNOWNS[grid.dim] * grid.comm.size:
            break
        method = Method(tried, box=False, upwind="exponential")
        try:
            w = solve_higher(as_problem(equation), None, method, None, None)
        except ConvergenceError:
            break
        theirs = bound(reconstruct(equation, w.u, w.balance), minimize=True)
        squares, errors = distance(equation, w.u - u, max(tried, degree_of(u)))
        if theirs.verdict.reasons or global_any(grid.comm, ~np.isfinite(errors)):
            break
        near = np.sqrt(max(global_sum(grid.comm, squares - errors), 0))
        distances, margin = (
            np.sqrt(np.abs(squares) + errors),
            global_norm(grid.comm, theirs.indicators),
        )
        far = global_norm(grid.comm, distances)
        best = replace(best, lower=max(best.lower or 0, float(near - margin)))
        if 0 < far + margin < global_norm(grid.comm, best.indicators):
            shares = distances**2 / (far or 1) + theirs.indicators**2 / (margin or 1)
            parts = plain.parts | {"distance": distances, "comparison": theirs.indicators}
            best = replace(best, indicators=np.sqrt((far + margin) * shares), parts=parts)
        # Where the layers are not resolved yet, a higher degree gains little.
        if margin <= _GOOD_ENOUGH * far or 2 * margin > global_norm(grid.comm, plain.indicators):
            break
    return best


def distance(equation: Equation, v: Expr, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """`|||v|||^2` for each cell, and a bound on its error."""
    grid = equation.domain.grid
    density = ufl.dot(equation.diffusion * ufl.grad(v), ufl.grad(v)) + equation.decay * v**2
    squares, errors = integrals(cells_of(grid), density, _RTOL, exactness=2 * degree + 2)
    for side in equation.open_sides:
        if not is_zero(weight := equation.boundary_weight(side)):
            facets = boundary_of(grid, side.facets)
            found = integrals(facets, weight * v**2, _RTOL, exactness=2 * degree + 2)
            for totals, amounts in zip((squares, errors), found):
                np.add.at(totals, facets.cells, amounts)
    return squares, errors
