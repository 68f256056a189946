"""The data of a problem as the schemes with one value for each cell take it."""

from dataclasses import dataclass

import numpy as np
import ufl

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import average, cell_means, on_boundary, on_cells, on_facets
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.gravity import least_flow, rises_to_facets
from fvfenicsx.model.storage import Storage
from fvfenicsx.model.values import mean_diffusion, undefined_data
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of, facets_of
from fvfenicsx.schemes.solvability import check_compatible, floating_node


@dataclass(frozen=True)
class CellData:
    """Integrals over cells and facets: (3.6) of Vohralik's paper on cell-centered schemes.

    Attributes:
        diffusion: (cell, d, d) Its mean.
        source, reaction: The integrals of f and of c; for `b . grad u`, of `c - div(b)`.
        flows: (cell, side) The outflow of b.
        values: For each boundary facet, the mean of the Dirichlet data.
        tilts: (facet, vertex) What its linear projection adds to that mean at `boundary.nodes`.
        transfers, given: On the other facets the diffusive outflow is `transfers * u + given`.
        floating: Whether the solution is fixed only up to a constant.
        force, rises: What `rises_to_facets` gives.
        floor: The least scale of a cell's flows.
    """

    diffusion: np.ndarray
    source: np.ndarray
    reaction: np.ndarray
    flows: np.ndarray
    values: np.ndarray
    tilts: np.ndarray
    transfers: np.ndarray
    given: np.ndarray
    floating: bool
    force: np.ndarray
    rises: np.ndarray
    floor: float


def cell_data(
    equation: Equation,
    name: str,
    points: np.ndarray | None = None,
    storing: np.ndarray | bool = False,
) -> CellData:
    """Integrate the data for the scheme of this name, and check that it has a solution.

    Args:
        points: (cell, d + 1) Where a solution takes the cell's value; by default that is its mean.
        storing: In a run, a mask of the cells with storage, which fixes the level.
    """
    grid, outer = equation.domain.grid, equation.domain.grid.boundary
    if equation.nonlinear or equation.dual:
        kind = "that depends on the solution" if equation.nonlinear else "on dual cells"
        raise InputError(f"{name} takes no coefficient {kind}; use VertexCentered()")
    diffusion = mean_diffusion(equation)
    fields = [_supply(equation, points), equation.loss]
    source, reaction = grid.volumes * _mended(
        [cell_means(grid, field, 6) for field in fields], cells_of(grid), fields
    )
    source = source + equation.well_sources()[0].sum(axis=1)
    flows = np.zeros(grid.cells.shape)
    if equation.convective:
        flows = _flows(equation)
        flows = _conserved(equation, flows)
        flows[np.abs(flows) <= 1e-13 * np.abs(flows).max(axis=1, keepdims=True)] = 0
    if equation.advective:
        reaction = reaction - flows.sum(axis=1)

    rule = simplex.rule(grid.dim - 1, 6, 2)
    values, transfers, given, carried = np.zeros((4, len(outer.cells)))
    tilts, leaving = np.zeros(outer.nodes.shape), grid.leaving(flows)
    moments = rule.weights[:, None] * (rule.points - 1 / grid.dim)
    for side in equation.sides:
        rows = side.facets
        if side not in equation.open_sides:
            samples = on_boundary(grid, side.data[0], rule.points, rows)
            values[rows] = samples @ rule.weights
            tilts[rows] = grid.dim * (grid.dim + 1) * (samples - values[rows][:, None]) @ moments
            found = remembered(boundary_of(grid, rows), [side.data[0]])
            rough, (means,) = np.flatnonzero(rows)[found.rows], found.means
            values[rough] = means.mean(axis=1)
            tilts[rough] = (grid.dim + 1) * (means - values[rough, None])
            continue
        normal = side.normal(equation.normal_velocity)
        fields = [side.transfer + side.carried(normal) - normal, side.outflow(ufl.zero(), normal)]
        plain = [on_boundary(grid, field, rule.points, rows) @ rule.weights for field in fields]
        transfers[rows], given[rows] = outer.areas[rows] * _mended(
            plain, boundary_of(grid, rows), fields
        )
        carried[rows] = transfers[rows] + leaving[rows]
    force, rises = rises_to_facets(equation)
    if any(
        global_any(grid.comm, ~np.isfinite(a))
        for a in (source, reaction, flows, values, given, force)
    ):
        raise undefined_data(equation)

    noise = 1e-11 * np.abs(flows).sum(axis=1)
    anchors = [
        grid.nodes.flag(
            grid.cells[
                storing | (np.abs(inside) > noise) | (grid.per_cell(np.abs(outside)) > noise)
            ]
        )
        for inside, outside in ((reaction + flows.sum(axis=1), transfers), (reaction, carried))
    ]
    floating = floating_node(equation, anchors) is not None
    if floating:
        net = global_sum(grid.comm, source) - global_sum(grid.comm, given)
        check_compatible(equation, ufl.zero(), net)
        source -= net * grid.volumes / global_sum(grid.comm, grid.volumes)
    boundary = values, tilts, transfers, given
    gravity = force, rises, least_flow(equation, diffusion)
    return CellData(diffusion, source, reaction, flows, *boundary, floating, *gravity)


