"""The operator's coefficients on each cell, and the constants that follow from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import ufl

from fvfenicsx._jit import kernel
from fvfenicsx.expressions.program import vanishes
from fvfenicsx.expressions.sampling import cell_means, on_cells
from fvfenicsx.expressions.structure import Expr, eigenvalue_range, is_cellwise, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import invert, mean_diffusion, refuse_diffusion, tensors
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.extremes import Extremes, extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project

# Terms that cancel on paper leave round-off. Up to this share of their size it counts as zero.
CANCELLATION = 1e-11
# Any M gives a valid bound, so its quadrature may be this coarse.
_MEAN_RTOL = 1e-3
# The least diffusion on a piece is worked out until it is this share of a value there. A larger
# share gives a slightly smaller Poincare constant, for many more pieces.
_SOFTEST_SHARE = 0.5


@dataclass(frozen=True)
class Material:
    """Proven bounds on the operator's coefficients, for each cell.

    Attributes:
        diffusion, inverse: (cell, d, d) The harmonic mean M of A, and its inverse.
        softest, stiffest: `softest * M <= A <= stiffest * M` on the cell.
        varying: Whether A differs from M anywhere, on any rank.
        size: The cell's diameter in the metric of `inverse`.
        least_decay, most_decay: The range of `gamma = c + div(b) / 2`.
        speed: The largest `sqrt(b . b / A)`.
        stretch: The largest `|div(b)| / 2`.
        damped: A mask of the cells where that is nowhere above gamma.
        negative: A mask of the cells where gamma is known to be negative.
        degenerate: One of those where A is not proven to stay positive definite.
        unbounded: One of those where a coefficient could not be enclosed. In both, the numbers
            above are mere samples.
    """

    diffusion: np.ndarray
    inverse: np.ndarray
    softest: np.ndarray
    stiffest: np.ndarray
    varying: bool
    size: np.ndarray
    least_decay: np.ndarray
    most_decay: np.ndarray
    speed: np.ndarray
    stretch: np.ndarray
    damped: np.ndarray
    negative: np.ndarray
    degenerate: np.ndarray
    unbounded: np.ndarray
    grid: Grid = field(repr=False)
    decay: Expr = field(repr=False)

    @cached_property
    def damping(self) -> np.ndarray:
        """`||v|| <= damping * |||v|||`, by the reaction alone."""
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(np.maximum(self.least_decay, 0) + 0.0)

    @cached_property
    def poincare(self) -> np.ndarray:
        """`||v - mean|| <= poincare * ||A^(1/2) grad v||`, by Payne and Weinberger (1960)."""
        return self.size / (np.pi * np.sqrt(self.softest))

    @cached_property
    def majorant(self) -> np.ndarray:
        """(cell, d, d) A constant tensor that is at least A."""
        return self.diffusion * self.stiffest[:, None, None] if self.varying else self.diffusion

    @cached_property
    def mean_decay(self) -> np.ndarray:
        """A lower bound on the mean of gamma. Its first use is collective."""
        found = project(cells_of(self.grid), self.decay, 0)
        least = np.fmax(found.means - found.mean_error, self.least_decay)
        return np.maximum(np.minimum(least, self.most_decay), 0)


def sample_material(equation: Equation) -> Material:
    """The coefficients of a linear equation."""
    grid, cells = equation.domain.grid, cells_of(equation.domain.grid)
    diffusion, inverse, softest, stiffest, degenerate = _diffusion(equation)
    speed, stretch, noise = np.zeros((3, grid.count))
    (unbounded, damped), decay = np.zeros((2, grid.count), bool), equation.loss
    if equation.convective:
        speed, unbounded = _speed(equation, inverse)
        speed /= np.sqrt(softest)
        # A divergence is a sum of terms of the size |b| / h.
        noise = CANCELLATION * _sampled_size(grid, equation.velocity) / grid.diameters
        if not _cancels(grid, equation.divergence):
            found, failed = extremes(cells, equation.divergence / 2).finite()
            noise += CANCELLATION / 10 * found.size
            stretch, unbounded = np.where(found.size <= noise, 0, found.size), unbounded | failed
            decay = ufl.zero() if _cancels(grid, equation.decay) else equation.decay
            other = equation.loss + (-1 if equation.advective else 1) * equation.divergence
            excess = ufl.min_value(equation.loss, other)  # gamma less |div(b)| / 2
            damped = extremes(cells, excess, noise=noise).least >= -noise
    if not is_cellwise(decay):
        noise += CANCELLATION / 10 * _sampled_size(grid, decay)
    found, failed = extremes(cells, decay, noise=noise).finite()
    least, most = without_noise(found, noise)
    return Material(
        diffusion,
        inverse,
        softest,
        stiffest,
        global_any(grid.comm, softest < stiffest),
        _sizes(grid.x, grid.cells, inverse, grid.axes),
        least,
        most,
        speed,
        stretch,
        damped,
        found.witness < -noise,
        degenerate,
        unbounded | failed,
        grid,
        decay,
    )


def without_noise(found: Extremes, noise: np.ndarray) -> list[np.ndarray]:
    """The ends of a range, with 0 for those that are round-off."""
    ends = [found.least, found.most]
    return [np.where(np.abs(end) <= noise, 0, end) for end in ends] if noise.any() else ends


def _cancels(grid: Grid, expression: Expr) -> bool:
    return is_zero(expression) or (not is_cellwise(expression) and vanishes(grid, expression))


def _sampled_size(grid: Grid, expression: Expr) -> np.ndarray:
    points = (
        simplex.centre(grid.dim) if is_cellwise(expression) else simplex.rule(grid.dim, 2).points
    )
    sizes = np.abs(on_cells(grid, expression, points))
    return np.nan_to_num(sizes.max(axis=tuple(range(1, sizes.ndim))), posinf=0)


def _speed(equation: Equation, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest `sqrt(b . b / M)`, and where it is not known."""
    grid, b = equation.domain.grid, equation.velocity
    if is_cellwise(b):
        values = cell_means(grid, b)[:, None]
    elif is_cellwise(ufl.grad(b)) and equation.expansion is not None:  # convex, so at a vertex
        values = on_cells(grid, b, np.eye(grid.dim + 1))
    else:
        square = ufl.dot(grid.cell_function(inverse) * b, b)
        found, unbounded = extremes(cells_of(grid), square).finite()
        return np.sqrt(found.size), unbounded
    return np.sqrt((values @ inverse * values).sum(axis=2).max(axis=1)), np.zeros(grid.count, bool)


