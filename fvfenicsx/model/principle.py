"""The range to which the maximum principle confines the exact solution.

In a cell a constant M leaves the residual `k M - f`, with `k = c + div(b)`. On an open side it
leaves the diffusive outflow `h M + q`. If no k or h is negative, then `u <= M` for every M that is
above the Dirichlet data and makes no residual negative; and likewise from below.
"""

from collections.abc import Iterator

import numpy as np
import ufl

from fvfenicsx.expressions.sampling import Sampler, on_boundary
from fvfenicsx.expressions.structure import Expr, is_zero, may_jump
from fvfenicsx.mesh import simplex
from fvfenicsx.model.continuity import normal_jumps
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_max, global_min
from fvfenicsx.ranges.means import remembered
from fvfenicsx.ranges.pieces import boundary_of, cells_of

# A divergence or a normal velocity below this share of the velocity's own scale is a solver's
# residue. Less would deny the principle to computed flows.
_RESIDUE = 1e-7
_INSIDE = 1e-6  # how far vertices are moved into their simplex, where data may jump
_RULE = 5  # of the points that sample resolved data; more costs time where a range is in doubt

type Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # k, f, and k in the adjoint problem


def allowed_range(
    equation: Equation, *, thorough: bool, start: tuple[float, float] = (np.inf, -np.inf)
) -> tuple[float, float]:
    """The least and the greatest value of a linear problem's solution; infinite if there is none.

    Args:
        thorough: Without it the data is read at few points, and the range may be too narrow.
        start: In time, the range of the initial state.
    """
    if equation.body_force is not None:  # then a constant carries a flux
        return -np.inf, np.inf
    if any(screen.coupled and screen.rates is None for screen in equation.screens):
        return -np.inf, np.inf  # the signs of these sources are not known yet
    grid = equation.domain.grid
    (low, high), gains, produces = start, False, False
    with np.errstate(all="ignore"):
        for k, f, adjoint in (*_in_cells(equation, thorough), *_on_sides(equation, thorough)):
            levels = f / np.maximum(k, 0.0)  # NaN where both vanish, which says nothing
            low = np.fmin.reduce(levels, axis=None, initial=low)
            high = np.fmax.reduce(levels, axis=None, initial=high)
            gains |= bool((k < 0).any())
            produces |= bool((adjoint < 0).any())
    low, high = global_min(grid.comm, low), global_max(grid.comm, high, -np.inf)
    if thorough and equation.convective and not equation.advective:
        gains = global_any(grid.comm, normal_jumps(equation)) or gains
        gains = gains or may_jump(equation.velocity)
    if low <= high and not global_any(grid.comm, gains):
        return low, high
    if low > high or global_any(grid.comm, produces):
        return -np.inf, np.inf
    # A flow that converges piles u up without limit, but it keeps its sign.
    return 0.0 if low >= 0 else -np.inf, 0.0 if high <= 0 else np.inf


def _points(dim: int, thorough: bool) -> np.ndarray:
    centre = simplex.centre(dim)
    if not thorough:
        return centre
    vertices = centre + (1 - _INSIDE) * (np.eye(dim + 1) - centre)
    return np.vstack([vertices, simplex.rule(dim, _RULE, 2 if dim == 1 else 1).points])


def _in_cells(equation: Equation, thorough: bool) -> Iterator[Terms]:
    grid, divergence = equation.domain.grid, equation.divergence
    wells = equation.well_sources()[0].sum(axis=1) / grid.volumes
    if not equation.transport:  # a well is far denser than its cell's mean
        wells[wells != 0] *= np.inf
    fields = {"c": equation.loss, "f": equation.supply, "div": divergence, "b": _speed(equation)}

    def terms(cells: np.ndarray | slice, c: Expr, f: Expr, div: Expr, b: Expr) -> Terms:
        noise = _RESIDUE * b / grid.diameters[cells, None]
        k, adjoint = (c, c - div) if equation.advective else (c + div, c)
        return _cleaned(k, noise, c), f + wells[cells, None], _cleaned(adjoint, noise, c)

    for cells, values in Sampler(grid, fields, _points(grid.dim, thorough)).chunks():
        yield terms(cells, **values)
    if thorough:
        found = remembered(cells_of(grid), list(fields.values()))
        yield terms(found.rows, *found.means)


def _on_sides(equation: Equation, thorough: bool) -> Iterator[Terms]:
    grid, normal = equation.domain.grid, equation.normal_velocity
    for side in equation.sides:
        if side in equation.open_sides:
            total = side.transfer + side.carried(normal)
            fields = [
                total - side.normal(normal),
                -side.outflow(ufl.zero(), normal),
                total,
                side.transfer,
            ]
        else:
            one = ufl.as_ufl(1.0)
            fields = [one, side.data[0], one, one]
        fields.append(_speed(equation) if side in equation.open_sides else ufl.zero())
        points = _points(grid.dim - 1, True)
        samples = [[on_boundary(grid, field, points, side.facets) for field in fields]]
        if thorough:
            samples.append(remembered(boundary_of(grid, side.facets), fields).means)
        for k, f, adjoint, h, b in samples:
            yield _cleaned(k, _RESIDUE * b, h), f, _cleaned(adjoint, _RESIDUE * b, h)


def _speed(equation: Equation) -> Expr:
    b = equation.velocity
    return ufl.zero() if is_zero(b) else ufl.sqrt(ufl.dot(b, b))


def _cleaned(weight: np.ndarray, noise: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A weight without the velocity's residue: 0, or its `own` part if that is as small."""
    return np.where(np.abs(weight) > noise, weight, np.where(np.abs(own) > noise, 0.0, own)) + 0.0
