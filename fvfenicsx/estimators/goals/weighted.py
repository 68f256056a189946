"""The dual-weighted residual estimate: (29) of Angermann's paper on errors of functionals."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import with_boundary
from fvfenicsx.dual.fields import conductances
from fvfenicsx.dual.higher import corner_densities
from fvfenicsx.estimators.goals.dual_problem import Dual, finer_method, junction_rows, weak_residual
from fvfenicsx.estimators.goals.moments import Moments, Spaces, gathered
from fvfenicsx.expressions.sampling import on_boundary, on_facets
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.forms import split, true_integral
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.recovery import recover
from fvfenicsx.schemes.centring import centred
from fvfenicsx.schemes.higher.data import boundary_values
from fvfenicsx.schemes.higher.solve import solve_higher
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.solve import DEFAULT_SCHEME
from fvfenicsx.schemes.vertex_centered import VertexCentered

# What a well may add to u inside its cell, over its rate per conductance: `ln(h / r) / pi` for a
# radius of 1e-4 cells. More refines further between a well and a goal beside it.
_WELL_RISE = 3
_FLUX_RULE = 3  # beyond the degree: exact for a fit's flux times a hat function, with linear data


@dataclass(frozen=True)
class Weighted:
    """Contributions to `J(u) - J(u_h)`, for each cell.

    Attributes:
        parts: Signed: "discretization", "modelling" and "nonconformity".
        spread: The first and the last without their signs, and `unresolved`, to refine by.
        unresolved: What steps and peaks inside the cell may add, which no polynomial follows.
    """

    parts: dict[str, np.ndarray]
    spread: np.ndarray
    unresolved: np.ndarray


@dataclass(frozen=True)
class _Discretization:
    """That part for each cell, with and without signs, and the sags of u and z that it used.

    Attributes:
        junction: What `_junction` gives.
    """

    signed: np.ndarray
    gross: np.ndarray
    u_sag: np.ndarray
    z_sag: np.ndarray
    junction: np.ndarray | None


def weigh(solution: Solution, dual: Dual, spaces: Spaces) -> Weighted:
    """Estimate the error of the goal."""
    equation, u, z, grid = solution.equation, solution.u, dual.z, spaces.grid
    diffusion, amounts = mean_diffusion(equation), equation.well_sources()[0]
    cells = np.flatnonzero(amounts.sum(axis=1))
    totals = amounts[cells].sum(axis=1)
    wells = spaces.point_moments(cells, amounts[cells] / totals[:, None], totals)
    residuals = (
        spaces.moments(weak_residual(equation, u, spaces.test)) + wells,
        dual_residual(solution, dual, spaces),
    )
    if dual.sag is None:
        found = _by_fits(solution, dual, spaces, residuals, diffusion)
    else:
        found = _by_next_degree(solution, dual, spaces, residuals[0], diffusion)

    parts = {"discretization": found.signed, "modelling": np.zeros(grid.count)}
    if (full := solution.problem.equation.full_model()) is not None:
        parts["modelling"] = _by_cell(full.at(u), u, z) - _by_cell(equation, u, z)
    parts["nonconformity"] = _nonconformity(solution, dual, spaces, residuals[0])
    if found.junction is not None:
        parts["nonconformity"] += found.junction
    unresolved = _barriers(equation, spaces.at_vertices(u), spaces.at_vertices(z))
    if equation.wells:
        near = np.abs(spaces.restricted(dual.sensitivity))[spaces.coarse.cells].sum(axis=1)
        rates = np.abs(amounts.sum(axis=1))
        unresolved += _WELL_RISE * rates * near / conductances(grid, diffusion).sum(axis=1)
    loads, weights = (residual.unresolved for residual in residuals)
    if np.any(loads) or np.any(weights):
        u_size, z_size = (
            np.abs(sag)[spaces.fine.cells].max(axis=1) for sag in (found.u_sag, found.z_sag)
        )
        # A load inside a cell also raises u there by about itself over the cell's conductance.
        own = loads / conductances(grid, diffusion).sum(axis=1)
        unresolved += loads * z_size + weights * (u_size + own)
    return Weighted(parts, found.gross + np.abs(parts["nonconformity"]) + unresolved, unresolved)


def _by_fits(
    solution: Solution,
    dual: Dual,
    spaces: Spaces,
    residuals: tuple[Moments, Moments],
    diffusion: np.ndarray,
) -> _Discretization:
    """At degree 1: each residual, weighted by a quadratic fit of the other solution."""
    equation, u, grid = solution.equation, solution.u, spaces.grid
    fits = recover(grid, [u.x.array, dual.z.x.array], np.einsum("kii->k", diffusion))
    walls, data_sag = _dirichlet_sags(equation, u)
    corners, edges = np.zeros(grid.cells.shape), grid.entities(1)[0]
    u_sag, z_sag, data_sag = (
        gathered(spaces.fine, np.hstack([corners, sag[edges]]))
        for sag in (np.where(walls, data_sag, fits[0]), np.where(walls, 0, fits[1]), data_sag)
    )
    primal, adjoint = residuals[0].values * z_sag, residuals[1].values * u_sag
    junction = None
    if (rows := junction_rows(solution, dual)) is not None:
        junction = _junction(solution, dual, spaces, rows, spaces.function(u.x.array, u_sag))
    if dual.quantity.point is not None or dual.quantity.obstacle or junction is not None:
        # z is singular there and no quadratic fits it. The two halves of (29) estimate the same
        # number, so the other one stands in.
        signed = adjoint
    else:
        # The Dirichlet data's own error acts through the flux of z, which its half does not see.
        if global_any(grid.comm, data_sag):
            primal += dual_residual(solution, dual, spaces, z_sag).values * data_sag
        signed = (primal + adjoint) / 2
    gross = spaces.to_cells((np.abs(primal) + np.abs(adjoint)) / 2)
    return _Discretization(spaces.to_cells(signed), gross, u_sag, z_sag, junction)


def _by_next_degree(
    solution: Solution, dual: Dual, spaces: Spaces, residual: Moments, diffusion: np.ndarray
) -> _Discretization:
    """Above degree 1: the residual, weighted by the dual solution of the next degree."""
    u, grid, fine, z_sag = solution.u, spaces.grid, spaces.fine, np.asarray(dual.sag)
    walls, data = boundary_values(solution.equation, fine)
    # A residual raises u by about itself over the conductance around it.
    around = fine.halo.assemble(fine.cells, conductances(grid, diffusion).mean(axis=1)[:, None])
    u_sag = residual.values / around
    u_sag[walls] = data - spaces.embedded(u.x.array)[walls]
    # The Dirichlet data's own error acts through the flux of z.
    through = np.where(walls, dual_residual(solution, dual, spaces, z_sag).values * u_sag, 0)
    terms, junction = [residual.values * z_sag, through], None
    if (rows := junction_rows(solution, dual)) is not None:
        guess = spaces.at_vertices(u)
        better = solve_higher(solution.problem, DEFAULT_SCHEME, finer_method(spaces), None, guess)
        junction = _junction(solution, dual, spaces, rows, better.u)
    local = np.array([spaces.to_cells(term) for term in terms])
    return _Discretization(local.sum(axis=0), np.abs(local).sum(axis=0), u_sag, z_sag, junction)


def _junction(
    solution: Solution, dual: Dual, spaces: Spaces, rows: np.ndarray, fitted: fem.Function
) -> np.ndarray:
    """Each cell's error in dividing a flux between an outflow's Dirichlet part and the next one.

    A continuous z cannot be the part's indicator function X there. So the outflow is the weak
    residual at z plus `<flux . n, X - z>`, which the scheme takes at the vertices. Here the flux
    is that of a better solution, and z is linear on the `rows`.
    """
    grid, outer, walls = spaces.grid, spaces.grid.boundary, dual.quantity.walls
    rule = simplex.rule(grid.dim - 1, spaces.degree + _FLUX_RULE)
    flux = solution.problem.equation.at(fitted).flux(fitted)
    densities = on_boundary(grid, ufl.dot(flux, ufl.FacetNormal(grid.mesh)), rule.points, rows)
    moments = outer.areas[rows, None] * (densities * rule.weights) @ rule.points
    missed = walls[rows, None] - spaces.at_vertices(dual.z).x.array[outer.nodes[rows]]
    amounts, lumped = np.zeros((2, len(rows)))
    amounts[rows] = (missed * moments).sum(axis=1)
    lumped[rows] = (missed * solution.balance.boundary[rows]).sum(axis=1)
    # `_nonconformity` has spread the scheme's term evenly; here it goes back to its cells.
    evenly = grid.volumes / global_sum(grid.comm, grid.volumes)
    return grid.per_cell(amounts - lumped) + global_sum(grid.comm, lumped) * evenly


def _barriers(equation: Equation, u: fem.Function, z: fem.Function) -> np.ndarray:
    """Each cell's change of `a(u, z)` if unresolved diffusion acts by its harmonic mean.

    The scheme takes the arithmetic one, which a thin barrier hardly changes.
    """
    grid, A = equation.domain.grid, equation.diffusion
    changes = np.zeros(grid.count)
    if not remembered(cells_of(grid), [A]).anywhere:
        return changes
    size = sum(A[i, i] for i in grid.axes) / grid.dim if A.ufl_shape else A
    found = remembered(cells_of(grid), [size, 1 / size])
    cells, (mean, resistance) = found.rows, (means.mean(axis=1) for means in found.means)
    u_slope, z_slope = (
        np.linalg.norm(
            np.einsum("ka,kad->kd", f.x.array[grid.cells[cells]], grid.gradients[cells]), axis=1
        )
        for f in (u, z)
    )
    changes[cells] = np.abs(mean - 1 / resistance) * u_slope * z_slope * grid.volumes[cells]
    return changes


def dual_residual(
    solution: Solution, dual: Dual, spaces: Spaces, sag: np.ndarray | float = 0.0
) -> Moments:
    """`J'(u_h; w) - a'(u_h; w, z)`, where z may have a `sag` at each fine node."""
    z = spaces.function(dual.z.x.array, sag)
    form = ufl.derivative(weak_residual(solution.equation, solution.u, z), solution.u, spaces.test)
    return dual.sensitivity - spaces.moments(-form)


def _by_cell(equation: Equation, u: Expr, z: Expr) -> np.ndarray:
    """Each cell's part of the weak residual at z."""
    grid = equation.domain.grid
    cells = grid.cell_function(np.zeros(grid.count))
    test = ufl.TestFunction(cells.function_space)
    forms, terms = split(grid, weak_residual(equation, u, z))
    for form in forms:
        tested = [part.reconstruct(part.integrand() * test) for part in form.integrals()]
        fem.assemble_vector(cells.x.array, compile_form(ufl.Form(tested)))
    rough = (np.bincount(term.simplices.cells, term.amounts(), grid.count) for term in terms)
    return sum(rough, grid.read(cells)[:, 0])


