"""The dual-weighted residual estimate: (29) of Angermann's paper on errors of functionals."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import with_boundary
from fvfenicsx.dual.fields import conductances
from fvfenicsx.estimators.goals.dual_problem import Dual, weak_residual
from fvfenicsx.estimators.goals.moments import Moments, Quadratics
from fvfenicsx.expressions.sampling import on_boundary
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
from fvfenicsx.schemes.solution import Solution

# What a well may add to u inside its cell, over its rate per conductance: `ln(h / r) / pi` for a
# radius of 1e-4 cells. More refines further between a well and a goal beside it.
_WELL_RISE = 3
_FLUX_RULE = 4  # exact for the flux of a quadratic times a hat function, with linear data


@dataclass(frozen=True)
class Weighted:
    """Contributions to `J(u) - J(u_h)`, for each cell.

    Attributes:
        parts: Signed: "discretization", "modelling" and "nonconformity".
        spread: The first and the last without their signs, and `unresolved`, to refine by.
        unresolved: What steps and peaks inside the cell may add, which no quadratic fit follows.
    """

    parts: dict[str, np.ndarray]
    spread: np.ndarray
    unresolved: np.ndarray


def weigh(solution: Solution, dual: Dual, quadratics: Quadratics) -> Weighted:
    """Estimate the error of the goal."""
    equation, u, z, grid = solution.equation, solution.u, dual.z, quadratics.grid
    diffusion = mean_diffusion(equation)
    materials = np.einsum("kii->k", diffusion)
    u_sag, z_sag = recover(grid, [u.x.array, z.x.array], materials)
    walls, data_sag = _dirichlet_sags(equation, u)
    u_sag, z_sag = np.where(walls, data_sag, u_sag), np.where(walls, 0, z_sag)

    amounts = equation.well_sources()[0]
    cells = np.flatnonzero(amounts.sum(axis=1))
    totals = amounts[cells].sum(axis=1)
    wells = quadratics.point_moments(cells, amounts[cells] / totals[:, None], totals)
    residuals = (
        quadratics.moments(weak_residual(equation, u, quadratics.test)) + wells,
        dual_residual(solution, dual, quadratics),
    )
    primal, adjoint = residuals[0].bubbles * z_sag, residuals[1].bubbles * u_sag
    junction = _junction(solution, dual, quadratics, u_sag)
    if dual.quantity.point is not None or junction is not None:
        # z is singular there and no quadratic fits it. The two halves of (29) estimate the same
        # number, so the other one stands in.
        on_edges, gross = adjoint, (np.abs(adjoint) + np.abs(primal)) / 2
    else:
        # The Dirichlet data's own error acts through the flux of z, which its half does not see.
        if global_any(grid.comm, data_sag):
            primal += dual_residual(solution, dual, quadratics, z_sag).bubbles * data_sag
        on_edges, gross = (primal + adjoint) / 2, (np.abs(primal) + np.abs(adjoint)) / 2

    weak = _by_cell(equation, u, z)
    parts = {"discretization": quadratics.to_cells(on_edges), "modelling": np.zeros(grid.count)}
    if (full := solution.problem.equation.full_model()) is not None:
        parts["modelling"] = _by_cell(full.at(u), u, z) - weak
    parts["nonconformity"] = _nonconformity(solution, dual, weak)
    if junction is not None:
        parts["nonconformity"] += junction
    unresolved = _barriers(equation, u, z)
    if equation.wells:
        near = np.abs(dual.sensitivity.hats)[grid.cells].sum(axis=1)
        rates = np.abs(amounts.sum(axis=1))
        unresolved += _WELL_RISE * rates * near / conductances(grid, diffusion).sum(axis=1)
    loads, weights = (residual.unresolved for residual in residuals)
    if np.any(loads) or np.any(weights):
        u_size, z_size = (np.abs(sag)[grid.entities(1)[0]].max(axis=1) for sag in (u_sag, z_sag))
        # A load inside a cell also raises u there by about itself over the cell's conductance.
        own = loads / conductances(grid, diffusion).sum(axis=1)
        unresolved += loads * z_size + weights * (u_size + own)
    spread = quadratics.to_cells(gross) + np.abs(parts["nonconformity"]) + unresolved
    return Weighted(parts, spread, unresolved)


def _junction(
    solution: Solution, dual: Dual, quadratics: Quadratics, u_sag: np.ndarray
) -> np.ndarray | None:
    """Each cell's error in dividing a flux between an outflow's Dirichlet part and the next one.

    A continuous z cannot be the part's indicator function X there. So the outflow is the weak
    residual at z plus `<flux . n, X - z>`, which the scheme takes at the vertices. `None` if the
    parts do not touch.
    """
    equation, grid, outer = solution.equation, quadratics.grid, quadratics.grid.boundary
    walls = dual.quantity.walls
    inside, outside = (
        grid.nodes.flag(outer.nodes[r]) for r in (walls, equation.dirichlet & ~walls)
    )
    if not global_any(grid.comm, inside & outside):
        return None
    rows = equation.dirichlet & (inside & outside)[outer.nodes].any(axis=1)
    rule, fitted = (
        simplex.rule(grid.dim - 1, _FLUX_RULE),
        quadratics.function(solution.u.x.array, u_sag),
    )
    flux = solution.problem.equation.at(fitted).flux(fitted)
    densities = on_boundary(grid, ufl.dot(flux, ufl.FacetNormal(grid.mesh)), rule.points, rows)
    moments = outer.areas[rows, None] * (densities * rule.weights) @ rule.points
    missed = walls[rows, None] - dual.z.x.array[outer.nodes[rows]]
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
    solution: Solution, dual: Dual, quadratics: Quadratics, sag: np.ndarray | None = None
) -> Moments:
    """`J'(u_h; w) - a'(u_h; w, z)`, where z may have a `sag` at each edge's midpoint."""
    edges = quadratics.grid.entities(1)[1].size
    z = quadratics.function(dual.z.x.array, np.zeros(edges) if sag is None else sag)
    form = ufl.derivative(
        weak_residual(solution.equation, solution.u, z), solution.u, quadratics.test
    )
    return dual.sensitivity - quadratics.moments(-form)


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


def _nonconformity(solution: Solution, dual: Dual, weak: np.ndarray) -> np.ndarray:
    """What the weak residual at z exceeds the scheme's by, cell by cell: (30) and (31)."""
    level, goal, z = centred(solution), dual.quantity, dual.z
    equation, balance = level.equation, level.balance
    grid = balance.grid
    own = with_boundary(
        grid, balance.full_surplus(), balance.boundary * equation.dirichlet[:, None]
    )
    weights = z.x.array[grid.cells]
    wells = (equation.well_sources()[0] * weights).sum(axis=1)
    local = weak if level is solution else _by_cell(equation, level.u, z)
    local = local + wells - (own * weights).sum(axis=1)
    # The scheme's outflow has a quadrature of its own, and a solver may have stopped early.
    known = goal.value if goal.point is not None else true_integral(grid, goal.form)
    rest = known - goal.value + global_sum(grid.comm, weak + wells - local)
    return local + rest * grid.volumes / global_sum(grid.comm, grid.volumes)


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
