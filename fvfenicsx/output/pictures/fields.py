"""A solution, its flux or a coefficient, on pieces that are small enough to draw it linearly."""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem

from fvfenicsx.expressions.sampling import BLOCK, Sampler, at_own_points, on_cells
from fvfenicsx.expressions.structure import Expr, degree_of, is_cellwise
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.axis import mean_circumference
from fvfenicsx.output.drawing.frame import PIXELS, Frame
from fvfenicsx.output.pictures.view import Pieces
from fvfenicsx.parallel import Halo, global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.higher.data import projected
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.wells.detail import in_bore

# Polynomials are drawn on smaller triangles: this many to a degree along each edge, unless the
# picture would then have more than the most. Finer ones are smaller than its pixels.
_SPLITS_PER_DEGREE, _MOST_PIECES = 3, 400_000
_FIRST_SIZE = 1 / 70  # of the frame: a coefficient's pieces, which are divided where it bends
_BENT = 1e-3  # of its value
_CONE = 0.14  # a piece's size over its distance from a well; the error is 1/400 of Q / (2 pi T)
_TIP = 0.01  # of the frame: what is nearer to a thin well does not set the colour range
_INSIDE = 1e-6  # data is read this far inside a piece, since it may jump on the edges


def for_degree(pieces: Pieces, degree: int) -> Pieces:
    """Small enough for polynomials."""
    if degree <= 1:
        return pieces
    room = np.sqrt(_MOST_PIECES / global_sum(pieces.grid.comm, len(pieces.cells)))
    return pieces.split(int(np.clip(room, 1, _SPLITS_PER_DEGREE * degree)))


def _divided(pieces: Pieces, coarse: Callable[[Pieces], np.ndarray]) -> Pieces:
    """Quarter those that are too coarse, until none is or there would be too many."""
    comm, done = pieces.grid.comm, []
    total = global_sum(comm, len(pieces.cells))
    while (
        0 < (count := global_sum(comm, chosen := coarse(pieces))) <= (2 * _MOST_PIECES - total) / 3
    ):
        done.append((pieces.cells[~chosen], pieces.weights[~chosen]))
        pieces = Pieces(pieces.grid, pieces.cells[chosen], pieces.weights[chosen]).split(2)
        total += 3 * count
    done.append((pieces.cells, pieces.weights))
    return Pieces(pieces.grid, *map(np.concatenate, zip(*done)))


def _diameters(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points - np.roll(points, 1, axis=1), axis=2).max(axis=1)


def polynomial_values(table: np.ndarray, degree: int, pieces: Pieces) -> np.ndarray:
    """(piece, corner, ...) From (cell, dof, ...) values in `simplex.lagrange`."""
    found = np.empty((*pieces.weights.shape[:2], *table.shape[2:]))
    for start in range(0, len(found), BLOCK):
        rows = slice(start, start + BLOCK)
        basis = simplex.basis(degree, pieces.weights[rows])
        found[rows] = np.einsum("kan,kn...->ka...", basis, table[pieces.cells[rows]])
    return found


def _table(grid: Grid, u: fem.Function) -> np.ndarray:
    if (degree := degree_of(u)) <= 2:
        return grid.read(u)
    return on_cells(grid, u, lagrange.nodes(grid.dim, degree))


def _averaged(grid: Grid, table: np.ndarray) -> np.ndarray:
    """Quadratics that jump, made continuous by their means at the nodes."""
    dofmap = grid.lagrange_space(2).dofmap
    halo, dofs = Halo(grid.comm, dofmap.index_map), dofmap.list[: grid.count]
    return halo.assemble(dofs, table)[dofs] / halo.assemble(dofs, 1.0)[dofs]


def solution_values(
    solution: Solution, pieces: Pieces, frame: Frame
) -> tuple[Pieces, np.ndarray, np.ndarray | None]:
    """Smaller pieces, and what `Solution.at` gives at their corners.

    Returns:
        For a cell scheme, also continuous values, for contours without gaps.
    """
    grid, u, degree = pieces.grid, solution.u, degree_of(solution.u)
    pieces, detail = for_degree(pieces, degree), solution.well_detail()
    if detail is not None:
        u = detail.regular(u, rates := solution.equation.section_rates)
        pieces = _divided(pieces, partial(_coarse_at_wells, list(detail.known.values()), frame))
    tables = [_table(grid, u)]
    if isinstance(solution, CellSolution):
        tables.append(_averaged(grid, tables[0]))
    values = np.array([polynomial_values(table, degree, pieces) for table in tables])
    if detail is not None:
        points = pieces.points
        values += detail.potential(rates, points)
        for k, screen in enumerate(detail.screens):
            if screen.thin:
                inside = in_bore(screen, points.reshape(-1, grid.dim)).reshape(-1, 3)
                values[:, inside] = detail.head(k, u, rates) + detail.hydrostatic(k, points[inside])
    return pieces, values[0], values[1] if len(values) > 1 else None


