"""The source and the flux of a discrete solution, split into polynomials and remainders."""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.simplex import Rule
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import invert, tensors, undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import (
    cell_rules,
    linear_rms,
    project_twice,
    squared_norms,
    weigh,
    weighted_squares,
)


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
        mean_error: How much larger `source` is by the coarse rule.
    """

    source: np.ndarray
    slopes: np.ndarray
    oscillation: np.ndarray
    target: np.ndarray
    remainder: np.ndarray
    quadrature_error: np.ndarray
    mean_error: np.ndarray


def sample_fields(
    equation: Equation, s: Expr, flux: Expr, material: Material, *, enrich: bool, wells: bool = True
) -> Loads:
    """The loads of a source and a flux.

    Args:
        enrich: Without it, `slopes` counts as oscillation and has no bubbles.
        wells: Whether the equation's `well_sources` are added to `s`.
    """
    grid, fields = equation.domain.grid, {"s": s, "flux": flux}
    rules = cell_rules(grid, list(fields.values()))
    sampler = Sampler(grid, fields, rules.points)
    source, oscillation, remainder, quadrature_error, mean_error = np.zeros((5, grid.count))
    slopes, target = np.zeros(grid.cells.shape), np.empty((*grid.cells.shape, grid.dim))
    roots, poincare = np.sqrt(grid.volumes), material.poincare
    for cells, values in sampler.chunks():
        if "s" in sampler.varying:
            linear, rest, disagreement, mean_error[cells] = project_twice(values["s"], rules)
            mean = linear @ simplex.centre(grid.dim)[0]
            slopes[cells] = linear - mean[:, None]
            if not enrich:
                rest, slopes[cells] = np.hypot(rest, linear_rms(slopes[cells])), 0
            oscillation[cells] = roots[cells] * rest
            quadrature_error[cells] = poincare[cells] * roots[cells] * disagreement
        else:
            mean = values["s"][:, 0]
        source[cells] = mean * grid.volumes[cells]
        if not sampler.varying:
            target[cells] = values["flux"]
            continue
        pairs = rules.split(values["flux"])
        found = [
            _project_flux(grid, cells, flux, rule, slopes[cells], material.inverse[cells])
            for flux, rule in (
                pairs
                if "flux" in sampler.varying
                else [(values["flux"], simplex.rule(grid.dim, 4))]
            )
        ]
        target[cells], remainder[cells] = found[0]
        if len(found) > 1:
            shift = squared_norms(grid, found[0][0] - found[1][0], material.inverse[cells], cells)
            quadrature_error[cells] += np.sqrt(shift) + np.abs(
                np.sqrt(found[0][1]) - np.sqrt(found[1][1])
            )
    if wells and equation.wells:
        amounts, spread = equation.well_sources()
        source, oscillation = source + amounts.sum(axis=1), oscillation + spread
    if global_any(
        grid.comm, ~np.isfinite(source + quadrature_error + target[:, 0, 0] + material.most_decay)
    ):
        raise undefined_data(equation)
    return Loads(
        source, slopes, oscillation, target, remainder, quadrature_error, mean_error * grid.volumes
    )


def _project_flux(
    grid: Grid, cells: slice, flux: np.ndarray, rule: Rule, slopes: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = flux - bubbles(grid, cells, slopes, rule.points)
    linear = weigh(rule.projection, values)
    values -= weigh(rule.points, linear)
    squares = weighted_squares(
        np.ascontiguousarray(values), inverse[:, None], rule.weights, grid.axes
    )
    return linear, grid.volumes[cells] * squares


def true_flux_norms(
    equation: Equation, u: Expr, loads: Loads, mismatch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`||A^(-1/2) (flux - t)||` on each cell, where A varies, and its quadrature error.

    `t` is `loads.target - mismatch` plus the bubbles.
    """
    grid = equation.domain.grid
    fields = {"A": equation.diffusion, "flux": equation.flux(u)}
    rules = cell_rules(grid, list(fields.values()))
    norms = np.empty((2, grid.count))
    for cells, values in Sampler(grid, fields, rules.points).chunks():
        t = weigh(rules.points, loads.target[cells] - mismatch[cells])
        difference = values["flux"] - t - bubbles(grid, cells, loads.slopes[cells], rules.points)
        inverses = rules.split(invert(tensors(values["A"], grid.dim)))
        for k, ((part, rule), (inverse, _)) in enumerate(zip(rules.split(difference), inverses)):
            arrays = map(np.ascontiguousarray, (part, inverse))
            norms[k, cells] = weighted_squares(*arrays, rule.weights, grid.axes)
    norms = np.sqrt(norms * grid.volumes)
    return norms[0], np.abs(norms[0] - norms[1])
