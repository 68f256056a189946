"""A point value as a weighted mean over a ball; `docs/goals.md` has the proof."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.estimators.goals import radial
from fvfenicsx.estimators.goals.balls import Ball, largest_ball, varies
from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import global_any, global_range, global_sum
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import integrals

# Within this squared share of the radius, quadrature takes the potential as constant, and the rest
# is bounded. Less leaves less to bound, and a higher peak to enclose.
_CORE = 1e-8
_RTOL = 1e-6  # of the source's term; less is slower


def as_mean(equation: Equation, u: fem.Function, goal: Quantity) -> Quantity | str:
    """A linear goal with the same exact value as that at `goal.point`, or why there is none."""
    assert goal.point is not None
    grid, ball = equation.domain.grid, largest_ball(equation, goal.point[0])
    if isinstance(ball, str):
        return f"the point value is not bounded in the energy norm, since {ball}"
    drift = ball.drift @ ball.drift / 4
    if rate := drift + abs(ball.reaction):
        ball = replace(ball, radius=min(ball.radius, np.sqrt(radial.MOST_DECAY / rate)))
    potential = radial.Potential.of(grid.dim, (drift + ball.reaction) * ball.radius**2)

    # The weight and the potential belong to a unit source at the centre.
    mass = potential.mass * global_sum(grid.comm, ball.scales * ball.angles)
    volume = ball.radius**grid.dim / np.linalg.det(ball.metric)
    s, tilt = _coordinates(grid, ball)
    scales = np.where(ball.distances < ball.radius, ball.scales, 0) / (mass * volume)
    weight = grid.cell_function(scales) * ufl.max_value(1 - s, 0) ** radial.POWER * tilt
    known, errors = _source_term(grid, equation.supply, ball, potential)
    factor = ball.radius**2 / mass
    whole = potential.integral(np.ones(1)) * global_sum(grid.comm, ball.angles)
    return replace(
        goal,
        form=weight * u * ufl.dx(grid.mesh),
        point=None,
        constant=factor * known,
        slack=factor * errors,
        per_source=factor * whole,
    )


def _coordinates(grid: Grid, ball: Ball) -> tuple[Expr, Expr]:
    """The squared distance from the centre over the radius, and the factor that removes a drift."""
    centre, metric, drift = (
        fem.Constant(grid.mesh, values)
        for values in (ball.centre, ball.metric / ball.radius, -ball.radius / 2 * ball.drift)
    )
    y = metric * (ufl.SpatialCoordinate(grid.mesh) - centre)
    return sum(y[i] ** 2 for i in grid.axes), ufl.exp(ufl.dot(drift, y)) if ball.drift.any() else 1


def _source_term(
    grid: Grid, source: Expr, ball: Ball, potential: radial.Potential
) -> tuple[float, np.ndarray]:
    """The integral of the source times the potential over the unit ball, and each cell's error."""
    errors, cells = np.zeros(grid.count), np.flatnonzero(ball.distances < ball.radius)
    if is_zero(source):
        return 0.0, errors
    means, angle = cell_means(grid, source), global_sum(grid.comm, ball.angles)
    level = global_sum(grid.comm, means * ball.angles) / angle
    tilts = radial.regular(grid.dim, ball.drift @ ball.drift * ball.radius**2 / 4)
    known = level * angle * potential.integral(tilts)
    low, high = global_range(grid.comm, means[cells])
    if low == high and not global_any(grid.comm, varies(grid, source)[cells]):
        return known, errors

    s, tilt = _coordinates(grid, ball)
    rest = (source - fem.Constant(grid.mesh, level)) * tilt
    capped = potential(ufl.min_value(ufl.max_value(s, _CORE), 1))
    density = np.linalg.det(ball.metric) / ball.radius**grid.dim
    amounts, errors[cells] = integrals(cells_of(grid, cells), density * rest * capped, _RTOL)
    # In the core, the potential and its cap are both positive.
    core = np.flatnonzero(ball.distances**2 <= _CORE * ball.radius**2)
    peak = potential.integral(np.ones(1), _CORE)
    peak += float(potential(_CORE)) * _CORE ** (grid.dim / 2) / grid.dim
    errors[core] += angle * peak * extremes(cells_of(grid, core), rest, effort=0).size
    return known + global_sum(grid.comm, amounts), errors
