"""The flux that Neumann and Robin conditions ask of a discrete solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.conditions import Side
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import linear_rms, project_twice, rule_pair


@dataclass(frozen=True)
class BoundaryLoads:
    """By row of `grid.boundary`, and 0 on Dirichlet facets.

    Attributes:
        outflow: The integral of the total flux that the condition sets.
        slopes: (facet, vertex) That flux's projection onto P1, less its mean.
        oscillation: The dual norm of what the projection leaves out.
        least_weight, most_weight: The range of the energy norm's boundary weight w.
        skew: The largest `|b . n| / (2 sqrt(w))`.
        mean_error: How much larger `outflow` is by the coarse rule.
    """

    outflow: np.ndarray
    slopes: np.ndarray
    oscillation: np.ndarray
    least_weight: np.ndarray
    most_weight: np.ndarray
    skew: np.ndarray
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


def sample_boundary(
    equation: Equation, outflow: Callable[[Side], Expr], material: Material, *, enrich: bool = True
) -> BoundaryLoads:
    """The loads for an `outflow` on each open side. Without `enrich`, `slopes` is oscillation."""
    grid, boundary = equation.domain.grid, equation.domain.grid.boundary
    splits = 8 if grid.dim == 2 else 2
    linear = np.zeros(boundary.nodes.shape)
    rest, disagreement, least, most, skew, mean_error = np.zeros((6, len(linear)))
    for side in equation.open_sides:
        fields = {
            "outflow": outflow(side),
            "weight": equation.boundary_weight(side),
            "normal": equation.normal_velocity,
            "b": equation.velocity,
        }
        rows, rules = side.facets, rule_pair(grid.dim - 1, splits, list(fields.values()))
        values = Sampler(grid, fields, rules.points)(*boundary.facets(rows))
        linear[rows], rest[rows], disagreement[rows], mean_error[rows] = project_twice(
            values["outflow"], rules
        )
        noise = 1e-11 * np.abs(values["b"]).max(axis=(1, 2))[:, None]
        weight = np.where(np.abs(values["weight"]) <= noise, 0, values["weight"])
        least[rows], most[rows] = weight.min(axis=1), weight.max(axis=1)
        half = np.abs(values["normal"]) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            skew[rows] = np.where(half <= noise, 0, half / np.sqrt(np.abs(weight))).max(axis=1)
    if global_any(grid.comm, ~np.isfinite(disagreement)):
        raise undefined_data(equation)
    mean = linear.mean(axis=1)
    slopes = linear - mean[:, None]
    if not enrich:
        rest, slopes = np.hypot(rest, linear_rms(slopes)), 0 * slopes
    scale = trace_constants(equation, material) * np.sqrt(boundary.areas)
    return BoundaryLoads(
        mean * boundary.areas,
        slopes,
        scale * rest,
        least,
        most,
        skew,
        scale * disagreement,
        mean_error * boundary.areas,
    )