def _diffusion(equation: Equation) -> tuple[np.ndarray, ...]:
    """M, its inverse, `softest`, `stiffest`, and where A is not proven to be definite."""
    grid, A = equation.domain.grid, equation.diffusion
    if is_cellwise(A):
        mean = tensors(cell_means(grid, A)[:, None], grid.dim)[:, 0]
        inverse = invert(mean)
        if global_any(grid.comm, np.isnan(inverse[:, 0, 0])):
            mean_diffusion(equation)  # names the fault
        return mean, inverse, *np.ones((2, grid.count)), np.zeros(grid.count, bool)
    mean_diffusion(equation)
    means = project(cells_of(grid), ufl.inv(A) if A.ufl_shape else 1 / A, 0, _MEAN_RTOL).means
    inverse = tensors(means[:, None], grid.dim)[:, 0]
    mean = invert(inverse)
    unfit = np.isnan(mean[:, 0, 0])
    refuse_diffusion(grid, unfit, unfit & False)
    softest, stiffest, negative = (_tensor_range if A.ufl_shape else _scalar_range)(
        grid, A, mean, inverse
    )
    refuse_diffusion(grid, negative, negative & False)
    degenerate = ~((softest > 0) & (stiffest < np.inf))
    constant = stiffest - softest <= CANCELLATION
    softest = np.where(constant | ~(softest > 0), 1, softest)
    stiffest = np.where(constant, 1, np.where(degenerate, 2, stiffest))
    return mean, inverse, softest, stiffest, degenerate


def _scalar_range(
    grid: Grid, A: Expr, _: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, ...]:
    found = extremes(cells_of(grid), A, noise=np.zeros(grid.count), share=_SOFTEST_SHARE)
    return found.least * inverse[:, 0, 0], found.most * inverse[:, 0, 0], found.witness < 0


def _tensor_range(
    grid: Grid, A: Expr, mean: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The eigenvalues of `A / M` are real, so the trace of its square bounds the largest."""
    departures = []
    for ratio in grid.cell_function(inverse) * A, ufl.inv(A) * grid.cell_function(mean):
        change = ratio - ufl.Identity(grid.dim)
        departures.append(np.sqrt(extremes(cells_of(grid), ufl.tr(change * change)).size))
    softest = np.fmax(1 / (1 + departures[1]), 1 - departures[0])
    # Far from M, A is definite just if its leading minors are positive.
    far, negative = np.flatnonzero(~(departures[0] < 1)), np.zeros(grid.count, bool)
    for size in range(1, grid.dim + 1) if global_any(grid.comm, len(far)) else ():
        minor = ufl.det(ufl.as_matrix([[A[i, j] for j in range(size)] for i in range(size)]))
        found = extremes(cells_of(grid, far), minor, noise=np.zeros(len(far)), share=_SOFTEST_SHARE)
        softest[far] *= found.least > 0
        negative[far] |= found.witness < 0
    stiffest = 1 + departures[0]
    if ends := eigenvalue_range(A):  # as of a dispersion tensor, also where its direction is lost
        noise, own = np.zeros(grid.count), np.linalg.eigvalsh(mean)
        least = extremes(cells_of(grid), ends[0], noise=noise, share=_SOFTEST_SHARE).least
        softest = np.fmax(softest, least / own[:, -1])
        stiffest = np.fmin(stiffest, extremes(cells_of(grid), ends[1]).most / own[:, 0])
    return softest, stiffest, negative


@kernel
def _sizes(
    x: np.ndarray, cells: np.ndarray, metric: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    """The longest edge of each cell in its (n, d, d) metric."""
    d = len(axes)
    result = np.empty(len(cells))
    for k in range(len(cells)):
        longest = 0.0
        for a in range(d):
            for b in range(a + 1, d + 1):
                p, q, total = cells[k, a], cells[k, b], 0.0
                for i in range(d):
                    for j in range(d):
                        total += (x[p, i] - x[q, i]) * metric[k, i, j] * (x[p, j] - x[q, j])
                longest = max(longest, total)
        result[k] = np.sqrt(longest)
    return result
