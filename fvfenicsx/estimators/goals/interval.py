"""A guaranteed interval for a linear goal of a linear problem; `docs/goals.md` has the proof."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.estimators.conforming import bound, reconstruct
from fvfenicsx.estimators.goals.densities import Density, densities, dual_equation
from fvfenicsx.estimators.goals.dual_problem import Dual, junction_rows, weak_terms
from fvfenicsx.estimators.goals.parallelogram import product_range
from fvfenicsx.estimators.goals.wells.terms import WellTerms
from fvfenicsx.estimators.hypotheses import Verdict
from fvfenicsx.estimators.wells.bound import joined
from fvfenicsx.estimators.wells.regular import Regular
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.loads import flux_norms, norm_bounds
from fvfenicsx.reconstruction.reference import from_lagrange
from fvfenicsx.schemes.centring import centred
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.solution import Solution

# The integral in the interval's centre is taken again with more pieces, if its error is this share
# of the width. That is cheaper than refining the mesh for it.
_EFFORTS, _NOTICEABLE = (1, 8), 0.02
# What that integral aims at, at degree 1; and above, or if it is taken again.
# Less is slower; more would limit the width.
_RTOL, _HIGHER_RTOL = 1e-10, 1e-12
_WELL_QUADRATURE = 0.05  # of the width: what the integrals of wells' potentials aim at


@dataclass(frozen=True)
class Enclosure:
    """An interval with what each cell adds to its width; or `None`, and the verdict says why.

    Attributes:
        centre: The part of the goal that is computed, and not bounded.
    """

    verdict: Verdict
    interval: tuple[float, float] | None = None
    shares: np.ndarray | None = None
    centre: float = 0.0


def enclose(solution: Solution, dual: Dual, regular: Regular | None = None) -> Enclosure:
    """`J(u) = J(u_h) + R(z_h) + R*(w) + B(e - w, e*)`, with the last term bounded.

    Args:
        regular: If the solution is the regular part of one with wells, that part.
    """
    equation, u, z, goal = solution.equation, solution.u, dual.z, dual.quantity
    grid, degree = equation.domain.grid, degree_of(u)
    found = _obstacle(solution, dual) or densities(goal.form, u, grid)
    if isinstance(found, str):
        return Enclosure(Verdict([found]))
    values, slopes = found
    adjoint = dual_equation(equation, slopes, goal)
    wells = regular and WellTerms(regular, adjoint, z, dual.rates, goal)
    adjoint = wells.parts[1].equation if wells else adjoint
    level = centred(solution)
    primal = reconstruct(level.equation, level.u, level.balance)
    # Above degree 1 no flux starts from a balance.
    balance = as_solution(as_problem(adjoint), z).balance if degree == 1 else level.balance
    fluxes = primal, reconstruct(adjoint, z, balance, adjoint_of=primal)
    bounds = [bound(flux, minimize=True) for flux in fluxes]
    verdict = bounds[0].verdict
    if reasons := verdict.reasons or [
        f"for the dual problem, {r}" for r in bounds[1].verdict.reasons
    ]:
        return Enclosure(replace(verdict, reasons=reasons))
    indicators, data = [b.indicators for b in bounds], [b.data for b in bounds]
    mended = [np.zeros(grid.count)] * 2
    if wells:
        mended, reasons = wells.liftings(bounds)
        if reasons := reasons or wells.obstacles(floating=primal.equilibrium.floating):
            return Enclosure(replace(verdict, reasons=reasons))
        for k, left in enumerate(wells.leftovers()):
            indicators[k] = joined(grid, indicators[k], left)
            data[k] += global_norm(grid.comm, left)
    totals = [global_norm(grid.comm, part) for part in indicators]
    scale = np.sqrt(totals[1] / totals[0]) if min(totals) > 0 else 1.0
    shares = (scale * indicators[0]) ** 2 + (indicators[1] / scale) ** 2

    lifting = bounds[0].lifting
    size = global_norm(grid.comm, lifting.energy)
    most = (totals[0] + size) * totals[1]
    low, high = -most, most
    if not equation.convective and min(totals) > 0:
        free = not (wells and wells.coupled)
        least, largest = product_range(
            fluxes, float(scale), scale * data[0] + data[1] / scale, free=free
        )
        low, high = max(least - size * totals[1], low), min(largest + size * totals[1], high)

    # With the lifting's polynomial part added to u, the first three terms are one integral.
    w = lifting.polynomial.function()
    inside, outside = weak_terms(equation, u + w, z)
    boundary = [(side.facets, term) for side, term in zip(equation.sides, outside)]
    boundary += values.boundary + [(rows, slope * w) for rows, slope in slopes.boundary]
    density = Density(values.cells + slopes.cells * w + inside, boundary)
    for effort in _EFFORTS:
        known, gross, errors = _integral(density, grid, degree, effort)
        if (
            not _NOTICEABLE * (high - low) + 10 * _HIGHER_RTOL * gross
            < global_sum(grid.comm, errors)
            < np.inf
        ):
            break
    tolerance = _WELL_QUADRATURE * (high - low) + _rtol(degree) * gross
    added, unseen = wells.centre(bounds[0], tolerance) if wells else _wells(primal, z)
    errors += unseen + _rough_term(fluxes[1], slopes, lifting) + goal.slack
    first, second = (global_norm(grid.comm, part) for part in mended)
    errors += mended[0] ** 2 / (first or 1) * totals[1]
    errors += mended[1] ** 2 / (second or 1) * (totals[0] + size + first)
    if primal.equilibrium.floating:
        mass = abs(global_sum(grid.comm, _cell_polynomials(grid, z)[:, 0] * grid.volumes))
        mass += abs(goal.per_source) + (wells.dual_mass() if wells else 0)
        errors += mass * _taken_out(primal)
    if where := name_cells(grid, ~np.isfinite(errors)):
        return Enclosure(replace(verdict, reasons=[f"the goal cannot be enclosed in {where}"]))
    # The sums above cancel, so their round-off can exceed a tiny width.
    known, gross = known + (constant := goal.known(equation)), gross + abs(constant)
    centre = known + global_sum(grid.comm, added)
    gross += global_sum(grid.comm, np.abs(added))
    slack = global_sum(grid.comm, errors) + 1e-15 * gross + dual.noise
    interval = float(centre + low - slack), float(centre + high + slack)
    if not np.isfinite(interval).all():
        return Enclosure(replace(verdict, reasons=["the interval overflows"]))
    return Enclosure(verdict, interval, shares / 2 + errors, centre)


def _obstacle(solution: Solution, dual: Dual) -> str | None:
    equation, goal = solution.problem.equation, dual.quantity
    if equation.nonlinear or equation.switch is not None:
        return "the problem is nonlinear" if equation.switch is None else "the model is simplified"
    if goal.obstacle or goal.point is not None:
        return goal.obstacle or "a point value is not bounded in the energy norm"
    if junction_rows(solution, dual) is not None:
        return (
            "the Dirichlet part touches another, or the interface ends on one, so its flow is not "
            "bounded in energy"
        )
    return None


def _rtol(degree: int) -> float:
    return _RTOL if degree == 1 else _HIGHER_RTOL


def _integral(
    density: Density, grid: Grid, degree: int, effort: float
) -> tuple[float, float, np.ndarray]:
    """The integral of a density, its gross size, and a bound on its error in each cell."""
    terms = [(boundary_of(grid, rows), term) for rows, term in density.boundary]
    amounts, errors = [], np.zeros(grid.count)
    rtol = _rtol(degree) if effort == _EFFORTS[0] else _HIGHER_RTOL
    for simplices, term in [(cells_of(grid), density.cells), *terms]:
        values, error = integrals(
            simplices, ufl.as_ufl(term), rtol, exactness=2 + 4 * degree, effort=effort
        )
        amounts.append(values)
        np.add.at(errors, simplices.cells, error)
    total, gross = (global_sum(grid.comm, f(np.concatenate(amounts))) for f in (np.asarray, np.abs))
    return total, gross, errors


def _wells(flux: Reconstruction, z: Expr) -> tuple[np.ndarray, np.ndarray]:
    """The wells' sources against the cell means of z, and a bound on the rest."""
    grid, (amounts, spread) = flux.equation.domain.grid, flux.equation.well_sources()
    coefficients = _cell_polynomials(grid, z)
    rest = spread * np.sqrt(grid.volumes) * np.linalg.norm(coefficients[:, 1:], axis=1)
    return amounts.sum(axis=1) * coefficients[:, 0], rest