def off_the_tips(solution: Solution, pieces: Pieces, frame: Frame) -> np.ndarray:
    """A (piece, corner) mask. A cone's tip is too small to be seen, but would take most colours."""
    points, away = pieces.points, np.ones(pieces.weights.shape[:2], bool)
    tip, detail = _TIP * np.ptp(frame.limits, axis=1).max(), solution.well_detail()
    for known in detail.known.values() if detail else ():
        if known.psi.radius < tip:
            away &= np.linalg.norm(known.patch.screen.bore.place(points)[0], axis=2) > tip
    return away


def _coarse_at_wells(wells: list, frame: Frame, pieces: Pieces) -> np.ndarray:
    points, coarse = pieces.points, np.zeros(len(pieces.cells), bool)
    pixel = np.ptp(frame.limits, axis=1).max() / PIXELS
    for known in wells:
        across, along = known.patch.screen.bore.place(points)
        sizes, distances = _diameters(across), np.linalg.norm(across.mean(axis=1), axis=1)
        near = distances - sizes < known.psi.reach
        if len(zones := known.ramps.zones):
            near &= (along.max(axis=1) > zones.min()) & (along.min(axis=1) < zones.max())
        coarse |= near & (
            sizes > np.maximum(_CONE * np.maximum(distances, known.psi.radius), pixel)
        )
    return coarse


def flux_table(solution: Solution) -> tuple[np.ndarray, int]:
    """(cell, dof, d) The total flux as polynomials, and their degree."""
    grid = solution.problem.domain.grid
    degree = 1 if isinstance(solution, CellSolution) else degree_of(solution.u)
    if degree == 1:
        table = solution.linear_flux()[1]
        if solution.problem.equation.axisymmetric:
            table = table / mean_circumference(grid)[:, None, None]
        return table, 1
    points = lagrange.nodes(grid.dim, degree)
    points = points + _INSIDE * (simplex.centre(grid.dim) - points)
    if solution.problem.equation.axisymmetric:
        radii = grid.x[grid.cells, 0] @ points.T
        weighted = on_cells(grid, solution.equation.flux(solution.u), points)
        return weighted / (2 * np.pi * radii[..., None]), degree
    return on_cells(grid, projected(solution.equation, degree).flux(solution.u), points), degree


def expression_values(
    expression: Expr, scalar: Callable[[np.ndarray], np.ndarray], pieces: Pieces, frame: Frame
) -> tuple[Pieces, np.ndarray]:
    """Smaller pieces, and at their corners a `scalar` of the (n, *shape) values."""
    grid = pieces.grid
    if is_cellwise(expression):
        values = Sampler(grid, {"": expression}, simplex.centre(grid.dim))(pieces.cells)[""]
        return pieces, scalar(values[:, 0])

    def read(pieces: Pieces, shares: np.ndarray) -> np.ndarray:
        points = (shares + _INSIDE * (1 / 3 - shares)) @ pieces.weights
        points = (points + _INSIDE**1.5 * (1 / (grid.dim + 1) - points)).reshape(-1, grid.dim + 1)
        values = at_own_points(grid, expression, np.repeat(pieces.cells, len(shares)), points)
        return scalar(values).reshape(-1, len(shares))

    def coarse(pieces: Pieces) -> np.ndarray:
        values = read(pieces, np.vstack([np.eye(3), simplex.centre(2)]))
        bent = np.abs(values[:, 3] - values[:, :3].mean(axis=1)) > _BENT * np.abs(values).max(
            axis=1
        )
        return bent & (_diameters(frame.place(pieces.points)) > 2 / PIXELS)

    with np.errstate(all="ignore"):
        pieces = _divided(pieces, lambda p: _diameters(frame.place(p.points)) > _FIRST_SIZE)
        pieces = _divided(pieces, coarse)
        return pieces, read(pieces, np.eye(3))
