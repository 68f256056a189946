"""Data inside a cell, such as a peak, a thin barrier or a well, that an estimator may miss."""

import numpy as np

from fvfenicsx.adaptivity import limits
from fvfenicsx.estimators.equilibrated import DEFAULT_ESTIMATOR
from fvfenicsx.estimators.estimate import Estimate, summarize
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.schemes.solution import Solution


def unseen_error(solution: Solution, *, diffusion_only: bool) -> Estimate | None:
    """The energy bound on the cells whose data is unresolved; `None` if there are none.

    That bound encloses the data, where other estimators sample it.
    """
    grid = solution.problem.domain.grid
    rough = unresolved_cells(solution, diffusion_only)
    if not global_any(grid.comm, rough):
        return None
    bound = DEFAULT_ESTIMATOR.estimate(solution)
    sizes = grid.read(bound.indicators)[:, 0]
    rough &= np.isfinite(sizes) & (limits.headroom(grid, bound.singular) > 0)
    return summarize(grid, np.where(rough, sizes, 0), {}, [])


def unresolved_cells(solution: Solution, diffusion_only: bool) -> np.ndarray:
    """A mask of the cells inside which the data has a jump, a kink or a narrow peak."""
    equation, grid = solution.problem.equation, solution.problem.domain.grid
    if equation.nonlinear:  # a kink in u is no feature of the data
        equation = equation.at(grid.cell_function(cell_means(grid, solution.u)))
    rough = np.zeros(grid.count, bool)
    for name in ("diffusion",) if diffusion_only else equation.coefficients:
        rough[remembered(cells_of(grid), [getattr(equation, name)]).rows] = True
    if diffusion_only:
        return rough
    for side in equation.sides:
        facets = boundary_of(grid, side.facets)
        for data in side.data:
            rough[facets.cells[remembered(facets, [data]).rows]] = True
    for place in equation.footprints:
        rough[place.cells[place.spread > 0]] = True
    return rough
