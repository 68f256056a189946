"""The equation that a nodal scheme discretizes where the mesh does not resolve the data.

In such a cell the diffusion is its mean. Sources, reactions and boundary fluxes are lumped there:
vertex a takes `(integral of g l_a) r(u_a)` from a term `g(x) r(u)`, where `l_a` is its hat
function. That keeps the sign, the rate and the first moments of g.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from fvfenicsx.dual.cell import Cell
from fvfenicsx.expressions.structure import Expr, is_cellwise, is_zero
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.conditions import Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.geometry import by_side
from fvfenicsx.model.gravity import along_edges
from fvfenicsx.model.separation import Separation
from fvfenicsx.ranges.means import Unresolved, remembered, true_means, weighted_means
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import project

_VELOCITY_RULE = 6  # exact enough that constants solve the scheme; more would cost time


class LumpedSide(Side):
    """Facets whose data `(h, q)` adds the outflow `h u + q` at the vertices alone."""

    @property
    def transfer(self) -> Expr:
        return ufl.zero()

    def outflow(self, u: Expr, normal_velocity: Expr) -> Expr:
        """The part of the total flux that is not lumped."""
        return self.carried(normal_velocity) * u


@dataclass(frozen=True, eq=False)
class Averaged(Equation):
    """An equation whose data a plain rule integrates well.

    Attributes:
        lumps: If there are any, the source and the reaction that count at the vertices alone.
        normal: If the velocity is averaged, `b . n` on the boundary.
    """

    lumps: tuple[Expr, ...] = ()
    normal: Expr = None

    @property
    def normal_velocity(self) -> Expr:
        return super().normal_velocity if self.normal is None else self.normal

    @cached_property
    def _tags(self) -> list[tuple[int, np.ndarray]]:
        boundary = self.domain.grid.boundary
        return [(k, boundary.entities(side.facets).ravel()) for k, side in enumerate(self.sides)]

    def on_sides(self, measure: ufl.Measure) -> list[tuple[Side, ufl.Measure]]:
        """As for any equation, but the results of several calls may stand in one form."""
        return [(side, measure(k, subdomain_data=self._tags)) for k, side in enumerate(self.sides)]

    def mapped(self, change: Callable[[list[Expr]], list[Expr]], **others: Any) -> Equation:
        normal = None if self.normal is None else change([self.normal])[0]
        return super().mapped(change, lumps=tuple(change([*self.lumps])), normal=normal, **others)


def averaged(equation: Equation) -> Equation:
    """The equation itself if its data is resolved, and else an `Averaged` one. Collective."""
    changes = _diffusion(equation) | _velocity(equation) | _sources(equation) | _sides(equation)
    if (force := along_edges(equation)) is not None:
        changes["body_force"] = force
    if not changes:
        return equation
    result = Averaged(**{f.name: getattr(equation, f.name) for f in fields(Equation)} | changes)
    return result.placed_as(equation)


def _diffusion(equation: Equation) -> dict[str, Any]:
    mean = None if equation.dual else _with_cell_means(equation, equation.diffusion)
    return {} if mean is None else {"diffusion": mean}


def _velocity(equation: Equation) -> dict[str, Any]:
    """Its mean on every cell, and its hat-weighted means on every boundary facet.

    The net flow out of a dual cell is then the integral of `div(b) l_a`. It would not be beside
    a cell that kept its own values, and constants would no longer solve the scheme.
    """
    grid, b = equation.domain.grid, equation.velocity
    if (mean := _with_cell_means(equation, b)) is None:
        return {}
    if equation.unknown in ufl.algorithms.extract_coefficients(b):
        normal, expansion = equation.normal_velocity, equation.divergence
        return {"velocity": mean, "normal": normal, "expansion": expansion}
    rows, flow = np.arange(len(grid.boundary.cells)), equation.normal_velocity
    facets, cell = boundary_of(grid, rows), Cell(grid.mesh)
    means = weighted_means(facets, flow, remembered(facets, [flow]), 1)
    changes = {
        "velocity": grid.cell_function(true_means(grid, b, _VELOCITY_RULE)),
        "normal": by_side(grid, list(map(cell.lumped, _on_sides(grid, rows, means)))),
    }
    if equation.advective:
        values = project(cells_of(grid), equation.divergence, 1).at(np.eye(grid.dim + 1))
        changes["expansion"] = grid.discontinuous(values, 1)
    return changes


def _sources(equation: Equation) -> dict[str, Any]:
    grid, data = equation.domain.grid, [equation.source, equation.reaction]
    if all(map(is_cellwise, data)):
        return {}
    parts = Separation(data, equation.unknown, nodal=True)
    if not (found := remembered(cells_of(grid), parts.weights)).anywhere:
        return {}
    rough = _mask(grid, found)
    means = [grid.discontinuous(_on_cells(grid, found, values), 1) for values in found.means]
    source, reaction = (e if is_zero(e) else ufl.conditional(rough, 0.0, e) for e in data)
    lumps = (e if is_zero(e) else ufl.conditional(rough, e, 0.0) for e in parts.averaged(means))
    return {"source": source, "reaction": reaction, "lumps": tuple(lumps)}


def _sides(equation: Equation) -> dict[str, Any]:
    grid, sides = equation.domain.grid, list(equation.sides)
    for k, side in enumerate(equation.sides):
        if side not in equation.open_sides or all(map(is_cellwise, side.data)):
            continue
        data = [side.transfer, side.outflow(ufl.zero(), ufl.zero())]
        parts = Separation(data, equation.unknown, nodal=True)
        if (found := remembered(boundary_of(grid, side.facets), parts.weights)).anywhere:
            rows, rough = np.flatnonzero(side.facets)[found.rows], np.zeros_like(side.facets)
            rough[rows] = True
            means = [by_side(grid, _on_sides(grid, rows, values)) for values in found.means]
            sides[k] = replace(side, facets=side.facets & ~rough)
            sides.append(
                LumpedSide(side.kind, rough, tuple(parts.averaged(means)), side.water, side.line)
            )
    return {"sides": tuple(sides)} if len(sides) > len(equation.sides) else {}


def _with_cell_means(equation: Equation, field: Expr) -> Expr | None:
    """A coefficient with its mean in the cells where it is unresolved; `None` if there are none."""
    if is_cellwise(field):
        return None
    grid, parts = equation.domain.grid, Separation([field], equation.unknown, nodal=False)
    if not (found := remembered(cells_of(grid), parts.weights)).anywhere:
        return None
    means = [grid.cell_function(_on_cells(grid, found, m.mean(axis=1))) for m in found.means]
    return ufl.conditional(_mask(grid, found), parts.averaged(means)[0], field)


def _mask(grid: Grid, found: Unresolved) -> Expr:
    return ufl.gt(grid.cell_function(_on_cells(grid, found, np.ones(len(found.rows)))), 0.5)


def _on_cells(grid: Grid, found: Unresolved, values: np.ndarray) -> np.ndarray:
    table = np.zeros((grid.count, *values.shape[1:]))
    table[found.rows] = values
    return table


def _on_sides(grid: Grid, rows: np.ndarray, values: np.ndarray) -> list[Expr]:
    """For each side of a cell, the linear function with (boundary row, vertex) values."""
    outer, table = grid.boundary, np.zeros((*grid.cells.shape, grid.dim + 1))
    table[outer.cells[rows, None], outer.corners[rows], outer.sides[rows, None]] = values
    function = grid.discontinuous(table, 1, (grid.dim + 1,))
    return [function[side] for side in range(grid.dim + 1)]
