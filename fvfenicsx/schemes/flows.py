"""A solution's flow between regions, the wells of an outflow, and its flux at points."""

from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import lagrange
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.wells import Well
from fvfenicsx.parallel import global_any


def interface(domain: Domain, source: Selector, target: Selector) -> np.ndarray:
    """(cell, side) A mask of the facets of one region that another lies beyond."""
    grid, first, second = domain.grid, domain.region(source), domain.region(target)
    if global_any(grid.comm, first & second):
        raise InputError(f"the regions {source!r} and {target!r} of a flow share cells")
    facets = first[:, None] & beyond(grid, second)
    if not global_any(grid.comm, facets):
        raise InputError(
            f"the regions {source!r} and {target!r} share no facet, so nothing flows from one "
            "directly into the other"
        )
    return facets


def named_wells(equation: Equation, on: Any) -> tuple[list[int], list[Selector]]:
    """The numbers of the wells that an outflow names, and its other selector if it has one."""
    items = list(on) if isinstance(on, list | tuple | set) else [on]
    wells, numbers = [item for item in items if isinstance(item, Well)], set()
    given = [*equation.wells[: len(equation.densities)], *(s.well for s in equation.screens)]
    for well in wells:
        placed = [k for k, own in enumerate(given) if own.where == well.where]
        same = [k for k in placed if given[k] == well] or placed
        if len(same) != 1:
            count = "several wells" if same else "no well"
            raise InputError(f"an outflow names {well}, but the problem has {count} there")
        numbers.add(same[0])
    rest = [item for item in items if not isinstance(item, Well)]
    return sorted(numbers), [rest] * bool(rest) if wells else [on]


def beyond(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """(cell, side) Whether the cell beyond each facet is one of a mask."""
    return grid.across(1.0 * cells[:, None]) > 0


def field_at(grid: Grid, field: Expr, degree: int, points: np.ndarray) -> np.ndarray:
    """(point, d) A vector field, through its interpolant of a degree on each cell."""
    probe, nodes = Probe(grid, points), lagrange.nodes(grid.dim, degree)
    values = np.broadcast_to(on_cells(grid, field, nodes), (grid.count, len(nodes), grid.dim))
    return np.transpose([probe(grid.discontinuous(values[:, :, k], degree)) for k in grid.axes])
