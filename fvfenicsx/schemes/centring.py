"""A solution measured from its lowest value, for the estimators that approximate `b u`."""

from dataclasses import replace

import ufl
from dolfinx import fem

from fvfenicsx.dual.fields import conductances
from fvfenicsx.expressions.structure import Expr, degree_of, is_cellwise
from fvfenicsx.model.averaging import averaged
from fvfenicsx.model.conditions import Bed, Dirichlet, Robin, Side, TotalFlux
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import as_problem
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_max, global_min
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.forms import Balancer
from fvfenicsx.schemes.limited.flows import limiter_flows
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.vertex_centered import VertexCentered

# A datum below this share of the solution's range costs no sharpness, and is not worth new forms.
_NEGLIGIBLE = 1e-6
_NEGLIGIBLE_IN_A_FLOW = 1  # a computed flow is linear, so the flux follows all but a trace of `k b`


def centred(solution: Solution) -> Solution:
    """`u - k` for `k = min u`, as a solution of the equation for it. Its error is the same.

    A polynomial flux cannot follow `k b` where b varies within a cell, and that mismatch would grow
    with the datum. Every other solution is returned as it is.
    """
    equation, grid = solution.problem.equation, solution.problem.domain.grid
    exact = is_cellwise(equation.velocity)
    if exact or not equation.convective or equation.dual or isinstance(solution, CellSolution):
        return solution
    values = solution.u.x.array
    lowest = global_min(grid.comm, values)
    share = _NEGLIGIBLE if equation.expansion is None else _NEGLIGIBLE_IN_A_FLOW
    if abs(lowest) <= share * global_max(grid.comm, values - lowest):
        return solution
    v = fem.Function(solution.u.function_space, name="u")
    v.x.array[:] = values - lowest
    shifted = shifted_by(equation, fem.Constant(grid.mesh, lowest))
    if degree_of(v) > 1 or not isinstance(solution.scheme, VertexCentered):
        return as_solution(as_problem(shifted), v)
    linear = averaged(shifted).at(v)
    forms = with_lumps(solution.scheme.discretization(shifted))(linear, v)
    conductance = conductances(grid, mean_diffusion(solution.equation))
    balance = Balancer(linear, forms)(v.x.array)
    if (flows := limiter_flows(solution)) is not None:
        balance = replace(balance, faces=balance.faces + flows)
    balance = balance.closed(equation.dirichlet, conductance)
    return Solution(as_problem(shifted), v, solution.scheme, balance)


def shifted_by(equation: Equation, k: Expr) -> Equation:
    """The equation that `u - k` solves."""
    unknown = equation.unknown
    equation = equation.mapped(lambda data: [ufl.replace(e, {unknown: unknown + k}) for e in data])

    def shifted(side: Side) -> tuple[Expr, ...]:
        normal = side.normal(equation.normal_velocity)
        if side.kind in (Dirichlet, Robin):
            return *side.data[:-1], side.data[-1] - k
        if side.kind is Bed:
            return side.data[0], side.data[1] - k, side.data[2] - k
        if side.kind is TotalFlux:
            return (side.data[0] - k * normal,)
        return side.data if side.kind else (k * ufl.max_value(-normal, 0),)

    lost = equation.loss + (0 if equation.advective else equation.divergence)
    sides = tuple(replace(side, data=shifted(side)) for side in equation.sides)
    return replace(equation, source=equation.source - k * lost, sides=sides)
