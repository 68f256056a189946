"""Refining a problem whose diffusion is constant on square dual cells, by splitting those."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from fvfenicsx.adaptivity import limits
from fvfenicsx.adaptivity.marking import Errors, Marking, Maximum
from fvfenicsx.adaptivity.predictive import Predictive
from fvfenicsx.adaptivity.stopping import NOTHING_MARKED, SMALLEST_CELLS, Stop, too_many
from fvfenicsx.dual.squares import Squares
from fvfenicsx.errors import InputError
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.model.dual_cells import SquareCells, corner_values
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.parallel import all_rows, global_max, together

_PAPER = Maximum(0.25)  # section 8 of Vohralik (2008)


def _cells_of(equation: Equation) -> SquareCells:
    if equation.squares is not None:
        return equation.squares
    grid = equation.domain.grid
    steady = equation.dual == "voronoi" and not timed_constants([equation.diffusion])
    if not steady or (layout := Squares.of(grid)) is None:
        raise InputError(
            "diffusion OnDualCells cannot follow a refinement here, since finer dual cells do not "
            'nest in these. They do for steady values with dual="voronoi" on a uniform 2D grid, '
            "such as box() makes; otherwise make the problem anew on each mesh"
        )
    values = grid.nodes.largest(grid.cells, corner_values(equation))[: grid.nodes.owned]
    numbers = grid.nodes.global_indices()[grid.cells]
    return SquareCells(equation, layout, all_rows(grid.comm, values), numbers)


def _split(cells: SquareCells, chosen: np.ndarray) -> Equation:
    layout = cells.layout.split(chosen)
    domain, nesting, numbers, centres = layout.meshed(cells.first.domain)
    grid, diffusion = domain.grid, fem.Function(domain.grid.space)
    diffusion.x.array[:] = grid.nodes.largest(grid.cells, cells.values[layout.roots[numbers]])
    moved = replace(cells.first, dual=None).moved(domain, nesting)
    squares = replace(cells, layout=layout, numbers=numbers, centres=centres)
    return replace(moved, diffusion=diffusion, dual="voronoi", squares=squares)


def _numbers(equation: Equation, cells: SquareCells) -> np.ndarray:
    """The square of each owned node."""
    grid = equation.domain.grid
    return grid.nodes.largest(grid.cells, cells.numbers)[: grid.nodes.owned].astype(int)


def split_at(equation: Equation, nodes: np.ndarray) -> Equation:
    """The equation with the squares of some of this rank's nodes split into nine."""
    grid, cells = equation.domain.grid, _cells_of(equation)
    wanted = grid.nodes.flag(nodes)[: grid.nodes.owned]
    chosen = np.sort(all_rows(grid.comm, _numbers(equation, cells)[wanted]))
    return _split(cells, chosen[cells.layout.splittable[chosen]])


def split_marked(
    equation: Equation, estimate: Estimate, marking: Marking, tol: float | None, max_dofs: int
) -> Equation | Stop:
    """Mark squares by their estimates; the default marking gives way to the paper's."""
    grid, cells = equation.domain.grid, _cells_of(equation)
    owned, numbers = slice(grid.nodes.owned), _numbers(equation, cells)
    if estimate.on_dual_cells is not None:
        sizes = estimate.on_dual_cells.x.array[owned]
    else:
        sizes = np.sqrt(grid.nodes.assemble(grid.cells, grid.read(estimate.indicators) ** 2 / 3))[
            owned
        ]
    frozen = grid.nodes.flag(grid.cells[limits.headroom(grid, estimate.singular) < np.log2(3)])
    frozen = frozen[owned] | ~cells.layout.splittable[numbers]
    if global_max(grid.comm, sizes[frozen]) > global_max(grid.comm, sizes[~frozen]):
        return SMALLEST_CELLS
    errors = Errors(grid.comm, 2, np.where(frozen, 0, sizes), tol)
    with together(grid.comm):
        marked = (_PAPER if isinstance(marking, Predictive) else marking).bisections(errors) > 0
    chosen, sizes = (all_rows(grid.comm, rows[marked & ~frozen]) for rows in (numbers, sizes))
    if not len(chosen):
        return NOTHING_MARKED
    room = int(max_dofs - grid.nodes.total) // 8
    if room < min(len(chosen), 1 + grid.nodes.total // 160):  # less is not worth a level
        return too_many(max_dofs)
    return _split(cells, np.sort(chosen[np.lexsort([chosen, -sizes])[:room]]))
