"""Guaranteed bounds for what other codes computed."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.dual.fields import conductances
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.equilibrated import estimate
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.mesh.parallel import global_any
from fvfenicsx.mesh.sampling import degree_of
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.schemes.external import external_solution
from fvfenicsx.schemes.forms import Balancer
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.solution import Solution


def certify(problem: Problem, u_h: fem.Function) -> Estimate:
    """The guaranteed estimate for a continuous Lagrange function of any degree.

    The function need not solve any discrete problem, nor meet the boundary conditions.
    """
    check_type("problem", problem, Problem, "a Problem")
    check_type("u_h", u_h, fem.Function, "a DOLFINx Function")
    grid, element = problem.domain.grid, u_h.ufl_element()
    if u_h.function_space.mesh.ufl_domain() != grid.mesh.ufl_domain():
        raise InputError("u_h is a Function on another mesh than the problem's")
    if u_h.ufl_shape or element.sobolev_space != ufl.H1 or element.family_name != "P":
        raise InputError(
            f"u_h must be a scalar, continuous Lagrange function, not {element}; "
            "certify_fluxes takes cell values and facet fluxes"
        )
    if global_any(grid.comm, ~np.isfinite(u_h.x.array)):
        raise InputError("u_h holds NaN or an infinity")
    u_h.x.scatter_forward()
    return estimate(as_solution(problem, u_h))


def as_solution(problem: Problem, u: fem.Function) -> Solution:
    """A function with the fluxes of its own weak form, balanced or not."""
    equation, scheme = problem.equation.at(u), Galerkin()
    conductance = conductances(problem.domain.grid, mean_diffusion(equation))
    forms = scheme.discretization(equation, degree_of(u))(equation, u)
    balance = Balancer(equation, forms)(u.x.array).closed(equation.dirichlet, conductance)
    return Solution(problem, u, scheme, balance)


def certify_fluxes(
    problem: Problem,
    values: ArrayLike,
    diffusive: ArrayLike,
    convective: ArrayLike | None = None,
    *,
    rtol: float = 1e-3,
) -> tuple[Solution, Estimate]:
    """The post-processed solution of any conservative cell-centered code, and its bound.

    Rows follow this rank's cells. Row k is the cell `mesh.topology.original_cell_index[k]` of the
    list that the mesh was made from.

    Args:
        values: (cells,) Taken as the mean on each cell.
        diffusive, convective: (cells, d + 1) The outflow through the facet opposite each vertex,
            integrated over that facet.
        rtol: The largest imbalance to accept. Any that is accepted is part of the bound.

    Raises:
        InputError: If the fluxes of two neighbours differ, or a cell does not balance.
    """
    solution = external_solution(problem, values, diffusive, convective, rtol)
    return solution, estimate(solution)
