"""Numbers from a problem's data, checked. They are taken at each solve, as data may change."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx._jit import kernel, scratch
from fvfenicsx.dual.fields import conductances
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import Sampler, average, cell_means, on_boundary, on_cells
from fvfenicsx.expressions.structure import is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import name_cells, point_text
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.ranges.limits import facet_limits
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import boundary_of, cells_of

# The Peclet number of the domain above which multigrid for diffusion stops converging well.
_DOMINANT_PECLET = 50
# Where a diffusion that depends on u vanishes, this share of its largest value stands in for it.
# It is below any contrast that can be solved for, and its inverse square is finite.
_DRY = 1e-20
# It vanishes in a cell where it falls below this share of its mean there. A larger share would
# keep more of a steep but regular diffusion out of the estimate.
_VANISHING = 1e-6


def tensors(values: np.ndarray, dim: int) -> np.ndarray:
    """(cell, point, d, d) Sampled diffusion as tensors, also where it is scalar."""
    if values.ndim == 4:
        return values
    result = np.zeros((*values.shape, dim, dim))
    for axis in range(dim):
        result[:, :, axis, axis] = values
    return result


def invert(matrices: np.ndarray) -> np.ndarray:
    """Inverses of (..., d, d) tensors; NaN where one is not symmetric positive definite."""
    dim = matrices.shape[-1]
    flat = np.require(matrices.reshape(-1, dim, dim), float, ["C", "W"])
    return _invert(flat, tuple(range(dim))).reshape(matrices.shape)


def mean_diffusion(equation: Equation) -> np.ndarray:
    """(cell, d, d) The mean diffusion tensor. Refuses one that is not positive definite.

    One that depends on `u` may be 0, as where an aquifer is dry; its mean is then barely positive.
    """
    grid = equation.domain.grid
    rule = simplex.rule(grid.dim, 2)
    means = np.empty((grid.count, grid.dim, grid.dim))
    unfit, undefined = np.zeros((2, grid.count), bool)
    for cells, values in Sampler(grid, {"A": equation.diffusion}, rule.points).chunks():
        sampled = tensors(values["A"], grid.dim)
        means[cells] = average(sampled, rule.weights)
        if (bad := _unfit(equation, sampled)).any():
            unfit[cells] = bad.any(axis=1)
            undefined[cells] = ~np.isfinite(sampled).all(axis=(1, 2, 3))
    if not equation.dual:
        found = remembered(cells_of(grid), [equation.diffusion])
        means[found.rows] = true = tensors(found.means[0], grid.dim).mean(axis=1)
        unfit[found.rows] |= _unfit(equation, true)
        undefined[found.rows] |= ~np.isfinite(true).all(axis=(1, 2))
    refuse_diffusion(grid, unfit, undefined, ", also for the first `guess` of u" * equation.frozen)
    if equation.frozen:
        sizes = np.einsum("kii->k", means)
        least = _DRY * (global_max(grid.comm, sizes) or 1.0)
        means[sizes < least] = least * np.eye(grid.dim)
    return means


def _unfit(equation: Equation, values: np.ndarray) -> np.ndarray:
    """A mask of the (..., d, d) tensors that cannot be the equation's diffusion."""
    unfit = np.isnan(invert(values)[..., 0, 0])
    return unfit & (values != 0).any(axis=(-2, -1)) if equation.frozen and unfit.any() else unfit


def vanishing_cells(equation: Equation) -> np.ndarray:
    """For data evaluated at a solution, a mask of the cells where the diffusion reaches 0."""
    grid, A = equation.domain.grid, equation.diffusion
    if not equation.frozen or is_cellwise(A):
        return np.zeros(grid.count, bool)
    corners = on_cells(grid, ufl.tr(A) if A.ufl_shape else A, np.eye(grid.dim + 1))
    return corners.min(axis=1) <= _VANISHING * corners.mean(axis=1)


def without_vanishing(equation: Equation) -> Equation:
    """The equation with the mean of its diffusion in the `vanishing_cells`.

    Estimates weigh a flux by the inverse of the diffusion, which has no integral there.
    """
    grid, A = equation.domain.grid, equation.diffusion
    if not equation.frozen or not global_any(grid.comm, cells := vanishing_cells(equation)):
        return equation
    dry = grid.cell_function(cells.astype(float))
    means = mean_diffusion(equation)
    mean = grid.cell_function(means if A.ufl_shape else means[:, 0, 0])
    result = replace(equation, diffusion=ufl.conditional(dry > 0.5, mean, A))
    return result.placed_as(equation)


