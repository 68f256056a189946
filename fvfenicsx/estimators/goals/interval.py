"""A guaranteed interval for a linear goal of a linear problem; `docs/goals.md` has the proof."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.estimators.certificates import as_solution
from fvfenicsx.estimators.conforming import Reconstruction, bound, reconstruct
from fvfenicsx.estimators.goals.densities import Density, densities, dual_equation
from fvfenicsx.estimators.goals.dual_problem import Dual, Quadratics
from fvfenicsx.estimators.goals.weighted import dual_residual
from fvfenicsx.estimators.hypotheses import Verdict
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.parallel import global_any, global_norm, global_sum
from fvfenicsx.mesh.sampling import Expr, cell_means, on_boundary
from fvfenicsx.model.problem import as_problem
from fvfenicsx.model.values import round_off
from fvfenicsx.reconstruction.lifting import Lifting
from fvfenicsx.reconstruction.loads import bubbles, sample_fields
from fvfenicsx.reconstruction.projection import project_twice, rule_pair, squared_norms
from fvfenicsx.schemes.solution import Solution


@dataclass(frozen=True)
class Enclosure:
    """An interval with what each cell adds to its width; or `None`, and the verdict says why."""

    verdict: Verdict
    interval: tuple[float, float] | None = None
    shares: np.ndarray | None = None


def enclose(solution: Solution, dual: Dual, quadratics: Quadratics) -> Enclosure:
    """`J(u) = J(u_h) + R(z_h) + R*(w) + B(e - w, e*)`, with the last term bounded."""
    equation, u, z, goal, grid = (
        solution.equation,
        solution.u,
        dual.z,
        dual.quantity,
        quadratics.grid,
    )
    found = _obstacle(solution, dual) or densities(goal.form, u, grid)
    if isinstance(found, str):
        return Enclosure(Verdict([found]))
    values, slopes = found
    adjoint = dual_equation(equation, slopes, goal)
    fluxes = (
        reconstruct(equation, u, solution.balance),
        reconstruct(adjoint, z, as_solution(as_problem(adjoint), z).balance),
    )
    bounds = [bound(flux, minimize=True) for flux in fluxes]
    reasons = bounds[0].verdict.reasons or [
        f"for the dual problem, {r}" for r in bounds[1].verdict.reasons
    ]
    verdict = replace(
        bounds[0].verdict, reasons=reasons, resolved=all(b.verdict.resolved for b in bounds)
    )
    totals = [global_norm(grid.comm, b.indicators) for b in bounds]
    scale = np.sqrt(totals[1] / totals[0]) if min(totals) > 0 else 1.0
    shares = (scale * bounds[0].indicators) ** 2 + (bounds[1].indicators / scale) ** 2
    if reasons:
        return Enclosure(verdict, None, None if verdict.resolved else shares)

    lifting = bounds[0].lifting
    size = global_norm(grid.comm, lifting.energy + lifting.doubt)
    if equation.convective or min(totals) == 0:
        below = above = (totals[0] + size) * totals[1]
    else:
        # B(e, e*) is a quarter of |||k e + e*/k|||^2 - |||k e - e*/k|||^2.
        rests = [_rest(flux, b.parts) for flux, b in zip(fluxes, bounds)]
        material, ends = fluxes[0].material, []
        for sign in (-1, 1):
            gap = scale * fluxes[0].gap + sign * fluxes[1].gap / scale
            squares = squared_norms(grid, gap, material.inverse) / material.softest
            norm = np.sqrt(global_sum(grid.comm, squares)) + scale * rests[0] + rests[1] / scale
            ends.append((norm**2 + (scale * size) ** 2) / 4 + size * totals[1])
        below, above = ends

    moments = dual_residual(solution, dual, z, quadratics)
    smooth = global_sum(grid.comm, (moments.hats * lifting.nodes)[: grid.nodes.owned])
    smooth += (
        global_sum(grid.comm, (moments.bubbles * lifting.edges)[: grid.entities(1)[1].owned]) / 4
    )
    (known, first), (residual, second) = _integral(values, fluxes[0]), _residual(fluxes[0], z)
    doubts = first + second + _rough_term(fluxes[1], slopes, lifting)
    centre, slack = known + residual + smooth, global_sum(grid.comm, doubts)
    # The sums above cancel, so their round-off can exceed a tiny width.
    noise = [round_off(grid, f, fluxes[0].material.diffusion) for f in (u, z)]
    slack += 1e-15 * abs(known) + noise[0] * _norm(fluxes[1]) + noise[1] * _norm(fluxes[0])
    return Enclosure(
        verdict, (float(centre - below - slack), float(centre + above + slack)), shares / 2 + doubts
    )


def _obstacle(solution: Solution, dual: Dual) -> str | None:
    equation, goal = solution.problem.equation, dual.quantity
    grid = equation.domain.grid
    if equation.nonlinear or equation.switch is not None:
        return "the problem is nonlinear" if equation.switch is None else "the model is simplified"
    if goal.point is not None:
        return "a point value is not bounded in the energy norm"
    inside, outside = (
        grid.nodes.flag(grid.boundary.nodes[r])
        for r in (goal.walls, equation.dirichlet & ~goal.walls)
    )
    if global_any(grid.comm, inside & outside):
        return "the Dirichlet part touches another, so its outflow is not bounded in energy"
    return None


def _rest(flux: Reconstruction, parts: dict[str, np.ndarray]) -> float:
    """A bound on the residual, less what pairs with `flux.gap`."""
    comm = flux.equation.domain.grid.comm
    others = sum(
        global_norm(comm, part) for name, part in parts.items() if name not in ("flux", "dirichlet")
    )
    return others + np.sqrt(global_sum(comm, flux.loads.remainder / flux.material.softest))


def _norm(flux: Reconstruction) -> float:
    grid = flux.equation.domain.grid
    return float(
        np.sqrt(
            global_sum(grid.comm, squared_norms(grid, flux.loads.target, flux.material.inverse))
        )
    )


def _integral(density: Density, flux: Reconstruction) -> tuple[float, np.ndarray]:
    """The integral of a density, and each cell's difference between two quadratures of it."""
    grid = flux.equation.domain.grid
    loads = sample_fields(
        flux.equation, density.cells, ufl.zero(grid.dim), flux.material, enrich=False, wells=False
    )
    total, doubts = loads.source.sum(), np.zeros(len(grid.boundary.cells))
    for rows, integrand in density.boundary:
        rules, areas = rule_pair(grid.dim - 1, 4, [integrand]), grid.boundary.areas[rows]
        linear, _, _, drift = project_twice(on_boundary(grid, integrand, rules.points, rows), rules)
        total += linear.mean(axis=1) @ areas
        doubts[rows] += np.abs(drift) * areas
    return global_sum(grid.comm, total), np.abs(loads.drift) + grid.per_cell(doubts)


