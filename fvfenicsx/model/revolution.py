"""An axisymmetric equation, as a plane one whose terms are multiplied by `2 pi r`."""

from dataclasses import replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.axis import ROUND_OFF, circumference, on_axis
from fvfenicsx.model.conditions import Dirichlet, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any

_BESIDE = 1e-7  # a flux on the axis is read at this share of the largest radius


def check_section(grid: Grid) -> None:
    """Refuse a mesh that is no half section through a body of revolution."""
    if grid.dim != 2:
        raise InputError("an axisymmetric problem needs a mesh in 2D, of the radius and the height")
    beyond = grid.x[:, 0] < -ROUND_OFF * grid.bounds[1, 0]
    if where := name_cells(grid, beyond[grid.cells].any(axis=1)):
        raise InputError(
            f"x[0] is the radius of an axisymmetric problem, but is negative in {where}"
        )


def revolved(equation: Equation) -> Equation:
    """That of the whole body. The velocity of a computed flow has its weight already."""
    grid = equation.domain.grid
    if equation.dual:
        raise InputError("diffusion OnDualCells cannot be axisymmetric")
    weight = circumference(grid)
    names = ["diffusion", "reaction", "source", "storage"]
    names += ["velocity"] * (equation.expansion is None) + ["content"] * (
        equation.content is not None
    )
    leaks = tuple(
        replace(leak, transfer=weight * leak.transfer, supply=weight * leak.supply)
        for leak in equation.leaks
    )
    changes = {name: weight * getattr(equation, name) for name in names}
    sides = _sides(equation.sides, grid, weight)
    return replace(equation, sides=sides, leaks=leaks, axisymmetric=True, **changes)


def _sides(sides: tuple[Side, ...], grid: Grid, weight: Expr) -> tuple[Side, ...]:
    """The axis is no boundary, so a Dirichlet condition on the whole of that leaves it out."""
    axis, result = on_axis(grid)[grid.boundary.nodes].all(axis=1), []
    for side in sides:
        if side.kind is not Dirichlet:
            result.append(
                replace(side, data=(weight * side.data[0], *side.data[1:])) if side.data else side
            )
        elif not global_any(grid.comm, side.facets & axis):
            result.append(side)
        elif global_any(grid.comm, ~side.facets & ~grid.boundary.inner):
            raise InputError(
                f"{side.line} holds on the axis, but a line cannot be held at a value; use a Well "
                "with a head, or start the mesh at the well's radius"
            )
        else:
            result += [replace(side, facets=side.facets & ~axis), Side(None, axis)]
    return tuple(result)


def unweighted(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to read a weighted flux for (n, 2) points, and the (n, 1) weights to divide it by."""
    moved, least = points.copy(), _BESIDE * grid.bounds[1, 0]
    moved[np.abs(points[:, 0]) < least, 0] = least
    return moved, 2 * np.pi * moved[:, :1]