def refuse_diffusion(
    grid: Grid, unfit: np.ndarray, undefined: np.ndarray, advice: str = ""
) -> None:
    """Raise for the masked cells, if there are any."""
    if not global_any(grid.comm, unfit):
        return
    if where := name_cells(grid, undefined):
        raise InputError(f"diffusion is NaN or infinite in {where}; it must be finite{advice}")
    raise InputError(
        f"diffusion is not positive definite in {name_cells(grid, unfit)}; it must be a positive "
        f"number or a symmetric tensor with positive eigenvalues{advice}"
    )


def convection_dominates(equation: Equation, diffusion: np.ndarray) -> bool:
    """Whether the Peclet number of the whole domain is anywhere large, for (cell, d, d) tensors."""
    if not equation.convective:
        return False
    grid = equation.domain.grid
    speeds = np.linalg.norm(cell_means(grid, equation.velocity), axis=1)
    return (
        global_max(grid.comm, speeds * grid.dim / np.einsum("kii->k", diffusion)) * grid.extent
        > _DOMINANT_PECLET
    )


def dirichlet_values(equation: Equation) -> np.ndarray:
    """The Dirichlet value at each node, or 0; the middle one where its facets' limits differ."""
    grid = equation.domain.grid
    values = np.zeros(grid.boundary.nodes.shape)
    for side in equation.dirichlet_sides:
        facets = boundary_of(grid, side.facets)
        values[side.facets] = facet_limits(facets, side.data[0], np.eye(grid.dim))[0]
    if global_any(grid.comm, ~np.isfinite(values)):
        raise undefined_data(equation)
    nodes, values = grid.boundary.nodes[equation.dirichlet], values[equation.dirichlet]
    extremes = grid.nodes.largest(nodes, np.stack([values, -values], axis=2), -np.inf)
    result, fixed = np.zeros(grid.nodes.size), equation.forest.roots
    result[fixed] = (extremes[fixed, 0] - extremes[fixed, 1]) / 2
    return result


def undefined_data(equation: Equation) -> InputError:
    """The error for a result that is not finite, naming the data that caused it."""
    grid = equation.domain.grid
    points = simplex.rule(grid.dim, 4, 3).points
    for name in equation.coefficients:
        bad = np.zeros(grid.count, bool)
        for cells, values in Sampler(grid, {name: getattr(equation, name)}, points).chunks():
            bad[cells] = ~np.isfinite(values[name]).reshape(len(values[name]), -1).all(axis=1)
        if where := name_cells(grid, bad):
            return InputError(f"{name} is NaN or infinite in {where}; it must be finite")
    points = np.vstack([np.eye(grid.dim), simplex.rule(grid.dim - 1, 4, 3).points])
    for side in equation.sides:
        for data in side.data:
            bad = np.zeros(len(side.facets))
            bad[side.facets] = ~np.isfinite(on_boundary(grid, data, points, side.facets)).all(1)
            if where := name_cells(grid, grid.per_cell(bad) > 0):
                return InputError(f"{side.name} has NaN or infinite data at {where}")
    return InputError("the data is NaN or infinite at a quadrature point; it must be finite")


def round_off(grid: Grid, u: fem.Function, diffusion: np.ndarray) -> float:
    """The energy of a change in the last digits of each value of `u`."""
    values = u.x.array.take(u.function_space.dofmap.list[: grid.count])
    return 1e-15 * np.sqrt(
        global_sum(
            grid.comm, np.vdot(conductances(grid, diffusion), values[:, : grid.dim + 1] ** 2)
        )
    )


def some_node(grid: Grid, mask: np.ndarray) -> tuple[np.ndarray, str]:
    """One node of a mask, the same on any number of ranks: its own mask, and its position."""
    mask, point = mask.copy(), []
    for axis in grid.x.T:
        point.append(global_max(grid.comm, axis[mask], -np.inf))
        mask &= axis == point[-1]
    numbers = grid.nodes.global_indices()
    return numbers == global_max(grid.comm, numbers[mask]), point_text(point)


@kernel
def _invert(matrices: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Gauss-Jordan elimination, whose pivots are positive just if the matrix is definite."""
    d = len(axes)
    result = np.empty_like(matrices)
    a = scratch()
    for k in range(len(matrices)):
        fit = True
        for i in range(d):
            for j in range(d):
                a[i, j] = matrices[k, i, j]
                size = matrices[k, i, i] + matrices[k, j, j]
                fit &= abs(matrices[k, i, j] - matrices[k, j, i]) <= 1e-12 * size
        for p in range(d):
            fit &= a[p, p] > 1e-15 * matrices[k, p, p]
            scale, a[p, p] = 1 / a[p, p], 1.0
            for j in range(d):
                a[p, j] *= scale
            for i in range(d):
                if i != p:
                    factor, a[i, p] = a[i, p], 0.0
                    for j in range(d):
                        a[i, j] -= factor * a[p, j]
        for i in range(d):
            for j in range(d):
                result[k, i, j] = a[i, j] if fit else np.nan
    return result
