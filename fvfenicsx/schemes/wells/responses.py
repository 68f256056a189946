"""How a problem answers to sources at its wells alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from fvfenicsx.dual.fields import conductances
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.model.conditions import Dirichlet, Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.schemes.solution import scheme_degree
from fvfenicsx.solvers.assembly import diffusion_solver

_RTOL = 1e-11
_ANCHOR = 1e-11  # of the diagonal, where no Dirichlet boundary fixes the level


def linear_responses(
    equation: Equation, tensors: np.ndarray, shift: np.ndarray, loads: list[Footprint]
) -> list[np.ndarray]:
    """By P1 for (cell, d, d) tensors and a diagonal `shift`, with 0 on the Dirichlet boundary."""
    grid, forest = equation.domain.grid, equation.forest
    if global_any(grid.comm, ~forest.reached):
        diagonal = grid.nodes.assemble(grid.cells, conductances(grid, tensors))
        shift = shift + _ANCHOR * diagonal * ~forest.reached
    with diffusion_solver(equation.domain, tensors, forest.roots, shift) as solver:
        found = [
            solver.solve(grid.nodes.assemble(grid.cells[load.cells], load.rates), _RTOL)
            for load in loads
        ]
    return [grid.nodes.share(np.resize(values, grid.nodes.size)) for values in found]


def scheme_responses(
    equation: Equation,
    scheme: Any,
    tensors: np.ndarray,
    loads: list[Footprint],
    moments: list[float],
) -> list[np.ndarray]:
    """The values of a scheme's solutions for diffusion alone, and loads that sum to 0.

    Args:
        moments: Without a Dirichlet boundary, the integral of each solution under the conductivity.
    """
    grid = equation.domain.grid
    if hasattr(scheme, "degree") and scheme_degree(scheme) == 1:
        found = linear_responses(equation, tensors, np.zeros(grid.nodes.size), loads)
        means = [values[grid.cells].mean(axis=1) for values in found]
    else:
        solved = [scheme.solve(_diffusion_alone(equation, load), None, None).u for load in loads]
        found, means = (
            [u.x.array for u in solved],
            [cell_means(grid, u, degree_of(u)) for u in solved],
        )
    if global_any(grid.comm, equation.forest.roots):
        return found
    weights = grid.volumes * np.sqrt(np.linalg.det(tensors[:, :2, :2]))
    total = global_sum(grid.comm, weights)
    return [
        values + (moment - global_sum(grid.comm, weights * mean)) / total
        for values, mean, moment in zip(found, means, moments)
    ]


def _diffusion_alone(equation: Equation, load: Footprint) -> Any:
    grid, walls = equation.domain.grid, equation.dirichlet
    sides = [Side(Dirichlet, walls, (ufl.zero(),)), Side(None, ~walls)]
    bare = Equation(
        equation.domain,
        equation.diffusion,
        ufl.zero(grid.dim),
        ufl.zero(),
        ufl.zero(),
        tuple(side for side in sides if global_any(grid.comm, side.facets)),
        advective=False,
        unknown=equation.unknown,
        wells=(replace(equation.wells[-1], rate=1.0),),
    )
    return as_problem(bare.with_footprints([load]))
