"""The flux that Neumann and Robin conditions ask of a discrete solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvfenicsx.expressions.sampling import on_boundary
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.model.conditions import Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.extremes import Extremes, extremes
from fvfenicsx.ranges.pieces import boundary_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.reconstruction.material import CANCELLATION, Material, without_noise

# Above degree 1 the error is small, and that of quadrature must stay well below it. It is proven
# through polynomials of half the rule's degree, so the rule is this much more than a projection
# needs. Facets are few, and their points cost less than dividing them would.
_SPARE_EXACTNESS = 10


@dataclass(frozen=True)
class BoundaryLoads:
    """By row of `grid.boundary`, and 0 on Dirichlet facets.

    Attributes:
        least_weight, most_weight, mean_weight: The range of the energy norm's boundary weight
            omega, and a lower bound on its mean.
        skew: The largest `|b . n| / (2 sqrt(omega))`.
        negative: A mask of the facets where omega is known to be negative.
        unbounded: One of those where data could not be enclosed.
        outflow: The integral of the total flux that the condition sets.
        slopes: (facet, dof) That flux's projection in `simplex.lagrange`, less its mean.
        oscillation: The dual norm of what the projection leaves out, by quadrature.
        quadrature_error, mean_error: Bounds on the error of that, and of `outflow`.
    """

    least_weight: np.ndarray
    most_weight: np.ndarray
    mean_weight: np.ndarray
    skew: np.ndarray
    negative: np.ndarray
    unbounded: np.ndarray
    outflow: np.ndarray
    slopes: np.ndarray
    oscillation: np.ndarray
    quadrature_error: np.ndarray
    mean_error: np.ndarray


def trace_constants(equation: Equation, material: Material) -> np.ndarray:
    """For each boundary facet F of a cell K, C in `||v - mean_K v||_F <= C ||A^(1/2) grad v||_K`.

    The divergence theorem for `w (x - x_F)`, with `x_F` the vertex opposite F, gives
    `mean_F w = mean_K w + mean_K((x - x_F) . grad w) / d`. Take `w = (v - mean_K v)^2`.
    """
    grid = equation.domain.grid
    cells = grid.boundary.cells
    factor = grid.boundary.areas / grid.volumes[cells] * (1 + 2 * np.pi / grid.dim)
    return np.sqrt(factor) * material.poincare[cells]


def boundary_weights(equation: Equation) -> BoundaryLoads:
    """The operator's part of the loads, with no outflow."""
    outer = equation.domain.grid.boundary
    weights, (negative, unbounded) = (
        np.zeros((4, len(outer.cells))),
        np.zeros((2, len(outer.cells)), bool),
    )
    for side in equation.open_sides:
        if equation.convective or not is_zero(side.transfer):
            rows = side.facets
            weights[:, rows], negative[rows], unbounded[rows] = _weights(equation, side)
    least, most, mean, skew = weights
    none = np.zeros(len(outer.cells))
    return BoundaryLoads(
        least,
        most,
        mean,
        skew,
        negative,
        unbounded,
        none,
        np.zeros(outer.nodes.shape),
        none,
        none,
        none,
    )


def _weights(equation: Equation, side: Side) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    grid, omega = equation.domain.grid, equation.boundary_weight(side)
    facets, points = boundary_of(grid, side.facets), simplex.rule(grid.dim - 1, 2).points
    sizes = on_boundary(
        grid, abs(side.transfer) / 10 + (equation.velocity**2) ** 0.5, points, side.facets
    )
    noise = CANCELLATION * np.nan_to_num(sizes.max(axis=1), posinf=0)
    leaving = side.normal(equation.normal_velocity)
    normal, unbounded = extremes(facets, leaving / 2).finite()
    if side.kind is None:  # omega is |b . n| / 2
        least = np.maximum(np.maximum(normal.least, -normal.most), 0)
        found = Extremes(least, normal.size, least)
    else:
        found, failed = extremes(facets, omega, noise=noise).finite()
        unbounded = unbounded | failed
    least, most = without_noise(found, noise)
    mean = project(facets, omega, 0)
    mean_weight = np.maximum(np.minimum(np.fmax(mean.means - mean.mean_error, least), most), 0)
    # Without Robin's h, omega is |b . n| / 2. With it, omega is at least that on an outflow.
    half, dominated = np.where(normal.size <= noise, 0, normal.size), np.ones(len(facets), bool)
    if not is_zero(side.transfer) and equation.convective:
        parts = (extremes(facets, f, noise=noise) for f in (side.transfer, leaving))
        dominated = np.minimum(*(part.least for part in parts)) >= -noise
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.fmin(half / np.sqrt(np.abs(least)), np.where(dominated, np.sqrt(half), np.inf))
    return (
        [least, most, mean_weight, np.where(half > 0, skew, 0)],
        found.witness < -noise,
        unbounded,
    )


def sample_boundary(
    equation: Equation,
    outflow: Callable[[Side], Expr],
    material: Material,
    weights: BoundaryLoads | None = None,
    *,
    degree: int = 1,
) -> BoundaryLoads:
    """The loads for an `outflow` on each open side. t matches its projection of a `degree`."""
    grid, boundary = equation.domain.grid, equation.domain.grid.boundary
    weights = weights or boundary_weights(equation)
    points = simplex.barycentric(simplex.lagrange(grid.dim - 1, max(degree, 1)).points)
    slopes = np.zeros((len(boundary.cells), len(points)))
    mean, rest, error, mean_error = np.zeros((4, len(slopes)))
    rule: dict[str, Any] = {"exactness": 2 * degree + _SPARE_EXACTNESS} if degree > 1 else {}
    for side in equation.open_sides:
        if not is_zero(density := outflow(side)):
            rows = side.facets
            found = project(boundary_of(grid, rows), density, degree, **rule)
            mean[rows], rest[rows] = found.means, found.rest
            error[rows], mean_error[rows] = found.error, found.mean_error
            slopes[rows] = found.at(points) - found.means[:, None]
    if global_any(grid.comm, ~np.isfinite(mean)):
        raise undefined_data(equation)
    unbounded = np.isinf(error + mean_error)
    error[unbounded] = mean_error[unbounded] = 0
    scale = trace_constants(equation, material) * np.sqrt(boundary.areas)
    return replace(
        weights,
        unbounded=weights.unbounded | unbounded,
        outflow=mean * boundary.areas,
        slopes=slopes,
        oscillation=scale * rest,
        quadrature_error=scale * error,
        mean_error=mean_error * boundary.areas,
    )