def _cell_polynomials(grid: Grid, z: Expr) -> np.ndarray:
    """For each cell, the coefficients of orthonormal polynomials; the first is the mean."""
    return grid.read(z) @ from_lagrange(grid.dim, degree_of(z))


def _taken_out(flux: Reconstruction) -> np.ndarray:
    """Cell by cell, a bound on the even source that a pure Neumann problem is relieved of."""
    equation, grid = flux.equation, flux.equation.domain.grid
    sides = [(s.facets, -s.outflow(flux.u, equation.normal_velocity)) for s in equation.sides]
    net, _, errors = _integral(Density(equation.supply, sides), grid, 1, 1)
    net += global_sum(grid.comm, equation.well_sources()[0])
    return (errors + abs(net) / grid.total) / global_sum(grid.comm, grid.volumes)


def _rough_term(dual: Reconstruction, slopes: Density, lifting: Lifting) -> np.ndarray:
    """For each cell, a bound on the dual residual of the lifting less its polynomial part."""
    equation, z, grid = dual.equation, dual.u, dual.equation.domain.grid
    rest, result = lifting.rough_sizes, np.zeros(grid.count)
    touched = rest.norms + rest.gradients > 0
    if not global_any(grid.comm, touched):
        return result

    def add(
        simplices: Simplices, found: tuple[np.ndarray, np.ndarray], factors: np.ndarray
    ) -> None:
        np.add.at(result, simplices.cells, np.where(found[1], np.inf, found[0] * factors))

    cells = cells_of(grid, np.flatnonzero(touched))
    add(
        cells,
        flux_norms(cells, equation.diffusion, equation.flux(z)),
        rest.gradients[touched],
    )
    sources = [(s.facets, s.outflow(z, equation.normal_velocity)) for s in equation.open_sides]
    # The adjoint form differs from B(w, z) by this flux, where neither w nor z vanishes.
    carried = equation.normal_velocity * z
    sources += [(rows, density - carried) for rows, density in slopes.on(equation.dirichlet, grid)]
    add(cells, norm_bounds(cells, equation.net_source(z) ** 2), rest.norms[touched])
    for rows, source in sources:
        facets = boundary_of(grid, near := rows & touched[grid.boundary.cells])
        add(facets, norm_bounds(facets, source**2), rest.boundary_norms[near])
    return result
