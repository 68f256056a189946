"""A guaranteed interval for a linear goal of a linear problem; `docs/goals.md` has the proof."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.estimators.conforming import Reconstruction, bound, reconstruct
from fvfenicsx.estimators.goals.densities import Density, densities, dual_equation
from fvfenicsx.estimators.goals.dual_problem import Dual, Quadratics, weak_terms
from fvfenicsx.estimators.hypotheses import Verdict
from fvfenicsx.expressions.sampling import cell_means, on_boundary
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.reconstruction.lifting import Lifting
from fvfenicsx.reconstruction.loads import sample_fields
from fvfenicsx.reconstruction.projection import linear_rms, project_twice, rule_pair, squared_norms
from fvfenicsx.schemes.external import as_solution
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
    size = global_norm(grid.comm, lifting.energy + lifting.quadrature_error)
    if equation.convective or min(totals) == 0:
        below = above = (totals[0] + size) * totals[1]
    else:
        # B(e, e*) is a quarter of |||k e + e*/k|||^2 - |||k e - e*/k|||^2.
        rests = [_rest(flux, b.parts) for flux, b in zip(fluxes, bounds)]
        material, ends = fluxes[0].material, []
        for sign in (-1, 1):
            mismatch = scale * fluxes[0].mismatch + sign * fluxes[1].mismatch / scale
            squares = squared_norms(grid, mismatch, material.inverse) / material.softest
            norm = np.sqrt(global_sum(grid.comm, squares)) + scale * rests[0] + rests[1] / scale
            ends.append((norm**2 + (scale * size) ** 2) / 4 + size * totals[1])
        below, above = ends

    # With the lifting's P2 part added to u, the first three terms are one integral.
    w = quadratics.function(lifting.nodes, lifting.edges / 4)
    inside, outside = weak_terms(equation, u + w, z)
    boundary = [(side.facets, term) for side, term in zip(equation.sides, outside)]
    boundary += values.boundary + [(rows, slope * w) for rows, slope in slopes.boundary]
    known, gross, quadrature_errors = _integral(
        Density(values.cells + slopes.cells * w + inside, boundary), fluxes[0]
    )
    wells, unseen = _wells(fluxes[0], z)
    quadrature_errors += unseen + _rough_term(fluxes[1], slopes, lifting)
    centre, slack = known + wells, global_sum(grid.comm, quadrature_errors)
    # The sums above cancel, so their round-off can exceed a tiny width.
    slack += 1e-15 * gross + dual.noise
    return Enclosure(
        verdict,
        (float(centre - below - slack), float(centre + above + slack)),
        shares / 2 + quadrature_errors,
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
    """A bound on the residual, less what pairs with `flux.mismatch`."""
    comm = flux.equation.domain.grid.comm
    others = sum(
        global_norm(comm, part) for name, part in parts.items() if name not in ("flux", "dirichlet")
    )
    return others + np.sqrt(global_sum(comm, flux.loads.remainder / flux.material.softest))


def _integral(density: Density, flux: Reconstruction) -> tuple[float, float, np.ndarray]:
    """The integral of a density, its gross size, and each cell's difference of two quadratures."""
    grid = flux.equation.domain.grid
    loads = sample_fields(
        flux.equation, density.cells, ufl.zero(grid.dim), flux.material, enrich=False, wells=False
    )
    amounts, quadrature_errors = [loads.source], np.zeros(len(grid.boundary.cells))
    for rows, integrand in density.boundary:
        rules, areas = rule_pair(grid.dim - 1, 4, [integrand]), grid.boundary.areas[rows]
        linear, _, _, mean_error = project_twice(
            on_boundary(grid, integrand, rules.points, rows), rules
        )
        amounts.append(linear.mean(axis=1) * areas)
        quadrature_errors[rows] += np.abs(mean_error) * areas
    total, gross = (global_sum(grid.comm, f(np.concatenate(amounts))) for f in (np.asarray, np.abs))
    return total, gross, np.abs(loads.mean_error) + grid.per_cell(quadrature_errors)


def _wells(flux: Reconstruction, z: Expr) -> tuple[float, np.ndarray]:
    """The wells' sources against the cell means of a P1 function, and a bound on the rest."""
    grid, (amounts, spread) = flux.equation.domain.grid, flux.equation.well_sources()
    values = z.x.array[grid.cells]
    means = values.mean(axis=1)
    rest = spread * np.sqrt(grid.volumes) * linear_rms(values - means[:, None])
    return global_sum(grid.comm, amounts.sum(axis=1) * means), rest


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
    # The adjoint form differs from B(w, z) by this flux, where neither w nor z vanishes.
    carried = equation.normal_velocity * z
    walls = [(rows, density - carried) for rows, density in slopes.on(equation.dirichlet, grid)]
    for rows, density in terms + walls:
        on_facets[rows] = np.sqrt(on_boundary(grid, density, rule.points, rows) ** 2 @ rule.weights)
    gross += grid.per_cell(on_facets * grid.boundary.areas)
    return (
        flux_norms * (lifting.rough_energy + lifting.quadrature_error)
        + gross * lifting.rough_height
    )
