"""The dual-weighted residual estimate: (29) of Angermann's paper on errors of functionals."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import with_boundary
from fvfenicsx.estimators.goals.dual_problem import Dual, Moments, Quadratics, weak_residual
from fvfenicsx.expressions.integrals import integrate
from fvfenicsx.expressions.sampling import on_boundary
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.reconstruction.recovery import recover
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Weighted:
    """Contributions to `J(u) - J(u_h)`, for each cell.

    Attributes:
        parts: Signed: "discretization", "modelling" and "nonconformity".
        spread: The first and the last without their signs, to refine by.
    """

    parts: dict[str, np.ndarray]
    spread: np.ndarray


def weigh(solution: Solution, dual: Dual, quadratics: Quadratics) -> Weighted:
    """Estimate the error of the goal."""
    equation, u, z, grid = solution.equation, solution.u, dual.z, quadratics.grid
    materials = np.einsum("kii->k", mean_diffusion(equation))
    u_sag, z_sag = recover(grid, [u.x.array, z.x.array], materials)
    walls, data_sag = _dirichlet_sags(equation, u)
    u_sag, z_sag = np.where(walls, data_sag, u_sag), np.where(walls, 0, z_sag)

    amounts = equation.well_sources()[0]
    cells = np.flatnonzero(amounts.sum(axis=1))
    totals = amounts[cells].sum(axis=1)
    wells = quadratics.point_moments(cells, amounts[cells] / totals[:, None], totals)
    primal = (
        quadratics.moments(weak_residual(equation, u, quadratics.test)).bubbles + wells.bubbles
    ) * z_sag
    adjoint = dual_residual(solution, dual, quadratics).bubbles * u_sag
    if dual.quantity.point is not None:
        # z is singular at the point and no quadratic fits it. The two halves of (29) estimate the
        # same number, so the other one stands in.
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
    parts["nonconformity"] = _nonconformity(
        solution, dual, weak + (amounts * z.x.array[grid.cells]).sum(axis=1)
    )
    return Weighted(parts, quadratics.to_cells(gross) + np.abs(parts["nonconformity"]))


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
    form = weak_residual(equation, u, z * ufl.TestFunction(cells.function_space))
    fem.assemble_vector(cells.x.array, compile_form(form))
    return grid.read(cells)[:, 0]


def _nonconformity(solution: Solution, dual: Dual, weak: np.ndarray) -> np.ndarray:
    """What the weak residual at z exceeds the scheme's by, cell by cell: (30) and (31)."""
    equation, balance, goal = solution.equation, solution.balance, dual.quantity
    grid = balance.grid
    own = with_boundary(
        grid, balance.full_surplus(), balance.boundary * equation.dirichlet[:, None]
    )
    weights = dual.z.x.array[grid.cells]
    local = weak - (own * weights).sum(axis=1)
    # The scheme's outflow has a quadrature of its own, and a solver may have stopped early.
    known = goal.value if goal.point is not None else integrate(grid, goal.form or ufl.Form([]))
    rest = known - goal.value + global_sum(grid.comm, own * weights)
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