def _nonconformity(solution: Solution, dual: Dual, spaces: Spaces, residual: Moments) -> np.ndarray:
    """What the weak residual at z exceeds the scheme's by, cell by cell: (30) and (31).

    The balance of the dual cells tests with the P1 interpolant of z. The rest of z is one of the
    scheme's own test functions.
    """
    level = centred(solution) if spaces.degree == 1 else solution
    goal, z, grid = dual.quantity, spaces.at_vertices(dual.z), spaces.grid
    equation, balance = level.equation, level.balance
    own = with_boundary(
        grid, balance.full_surplus(), balance.boundary * equation.dirichlet[:, None]
    )
    weights = z.x.array[grid.cells]
    wells = (equation.well_sources()[0] * weights).sum(axis=1)
    weak = _by_cell(equation, level.u, z)
    local = weak + wells - (own * weights).sum(axis=1)
    if spaces.degree == 1:
        whole = wells + (weak if level is solution else _by_cell(solution.equation, solution.u, z))
    else:
        values = spaces.embedded(dual.z.x.array)
        local += spaces.to_cells(residual.values * (values - spaces.fine.interpolated(z.x.array)))
        whole = spaces.to_cells(residual.values * values)
        if isinstance(solution.scheme, VertexCentered):
            local -= _exchanged(solution, spaces, z)
    # The scheme's outflow has a quadrature of its own, and a solver may have stopped early.
    known = goal.value
    if goal.point is None and goal.head is None:
        known = true_integral(grid, goal.form) + goal.known(solution.equation)
    rest = known - goal.value + global_sum(grid.comm, whole - local)
    return local + rest * grid.volumes / global_sum(grid.comm, grid.volumes)


