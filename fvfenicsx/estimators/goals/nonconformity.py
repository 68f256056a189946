"""The split of a goal's nonconformity part, and its four indicators.

This is section 6 of Angermann's paper on errors of functionals, taken cell by cell. The integrals
are over dual cells and dual faces, so they are computed on the submesh.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.balance import incidence
from fvfenicsx.dual.fields import outflows
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.goals.dual_problem import solve_dual
from fvfenicsx.estimators.goals.functionals import quantity
from fvfenicsx.estimators.goals.goal import Goal
from fvfenicsx.estimators.goals.moments import Spaces
from fvfenicsx.estimators.goals.weighted import weigh
from fvfenicsx.expressions.integrals import CellIntegrals, integrate
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.mesh import simplex
from fvfenicsx.model.averaging import averaged
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.means import true_means
from fvfenicsx.schemes.cells.data import facet_integrals
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.vertex_centered import VertexCentered


@dataclass(frozen=True, eq=False)
class Nonconformity:
    """By source: "diffusion", "residual", "quadrature" and "upwinding", the paper's 0 to 3.

    Attributes:
        split: The signed terms delta. With a "boundary" term, for what Neumann and Robin
            conditions add, they sum to the estimate's nonconformity part.
        indicators: The indicators eta, as DG0 functions. They do not depend on the goal.
        bounds: Each indicator's norm times the dual solution's: (32) to (35).
    """

    split: dict[str, float]
    indicators: dict[str, fem.Function]
    bounds: dict[str, float]


def nonconformity(solution: Solution, goal: Goal) -> Nonconformity:
    """Where the vertex-centered scheme departs from Galerkin's, as a goal sees it."""
    check_type("goal", goal, Goal, "a Goal")
    check_type("the solution's scheme", solution.scheme, VertexCentered, "VertexCentered")
    if (degree := solution.scheme.degree) > 1:
        raise InputError(f"the solution's degree is {degree}; the paper's split needs degree 1")
    equation, u, balance = solution.equation, solution.u, solution.balance
    grid, spaces = balance.grid, Spaces(balance.grid, 1)
    dual = solve_dual(solution, quantity(goal.functional, solution), spaces)
    submesh, fine, u_fine = solution.on_submesh()
    if global_any(grid.comm, submesh.obtuse):
        raise InputError("on Voronoi cells the paper's split needs a mesh without obtuse triangles")
    sub, z = submesh.domain.grid, dual.z.x.array
    own, other = submesh.orders[:, :2].T

    def by_face(values: np.ndarray, signed: bool = True) -> np.ndarray:
        """(cell, edge) A flux out through dual faces, or unsigned, an amount beside them."""
        table = np.zeros((grid.count, grid.dim + 1, grid.dim + 1))
        np.add.at(table, (submesh.cells, own, other), values)
        first, second = simplex.edges(grid.dim).T
        return table[:, first, second] + (0 if signed else table[:, second, first])

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(submesh.cells, values, grid.count)

    still = replace(
        averaged(solution.problem.equation).at(u), velocity=ufl.zero(grid.dim), advective=False
    )
    diffusive = CellIntegrals(grid, solution.scheme.discretization(still)(still, u).faces)()
    mean_flux = cell_means(grid, still.flux(u), 5)
    excess = diffusive - by_face(outflows(sub, mean_flux[submesh.cells])[:, 0])
    upwind = (
        balance.faces
        - diffusive
        - by_face(facet_integrals(fine, fine.normal_velocity * u_fine)[:, 0])
    )
    rises = z[grid.cells] @ incidence(grid.dim).T
    between = by_face(sub.volumes, signed=False)
    weights = grid.squared_lengths() / np.where(between > 0, between, np.inf)

    source = fine.net_source(u_fine)
    residual = source - ufl.dot(fine.velocity, ufl.grad(u_fine)) - fine.divergence * u_fine
    z_fine = submesh.nesting.function(dual.z)
    z_rise = z_fine - sub.cell_function(submesh.at_corners(z[grid.cells]))
    nodes = submesh.at_corners(grid.cells)
    volumes = grid.nodes.assemble(nodes, sub.volumes)
    scheme = (
        balance.sources
        - equation.well_sources()[0]
        + (0 if balance.stretching is None else balance.stretching)
    )
    theta = grid.nodes.assemble(
        nodes, true_means(sub, source, 5) * sub.volumes
    ) - grid.nodes.assemble(grid.cells, scheme)

    galerkin = outflows(grid, mean_flux / grid.dim)
    split = {
        "diffusion": global_sum(
            grid.comm, (diffusive @ incidence(grid.dim) - galerkin) * z[grid.cells]
        ),
        "residual": global_sum(grid.comm, true_means(sub, residual * z_rise, 5) * sub.volumes),
        "quadrature": global_sum(grid.comm, (z * theta)[: grid.nodes.owned]),
        "upwinding": global_sum(grid.comm, upwind * rises),
    }
    total = global_sum(grid.comm, weigh(solution, dual, spaces).parts["nonconformity"])
    split["boundary"] = total - sum(split.values())
    squares = {
        "diffusion": (weights * excess**2).sum(axis=1) / (2 * grid.dim),
        "residual": grid.diameters**2 * by_cell(true_means(sub, residual**2, 5) * sub.volumes),
        "quadrature": by_cell((theta / volumes)[nodes] ** 2 * sub.volumes),
        "upwinding": (weights * upwind**2).sum(axis=1),
    }
    slope = np.sqrt(integrate(grid, ufl.grad(dual.z) ** 2 * ufl.dx))
    lumped = global_norm(grid.comm, (z * np.sqrt(volumes))[: grid.nodes.owned])
    norms = dict(zip(squares, (np.sqrt(2 * grid.dim) * slope, slope, lumped, slope)))
    return Nonconformity(
        split,
        {name: grid.cell_function(np.sqrt(part), name) for name, part in squares.items()},
        {
            name: float(norms[name] * np.sqrt(global_sum(grid.comm, part)))
            for name, part in squares.items()
        },
    )
