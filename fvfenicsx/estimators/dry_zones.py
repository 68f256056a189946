"""An unproven estimate for a diffusion that vanishes with `u`, as at the dry toe of an aquifer.

There u is a square root, whose energy error falls only as the fourth root of the cell size, long
after heads and flows are accurate. So the error counts less where the diffusion is nearly gone.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.estimators.bound import Bound
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import vanishing_cells
from fvfenicsx.parallel import global_any, global_max, global_range

# Below this share of its wet value, the diffusion weighs a cell's error in proportion. A smaller
# share follows the square root further, with many more cells along the toe.
_NEARLY_DRY = 0.25
_REASON = "the diffusion vanishes, and the error counts less where it nearly does"


def discount_dry_zones(found: Bound, equation: Equation, u: fem.Function) -> Bound:
    """The bound for a solution `u` of an equation, unchanged unless its diffusion vanishes."""
    grid = equation.domain.grid
    if not equation.nonlinear or not global_any(grid.comm, vanishing_cells(equation.at(u))):
        return found
    size = ufl.tr(equation.diffusion) if equation.diffusion.ufl_shape else equation.diffusion
    ends = global_range(grid.comm, u.x.array)
    with np.errstate(all="ignore"):
        actual, *extreme = (
            cell_means(grid, ufl.replace(size, {equation.unknown: value}))
            for value in (u, *(grid.cell_function(np.full(grid.count, end)) for end in ends))
        )
    limit = _NEARLY_DRY * np.fmin(np.fmax(*extreme), global_max(grid.comm, actual))
    weights = np.divide(actual, limit, out=np.ones(grid.count), where=actual < limit)
    return replace(
        found,
        indicators=weights * found.indicators,
        parts={name: weights * part for name, part in found.parts.items()},
        verdict=replace(found.verdict, reasons=[*found.verdict.reasons, _REASON]),
    )
