"""What a relative tolerance on a goal refers to, whatever the datum of the solution is."""

import numpy as np

from fvfenicsx.estimators.goals.moments import Spaces
from fvfenicsx.expressions.sampling import cell_means, on_boundary
from fvfenicsx.expressions.structure import is_zero
from fvfenicsx.model.conditions import Robin
from fvfenicsx.parallel import global_range, global_sum
from fvfenicsx.schemes.solution import Solution

# No value counts as nearer to a level than this share of the level's height above the lowest. Less
# would follow a concentration closer to saturation, at a cost that few ask for.
_NEAREST = 0.1


def departure(solution: Solution, spaces: Spaces, slopes: np.ndarray, offset: float) -> float:
    """`|J'(u)(u - k)|` for the nearest level k of the data: a drawdown, or a rise in temperature.

    Args:
        solution: One in the `coarse` space.
        slopes: The goal's derivative by the value at each node.
        offset: What thin wells add to the goal.
    """
    grid, owned = spaces.grid, spaces.coarse.halo.owned
    u, slopes = solution.u.x.array[:owned], slopes[:owned]
    low, high = global_range(grid.comm, u)

    def distance(level: float) -> float:
        return abs(global_sum(grid.comm, slopes * (u - level)) + offset)

    if not (levels := _levels(solution, spaces.at_vertices(solution.u).x.array)):
        return max(distance(low), distance(high))
    least = _NEAREST * abs(global_sum(grid.comm, slopes))
    return min(max(distance(k), least * min(k - min(levels), high - low)) for k in levels)


def _levels(solution: Solution, at_vertices: np.ndarray) -> list[float]:
    """The extremes of the Dirichlet data, of each ambient value, and of `f / c`."""
    equation, grid = solution.equation, solution.problem.domain.grid
    middle = np.full((1, grid.dim), 1 / grid.dim)
    groups = [at_vertices[equation.forest.roots]]
    for side in equation.sides:
        if side.kind is Robin:
            h, ambient = (on_boundary(grid, data, middle, side.facets) for data in side.data)
            groups.append(ambient[h > 0])
    if not is_zero(equation.loss):
        supply, loss = cell_means(grid, equation.supply), cell_means(grid, equation.loss)
        groups.append(supply[loss > 0] / loss[loss > 0])
    return [k for group in groups for k in global_range(grid.comm, group) if np.isfinite(k)]