def _supply(equation: Equation, points: np.ndarray | None) -> Expr:
    """The source, in which a last time step counts by its cell values, as u does in `c u`."""
    grid = equation.domain.grid

    def value(old: Expr) -> Expr:
        if points is None:
            return grid.cell_function(cell_means(grid, old))
        nodes = simplex.barycentric(simplex.lagrange(grid.dim, 2).points)
        values = on_cells(grid, old, nodes) * simplex.basis(2, points)
        return grid.cell_function(values.sum(axis=1))

    def is_post_processed(function: Expr) -> bool:
        return degree_of(function) == 2 and function.ufl_element().sobolev_space == ufl.L2

    return Storage(equation.supply, equation.loss, is_post_processed).source(value)


def _mended(means: list[np.ndarray], simplices: Simplices, fields: list[Expr]) -> np.ndarray:
    """(field, row) A plain rule's means, with the true ones where any field is unresolved."""
    table, found = np.array(means), remembered(simplices, fields)
    table[:, found.rows] = np.mean(found.means, axis=2)
    return table


def _flows(equation: Equation) -> np.ndarray:
    """(cell, side) The outflow of b, as that cell sees it."""
    grid, flow = equation.domain.grid, equation.normal_velocity
    flows = facet_integrals(equation, flow)
    if (found := remembered(cells_of(grid), [equation.velocity])).anywhere:
        cells, sides = np.repeat(found.rows, grid.dim + 1), np.arange(grid.dim + 1)
        sides = np.tile(sides, len(found.rows))
        facets = facets_of(grid, cells, sides)
        (means,) = _mended([flows[cells, sides] / facets.measures], facets, [flow])
        flows[cells, sides] = means * facets.measures
    return flows


def _conserved(equation: Equation, flows: np.ndarray) -> np.ndarray:
    """(cell, side) Outflows of b that are opposite for neighbours, unless water leaves there."""
    grid, agreed = equation.domain.grid, equation.domain.grid.agreed(flows)
    dry = np.zeros(len(equation.dirichlet), bool)
    for side in equation.open_sides:
        dry |= side.facets & isinstance(side.water, ufl.classes.Zero)
    return grid.passing(agreed, dry * grid.leaving(agreed))


def own_water(equation: Equation, flows: np.ndarray) -> np.ndarray:
    """For each row of `grid.boundary`, the part of its cell's outflow of b that leaves the domain.

    The rest enters the cell beyond. At a Dirichlet facet, all of it leaves.
    """
    grid = equation.domain.grid
    own, net = flows[grid.boundary.cells, grid.boundary.sides], grid.leaving(flows)
    along = np.maximum(np.sign(net) * own, 0)
    mean = grid.netted(along)
    shared = grid.boundary.inner & ~equation.dirichlet
    return np.where(shared, net * along / np.where(mean > 0, mean, 1), own)


def facet_integrals(equation: Equation, density: Expr) -> np.ndarray:
    """(cell, side) The integral over each facet, seen from that cell."""
    grid = equation.domain.grid
    rule = simplex.rule(grid.dim - 1, 4)
    return (
        average(on_facets(grid, density, rule.points), rule.weights).reshape(grid.cells.shape)
        * grid.areas
    )
