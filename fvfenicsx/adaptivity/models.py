"""Switching cells from a simplified model to the full one."""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.marking import Bulk, Errors
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_sum

# The modelling error's share of the tolerance. More keeps more of the simple model, on a finer
# mesh.
_SHARE = 1 / 3
# Switching aims this far below that share, since it changes the error of the other cells too.
_AIM = 0.8
# The share of the modelling error that is switched when the full model belies its estimate. More
# saves levels, and keeps less of the simple model.
_FORCED_SHARE = 0.9


@dataclass(frozen=True)
class ModelSwitch:
    """The next level's model, and what is left for the mesh to do.

    Attributes:
        mesh_error: The estimate, less its modelling part.
        mesh_tolerance: The tolerance, less the modelling error that should remain.
        enough: Whether the new model should meet the tolerance on the same mesh.
    """

    equation: Equation
    mesh_error: float
    mesh_tolerance: float | None
    enough: bool = False


def switch_model(equation: Equation, estimate: Estimate, tolerance: float | None) -> ModelSwitch:
    """Switch the fewest cells that bring the modelling error in line with the mesh's error.

    It may keep a third of the tolerance or, while the mesh's error is larger, a third of that.
    """
    grid = equation.domain.grid
    if equation.switch is None or "modelling" not in estimate.local_parts:
        return ModelSwitch(equation, estimate.total, tolerance)
    amounts = np.abs(grid.read(estimate.local_parts["modelling"])[:, 0])
    modelling = global_sum(grid.comm, amounts)
    mesh_error = estimate.total - modelling
    allowed = _SHARE * max(tolerance or 0, mesh_error)
    if switching := modelling > allowed:
        errors = Errors(grid.comm, grid.dim, np.sqrt(amounts))
        chosen = Bulk(1 - _AIM * allowed / modelling).bisections(errors) > 0
        equation = equation.switched(chosen | (grid.read(equation.switch)[:, 0] > 0.5))
        modelling = global_sum(grid.comm, amounts[~chosen])
    if tolerance is None:
        return ModelSwitch(equation, mesh_error, None)
    left = max(tolerance - modelling, tolerance / 2)
    return ModelSwitch(equation, mesh_error, left, switching and mesh_error <= left)


def switch_more(equation: Equation, estimate: Estimate) -> Equation | None:
    """Switch the cells with most of the modelling error, however small its estimate is.

    If the estimate points to none, all are switched. `None` if all have the full model already.
    """
    grid = equation.domain.grid
    simple = grid.read(equation.switch)[:, 0] < 0.5
    if not global_any(grid.comm, simple):
        return None
    chosen = np.zeros(grid.count, bool)
    if "modelling" in estimate.local_parts:
        amounts = np.abs(grid.read(estimate.local_parts["modelling"])[:, 0]) * simple
        chosen = Bulk(_FORCED_SHARE).bisections(Errors(grid.comm, grid.dim, np.sqrt(amounts))) > 0
    return equation.switched(chosen | ~simple if global_any(grid.comm, chosen) else simple | True)
