"""Guaranteed bounds for what other codes computed."""

from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.estimators.equilibrated import estimate
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.model.problem import Problem
from fvfenicsx.schemes.external import as_solution, external_solution
from fvfenicsx.schemes.solution import Solution


def certify(problem: Problem, u_h: fem.Function) -> Estimate:
    """The guaranteed estimate for a continuous Lagrange function of any degree.

    The function need not solve any discrete problem, nor meet the boundary conditions.
    """
    return estimate(as_solution(problem, u_h))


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