def _exchanged(solution: Solution, spaces: Spaces, z: fem.Function) -> np.ndarray:
    """Each cell's `<mean flux . n, z less its values on the dual cells>` on inner facets, for P1 z.

    These terms cancel between neighbours. They are of first order, and would hide the others.
    """
    equation, u, grid = solution.equation, solution.u, spaces.grid
    diffusive = -equation.diffusion * equation.driving(ufl.grad(u))
    flux = diffusive if equation.advective else equation.flux(u)
    rule = simplex.rule(grid.dim - 1, 2 * spaces.degree)
    tests = rule.weights[:, None] * (rule.points - corner_densities(spaces.degree, rule.points))
    cells, sides = np.indices(grid.cells.shape).reshape(2, -1)
    weights = z.x.array[grid.cells[cells[:, None], grid.facet_corners(cells, sides)]] @ tests.T
    means = (weights[:, :, None] * on_facets(grid, flux, rule.points)).sum(axis=1)
    normals = -grid.dim * grid.volumes[:, None, None] * grid.gradients
    own = (means.reshape(normals.shape) * normals).sum(axis=2)
    return np.where(grid.neighbours >= 0, own - grid.across(own), 0).sum(axis=1) / 2


def _dirichlet_sags(equation: Equation, u: Expr) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the Dirichlet edges, and `g - u` at their midpoints."""
    grid = equation.domain.grid
    halo, outer, ends = grid.entities(1)[1], grid.boundary, simplex.edges(grid.dim - 1)
    values = np.zeros((len(outer.cells), len(ends)))
    for side in equation.dirichlet_sides:
        values[side.facets] = on_boundary(
            grid, side.data[0] - u, np.eye(grid.dim)[ends].mean(axis=1), side.facets
        )
    links = grid.boundary_edges[equation.dirichlet]
    walls = halo.flag(links)
    return walls, np.where(walls, halo.largest(links, values[equation.dirichlet], -np.inf), 0)
