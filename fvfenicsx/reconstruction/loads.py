"""The source and the flux of a discrete solution, split into polynomials and remainders."""

from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.expressions.sampling import BLOCK
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.pieces import Simplices, cells_of
from fvfenicsx.ranges.quadrature import Projection, integrals, project
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import (
    linear_rms,
    weigh,
    weighted_squares,
)

# A norm's error adds to the bound in proportion, so its quadrature may be this coarse.
_NORM_RTOL = 1e-4


def bubbles(grid: Grid, cells: slice, slopes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(cell, point, d) The field without flux through any facet whose divergence is linear.

    With `div(l_a (x - x_a)) = (d + 1) l_a - 1`, the field `sum of s_a l_a (x - x_a) / (d + 1)`
    has the divergence `sum of s_a l_a`, for (cell, vertex) `slopes` s that sum to 0.
    """
    first, second = simplex.edges(grid.dim).T
    heights = (slopes[:, first] - slopes[:, second]) / (grid.dim + 1)
    return weigh(
        points[:, first] * points[:, second], heights[:, :, None] * grid.edge_vectors(cells)
    )


@dataclass(frozen=True)
class Loads:
    """The net source `s = f - c u_h` and the total flux of `u_h`, on each cell.

    Attributes:
        source: The integral of s.
        slopes: (cell, vertex) The projection of s onto P1, less its mean.
        oscillation: The L2 norm of s less that projection.
        target: (cell, vertex, d) The projection onto P1 of the flux less the `bubbles`.
        remainder: The squared norm, in the metric of the mean tensor, of what that leaves out.
        mean_error, source_error, flux_error: Bounds on what quadrature misses in `source`, in
            `oscillation`, and in the flux, as a norm in the metric of the inverse of A.
        unbounded: A mask of the cells where those are not known, and are left at 0.
    """

    source: np.ndarray
    slopes: np.ndarray
    oscillation: np.ndarray
    target: np.ndarray
    remainder: np.ndarray
    mean_error: np.ndarray
    source_error: np.ndarray
    flux_error: np.ndarray
    unbounded: np.ndarray


def sample_fields(
    equation: Equation, s: Expr, flux: Expr, material: Material, *, enrich: bool, wells: bool = True
) -> Loads:
    """The loads of a source and a flux.

    Args:
        enrich: Without it, `slopes` counts as oscillation and has no bubbles.
        wells: Whether the equation's `well_sources` are added to `s`.
    """
    grid = equation.domain.grid
    found, field = project(cells_of(grid), s, 1), project(cells_of(grid), flux, 2)
    slopes = np.zeros(grid.cells.shape)
    if found.degree and enrich:
        slopes = found.values - found.means[:, None]
    elif found.degree:
        linear = linear_rms(found.values - found.means[:, None])
        found = replace(found, rest=np.hypot(found.rest, linear))
    target, remainder = _project_flux(grid, field, slopes, material.inverse)
    loads = leftovers(equation, found, field, material, wells=wells)
    return replace(loads, slopes=slopes, target=target, remainder=loads.remainder + remainder)


def leftovers(
    equation: Equation, s: Projection, flux: Projection, material: Material, *, wells: bool = True
) -> Loads:
    """The source's integral, and what two projections leave out; `slopes` and `target` are 0."""
    grid = equation.domain.grid
    source, roots = s.means * grid.volumes, np.sqrt(grid.volumes)
    oscillation, remainder, *errors = np.zeros((5, grid.count))
    if s.degree:
        oscillation, errors[:2] = roots * s.rest, (s.mean_error * grid.volumes, roots * s.error)
    if flux.degree > 1:
        remainder = _componentwise(grid, flux.rest, material.inverse) ** 2
        errors[2] = _componentwise(grid, flux.error, material.inverse) / np.sqrt(material.softest)
    if wells and equation.wells:
        amounts, spread = equation.well_sources()
        source, oscillation = source + amounts.sum(axis=1), oscillation + spread
        for place in equation.footprints:
            errors[0][place.cells] += place.slack
    if global_any(grid.comm, ~np.isfinite(source + flux.means[:, 0] + material.most_decay)):
        raise undefined_data(equation)
    unbounded = ~np.isfinite(errors[0] + errors[1] + errors[2])
    for error in errors:
        error[unbounded] = 0
    slopes, target = np.zeros(grid.cells.shape), np.zeros((*grid.cells.shape, grid.dim))
    return Loads(source, slopes, oscillation, target, remainder, *errors, unbounded)  # type: ignore[call-arg]


def _componentwise(grid: Grid, sizes: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """A bound on a field's norm in a metric, from the (cell, d) RMS of its components."""
    return np.einsum("kd,kd->k", sizes, np.sqrt(np.einsum("kdd->kd", metric))) * np.sqrt(
        grid.volumes
    )


def _project_flux(
    grid: Grid, flux: Projection, slopes: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The linear part of a quadratic flux less the bubbles, and the squared norm of the rest."""
    target, remainder = np.empty((*grid.cells.shape, grid.dim)), np.zeros(grid.count)
    if flux.degree < 2 and not slopes.any():
        target[:] = flux.values
        return target, remainder
    rule = simplex.rule(grid.dim, 4)
    table, step = simplex.basis(flux.degree, rule.points), BLOCK // len(rule.weights)
    for cells in (slice(start, start + step) for start in range(0, grid.count, step)):
        values = weigh(table, flux.values[cells]) - bubbles(grid, cells, slopes[cells], rule.points)
        target[cells] = weigh(rule.projection, values)
        values -= weigh(rule.points, target[cells])
        remainder[cells] = weighted_squares(
            np.ascontiguousarray(values), inverse[cells, None], rule.weights, grid.axes
        )
    return target, remainder * grid.volumes


def as_flux(grid: Grid, linear: np.ndarray, slopes: np.ndarray) -> Expr:
    """The function of a (cell, vertex, d) linear field plus the bubbles of some `slopes`."""
    degree = 2 if global_any(grid.comm, slopes) else 1
    points = simplex.barycentric(simplex.lagrange(grid.dim, degree).points)
    values = weigh(points, linear) + bubbles(grid, slice(None), slopes, points)
    return grid.discontinuous(values, degree, (grid.dim,))


def norm_bounds(simplices: Simplices, square: Expr) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the root of each integral of a `square`, and a mask of where none is proven."""
    values, errors = integrals(simplices, square, _NORM_RTOL)
    return np.sqrt(np.abs(values) + np.where(np.isfinite(errors), errors, 0)), np.isinf(errors)


def flux_norms(simplices: Simplices, A: Expr, field: Expr) -> tuple[np.ndarray, np.ndarray]:
    """`norm_bounds` for `||A^(-1/2) field||`."""
    scaled = ufl.inv(A) * field if A.ufl_shape else field / A
    return norm_bounds(simplices, ufl.dot(scaled, field))
