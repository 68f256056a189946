"""Whether the velocity's normal part and the Dirichlet data are continuous, as the proofs need."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_max
from fvfenicsx.ranges.interfaces import OneSide, jumps_between
from fvfenicsx.ranges.jumps import Jumps, jumps_within, scattered
from fvfenicsx.ranges.limits import moved_inward, poles, steps
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of, facets_of

# A jump below this share of the data's range is taken for round-off in the user's own numbers.
NEGLIGIBLE = 1e-8


def normal_jumps(equation: Equation) -> np.ndarray:
    """A mask of the cells in or beside which `b` is not in H(div). This is collective.

    A velocity that is not interpreted gives none: it has no ranges, and so no guarantee.
    """
    grid, b = equation.domain.grid, equation.velocity
    conforming = isinstance(b, fem.Function) and b.ufl_element().sobolev_space == ufl.HDiv
    if equation.expansion is not None or not equation.convective or conforming:
        return np.zeros(grid.count, bool)
    try:
        program = Program(grid, [b])
    except NotImplementedError:
        return np.zeros(grid.count, bool)
    if not steps(program) and not poles(program) and _has_continuous_terms(b):
        return np.zeros(grid.count, bool)
    within = jumps_within(program, cells_of(grid))
    facets, halo = grid.entities(grid.dim - 1)
    between = jumps_between(halo, [_normal_velocities(grid, program)])[facets].max(axis=1)
    speeds = np.abs(on_cells(grid, b, scattered(grid.dim, 1)))
    speed = global_max(grid.comm, speeds[np.isfinite(speeds)])
    return (np.maximum(within.sizes, between) > NEGLIGIBLE * speed) | within.unresolved


def _has_continuous_terms(field: Expr) -> bool:
    cellwise = ufl.classes.Grad, ufl.classes.GeometricCellQuantity
    lowered = expand_derivatives(field)
    terminals = unique_pre_traversal(lowered)
    if any(isinstance(t, cellwise) and not isinstance(t, ufl.SpatialCoordinate) for t in terminals):
        return False
    return all(f.ufl_element().sobolev_space == ufl.H1 for f in extract_coefficients(lowered))


def _normal_velocities(grid: Grid, program: Program) -> OneSide:
    """On each inner facet from each of its cells, toward the cell of the higher number."""
    cells, sides = np.nonzero(grid.neighbours >= 0)
    facets, normals = facets_of(grid, cells, sides), grid.gradients[cells, sides]
    signs = np.sign(grid.first_cell + cells - grid.neighbours[cells, sides])
    normals *= (signs / np.linalg.norm(normals, axis=1))[:, None]
    inner = replace(moved_inward(facets, simplex.centre(grid.dim)), sides=None)
    return OneSide(program, facets, inner, grid.entities(grid.dim - 1)[0][cells, sides], normals)


def dirichlet_jumps(grid: Grid, data: list[tuple[Expr, np.ndarray]]) -> Jumps:
    """For each row of `grid.boundary`, the jumps inside it and in 3D along its edges. Collective.

    Args:
        data: Expressions that are interpreted, each with its mask of rows.
    """
    sizes, unresolved = np.zeros(len(grid.boundary.cells)), np.zeros(len(grid.boundary.cells), bool)
    sides = []
    for g, rows in data:
        program, facets = Program(grid, [g]), boundary_of(grid, rows)
        within = jumps_within(program, facets)
        sizes[rows], unresolved[rows] = within.sizes, within.unresolved
        if grid.dim == 3:
            entities = grid.boundary_edges[rows].ravel()
            sides.append(OneSide(program, *edges_of(facets), entities, np.ones((len(entities), 1))))
    if sides:
        between = jumps_between(grid.entities(1)[1], sides)
        sizes = np.maximum(sizes, between[grid.boundary_edges].max(axis=1))
    return Jumps(sizes, unresolved)


def edges_of(facets: Simplices) -> tuple[Simplices, Simplices]:
    """The three edges of each triangle in turn; and the same, moved just into their triangles."""
    assert facets.frames is not None
    assert facets.sides is not None
    grid, cells = facets.grid, np.repeat(facets.cells, 3)
    frames = facets.frames[:, simplex.edges(2)].reshape(-1, 2, 4)
    ends = frames @ grid.x[grid.cells[cells]]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    edges = Simplices(grid, cells, lengths, frames, np.repeat(facets.sides, 3))
    centres = np.repeat(facets.frames.mean(axis=1, keepdims=True), 3, axis=0)
    return edges, moved_inward(edges, centres)
