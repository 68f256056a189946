"""The guaranteed bound for the post-processed solution of a cell-centered or mixed scheme.

It is Theorem 4.1 of Vohralik's paper on cell-centered schemes, for general data and boundary
conditions, with its two sums added in squares. `docs/estimators.md` has the proof.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.fields import vertex_values
from fvfenicsx.estimators.bound import Bound, Terms, conclude, skew_terms
from fvfenicsx.expressions.sampling import cell_means, on_boundary
from fvfenicsx.expressions.structure import is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.boundary import boundary_weights, sample_boundary
from fvfenicsx.reconstruction.dirichlet.lifting import lift, p2_gradients
from fvfenicsx.reconstruction.equilibration import equilibrate
from fvfenicsx.reconstruction.loads import flux_norms, norm_bounds, sample_fields
from fvfenicsx.reconstruction.material import sample_material
from fvfenicsx.reconstruction.potential import nonconformity
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.schemes.cells.data import facet_integrals
from fvfenicsx.schemes.cells.solution import CellSolution, quadratic


def nonconforming_bound(solution: CellSolution, *, minimize: bool) -> Bound:
    """The bound on `|||u - solution.u|||`, cell by cell."""
    equation, u, balance = solution.equation, solution.u, solution.balance
    grid, b, normal = balance.grid, equation.velocity, equation.normal_velocity
    zero = fem.Function(grid.space)
    material = sample_material(equation)
    weights = boundary_weights(equation)
    lifting = lift(equation, zero, material, weights, global_max(grid.comm, np.abs(u.x.array)))
    lifting = replace(lifting, energy=lifting.rough_energy, sizes=lifting.rough_sizes)
    vertex, middle = nonconformity(equation, u, material, weights, lifting, minimize=minimize)
    n = quadratic(grid, vertex, middle)  # the nonconformity
    s = u - n

    terms = Terms(grid, material)
    squares = squared_norms(
        grid, p2_gradients(grid, slice(None), vertex, middle), material.majorant
    )
    if material.varying:
        energy = ufl.dot(equation.diffusion * ufl.grad(n), ufl.grad(n))
        norms, unbounded = norm_bounds(cells_of(grid), energy)
        squares = np.where(unbounded, squares, np.minimum(squares, norms**2))
    if not is_zero(equation.decay):
        squares += np.maximum(material.most_decay, 0) * grid.volumes * cell_means(grid, n**2, 4)
    rule = simplex.rule(grid.dim - 1, 4)
    on_facets = on_boundary(grid, n, rule.points, weights.most_weight > -np.inf) ** 2 @ rule.weights
    squares += grid.per_cell(np.maximum(weights.most_weight, 0) * grid.boundary.areas * on_facets)

    # This vanishes unless A varies within a cell, or u is limited or was changed after the solve.
    field = grid.discontinuous(vertex_values(grid, balance.diffusive), 1, (grid.dim,))
    varying = -equation.diffusion * equation.driving(ufl.grad(u)) - field
    carried = ufl.dot(b, ufl.grad(u)) + equation.divergence * u
    linear = ufl.zero(grid.dim) if material.varying else varying
    residual = sample_fields(
        equation, equation.net_source(u) - carried, linear, material, enrich=False
    )
    skew = ufl.dot(b, ufl.grad(n)) + equation.divergence * n / 2
    convection = sample_fields(
        equation, skew, ufl.zero(grid.dim), material, enrich=False, wells=False
    )
    residual = replace(residual, mean_error=residual.mean_error + convection.mean_error)
    boundary = sample_boundary(
        equation,
        lambda side: (
            side.outflow(s, normal) - side.normal(normal) * s + equation.boundary_weight(side) * n
        ),
        material,
        weights,
        degree=0,
    )

    # The means of those residuals make up a flux `extra`, or are charged to the reaction.
    extra = np.zeros(grid.cells.shape)
    if equation.convective:
        extra = balance.convective - facet_integrals(equation, normal * s)
        extra = grid.agreed(extra)
    means = residual.source + convection.source - balance.diffusive.sum(axis=1)
    # That pays only where it is stronger than diffusion across the whole domain.
    resistance = np.einsum("kii->k", material.inverse) * grid.extent
    reacting = material.least_decay * resistance * grid.extent >= 1
    leaking = boundary.least_weight * resistance[grid.boundary.cells] >= 1
    charged = np.where(reacting, means - extra.sum(axis=1), 0)
    asked = boundary.outflow - grid.leaving(balance.diffusive)
    leaked = np.where(leaking, grid.leaving(extra) - asked, 0)
    equilibrium = equilibrate(
        equation,
        material,
        replace(boundary, outflow=asked + leaked),
        replace(residual, source=means - charged),
        extra,
        rough=global_sum(grid.comm, squares),
        gross=sum(global_sum(grid.comm, np.abs(a)) for a in (balance.source, balance.outflows())),
    )

    def dual_norm(field: np.ndarray, rest: np.ndarray | float = 0.0) -> np.ndarray:
        return np.sqrt((squared_norms(grid, field, material.inverse) + rest) / material.softest)

    terms.add_oscillation("residual", residual.oscillation)
    terms.add_oscillation("convection", convection.oscillation)
    least = np.where(leaking, boundary.least_weight, 1) * grid.boundary.areas
    terms.add(
        "upwinding",
        gradient=dual_norm(vertex_values(grid, extra)),
        value=np.sqrt(grid.per_cell(leaked**2 / least)),
    )
    least = np.where(reacting, material.least_decay, 1) * grid.volumes
    terms.add("reaction_quadrature", value=np.abs(charged) / np.sqrt(least))
    terms.add("neumann", gradient=grid.per_cell(boundary.oscillation))
    norms = dual_norm(residual.target, residual.remainder)
    if material.varying:
        norms, unbounded = flux_norms(cells_of(grid), equation.diffusion, varying)
        terms.unbounded |= unbounded
    terms.add("diffusion", gradient=norms)
    repair = dual_norm(vertex_values(grid, equilibrium.fluxes - extra))
    terms.add("imbalance", repair + equilibrium.displaced, equilibrium.absorbed)
    terms.add("quadrature", gradient=grid.per_cell(boundary.quadrature_error))
    terms.add_quadrature(residual)
    terms.add_quadrature(convection)
    if equation.convective:
        terms.add("dirichlet", *skew_terms(equation, material, boundary, lifting))
    distance = {"nonconformity": np.sqrt(squares), "dirichlet": lifting.energy}
    return conclude(equation, terms, distance, residual, boundary, equilibrium, lifting)
