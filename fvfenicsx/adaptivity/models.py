"""Switching cells from a simplified model to the full one."""

import numpy as np

from fvfenicsx.adaptivity.marking import Bulk, Errors
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.mesh.parallel import global_sum
from fvfenicsx.model.equation import Equation


def switch_model(
    equation: Equation, estimate: Estimate, tolerance: float | None
) -> tuple[Equation, float, float]:
    """Switch the fewest cells that bring the modelling error in line with the mesh's error.

    It may keep a third of the tolerance or, while the mesh's error is larger, a third of that.

    Returns:
        The new equation, or the same one; the modelling error; and what should remain of it.
    """
    grid = equation.domain.grid
    if equation.switch is None or "modelling" not in estimate.local_parts:
        return equation, 0.0, 0.0
    amounts = np.abs(grid.read(estimate.local_parts["modelling"])[:, 0])
    modelling = global_sum(grid.comm, amounts)
    allowed = max(tolerance or 0, estimate.total - modelling) / 3
    if modelling <= allowed:
        return equation, modelling, modelling
    chosen = (
        Bulk(1 - 0.8 * allowed / modelling).bisections(
            Errors(grid.comm, grid.dim, np.sqrt(amounts))
        )
        > 0
    )
    full = chosen | (grid.read(equation.switch)[:, 0] > 0.5)
    return equation.switched(full), modelling, global_sum(grid.comm, amounts[~chosen])