def _residual(flux: Reconstruction, z: Expr) -> tuple[float, np.ndarray]:
    """`R(z)` for a P1 function, from the P1 projections of the data; and each cell's doubt."""
    grid, loads, boundary = flux.equation.domain.grid, flux.loads, flux.boundary
    inner, outer = z.x.array[grid.cells], z.x.array[grid.boundary.nodes]
    slope = np.einsum("kad,ka->kd", grid.gradients, inner - inner[:, :1])
    rule = simplex.rule(grid.dim, 2)
    mean = loads.target.mean(axis=1) + rule.weights @ bubbles(
        grid, slice(None), loads.slopes, rule.points
    )
    cells = loads.source * inner.mean(axis=1)
    cells += grid.volumes * (
        (loads.slopes @ simplex.mass(grid.dim) * inner).sum(axis=1) + (mean * slope).sum(axis=1)
    )
    facets = boundary.outflow * outer.mean(axis=1)
    facets += grid.boundary.areas * (boundary.slopes @ simplex.mass(grid.dim - 1) * outer).sum(
        axis=1
    )

    material = flux.material
    energy = np.sqrt(
        material.stiffest
        * grid.volumes
        * np.einsum("ki,kij,kj->k", slope, material.diffusion, slope)
    )
    unseen = (
        loads.doubt
        + grid.per_cell(boundary.doubt)
        + material.poincare * flux.equation.well_sources()[1]
    )
    doubts = unseen * energy + np.abs(loads.drift * inner.mean(axis=1))
    doubts += grid.per_cell(np.abs(boundary.drift * outer.mean(axis=1)))
    return global_sum(grid.comm, cells) - global_sum(grid.comm, facets), doubts


def _rough_term(dual: Reconstruction, slopes: Density, lifting: Lifting) -> np.ndarray:
    """For each cell, a bound on the dual residual of the lifting's part beyond P2."""
    equation, z, grid = dual.equation, dual.u, dual.equation.domain.grid
    if not global_any(grid.comm, lifting.rough_height):
        return np.zeros(grid.count)
    flux, material = equation.flux(z), dual.material
    squares = cell_means(grid, ufl.outer(flux, flux), 6)
    flux_norms = np.sqrt(
        grid.volumes * np.einsum("kij,kij->k", squares, material.inverse) / material.softest
    )
    gross = grid.volumes * np.sqrt(cell_means(grid, equation.net_source(z) ** 2, 6))
    rule, on_facets = simplex.rule(grid.dim - 1, 6), np.zeros(len(grid.boundary.cells))
    terms = [(s.facets, s.outflow(z, equation.normal_velocity)) for s in equation.open_sides]
    for rows, density in terms + slopes.on(equation.dirichlet, grid):
        on_facets[rows] = np.sqrt(on_boundary(grid, density, rule.points, rows) ** 2 @ rule.weights)
    gross += grid.per_cell(on_facets * grid.boundary.areas)
    return flux_norms * (lifting.rough_energy + lifting.doubt) + gross * lifting.rough_height
