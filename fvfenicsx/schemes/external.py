"""What another code computed, as a `Solution`."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances
from fvfenicsx.errors import InputError, check_positive, check_type
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.averaging import averaged
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem
from fvfenicsx.model.values import mean_diffusion
from fvfenicsx.parallel import global_any, together
from fvfenicsx.schemes.cells.data import cell_data
from fvfenicsx.schemes.cells.solution import CellBalance, CellSolution, post_process
from fvfenicsx.schemes.forms import Balancer
from fvfenicsx.schemes.galerkin import Galerkin
from fvfenicsx.schemes.higher.balance import dual_balance
from fvfenicsx.schemes.higher.data import projected, well_density
from fvfenicsx.schemes.higher.forms import terms
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.solution import Solution


def as_solution(problem: Problem, u_h: fem.Function) -> Solution:
    """Any continuous Lagrange function, with the fluxes of its weak form, balanced or not."""
    check_type("problem", problem, Problem, "a Problem")
    problem.equation.check_steady()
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
    equation, scheme = problem.equation.at(u_h), Galerkin()
    conductance = conductances(grid, mean_diffusion(equation))
    if degree_of(u_h) > 1 and not equation.dual:
        return Solution(problem, u_h, scheme, _higher_balance(equation, u_h, conductance))
    equation = averaged(problem.equation).at(u_h)
    forms = with_lumps(scheme.discretization(equation, degree_of(u_h)))(equation, u_h)
    balance = Balancer(equation, forms)(u_h.x.array).closed(equation.dirichlet, conductance)
    return Solution(problem, u_h, scheme, balance)


def _higher_balance(equation: Equation, u: fem.Function, conductance: np.ndarray) -> DualBalance:
    """That of Galerkin's scheme at the degree of `u`."""
    data = projected(equation, degree_of(u))
    if equation.wells:
        wells = equation.domain.grid.discontinuous(well_density(equation), 1)
        data = replace(data, source=data.source + wells)
    return dual_balance(terms(data, u, ufl.grad(u)), degree_of(u), conductance, box=False)


def external_solution(
    problem: Problem,
    values: ArrayLike,
    diffusive: ArrayLike,
    convective: ArrayLike | None,
    rtol: float,
) -> CellSolution:
    """Check the arrays of `certify_fluxes`, and post-process them."""
    check_type("problem", problem, Problem, "a Problem")
    problem.equation.check_steady()
    if rtol != 0:
        check_positive("rtol", rtol)
    equation, grid = problem.equation, problem.domain.grid
    if convective is None and equation.convective:
        raise InputError("the problem has a velocity, so its convective fluxes are needed too")
    shape = grid.cells.shape
    with together(grid.comm):
        means = _rows("values", values, grid, ())
        given = [
            _rows(name, np.zeros(shape) if array is None else array, grid, shape[1:])
            for name, array in (("diffusive", diffusive), ("convective", convective))
        ]
    data = cell_data(equation, "certify_fluxes")
    balance = CellBalance(grid, means, given[0], given[1], data.source, data.reaction)
    inner, allowed = grid.neighbours >= 0, rtol * balance.scale
    for side in equation.sides:  # there the two cells' outflows need not cancel
        inner[grid.boundary.facets(side.facets)] = side.inert
    agreed = []
    for name, fluxes in zip(("diffusive", "convective"), given):
        others = grid.across(fluxes)
        if where := name_cells(grid, (inner & (np.abs(fluxes + others) > allowed)).any(axis=1)):
            raise InputError(
                f"the {name} fluxes are not conservative: what leaves {where} does not enter the "
                "neighbour; column k must be the outflow through the facet opposite vertex k"
            )
        agreed.append(np.where(inner, (fluxes - others) / 2, fluxes))
    if where := name_cells(grid, np.abs(balance.defects) > allowed):
        raise InputError(
            f"the fluxes do not balance the sources in {where}: the imbalance is "
            f"{balance.imbalance():.2g}, above rtol = {rtol:g}; check their signs, or raise rtol"
        )
    balance = CellBalance(grid, means, agreed[0], agreed[1], data.source, data.reaction)
    return post_process(problem, "another code", data, balance)


def _rows(name: str, array: ArrayLike, grid: Grid, shape: tuple[int, ...]) -> np.ndarray:
    rows, ghosts = np.asarray(array, float), grid.mesh.topology.index_map(grid.dim).num_ghosts
    if rows.shape not in [(count, *shape) for count in (grid.count, grid.count + ghosts)]:
        raise InputError(
            f"{name} has shape {rows.shape}; this rank's cells need {(grid.count, *shape)}"
        )
    if not np.isfinite(rows).all():
        raise InputError(f"{name} holds NaN or an infinity")
    return rows[: grid.count]
