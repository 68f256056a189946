"""Proven ranges of the heads that an approximation has on a screen's sections."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.estimators.wells.regular import Regular
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.footprints import Bore, Footprint
from fvfenicsx.model.screens import Screen
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.schemes.wells.leftovers import Leftovers


def evenness(regular: Regular, k: int) -> np.ndarray:
    """For each section, an even source's density over the largest one of its own."""
    detail, comm = regular.detail, regular.detail.grid.comm
    screen, (units, sizes) = detail.screens[k], detail.equation.sections[k]
    densities = screen.densities(detail.grid, detail.equation.screen_weights(screen))
    peaks = np.array([global_max(comm, own[unit.cells]) for own, unit in zip(densities, units)])
    return np.minimum(sizes / (peaks * np.diff(screen.breaks)), 1)


def head_defects(
    regular: Regular, u: fem.Function, screens: tuple[Screen, ...]
) -> dict[int, np.ndarray]:
    """For each coupled screen, the `head_ranges` less the head at which it is held."""
    return {
        k: head_ranges(regular, u, k) - (screen.well.head or 0)
        for k, screen in enumerate(screens)
        if screen.coupled
    }


def head_ranges(regular: Regular, u: fem.Function, k: int) -> np.ndarray:
    """(2, section) For a continuous `u` plus the potentials, less the hydrostatic function."""
    detail, rates = regular.detail, regular.rates
    screen, uneven = detail.screens[k], 1 - evenness(regular, k)
    samples, ranges, field = detail.on_axis(k, u), [], u
    if regular.equation.body_force is not None:  # a dual problem has none
        mesh, slope = detail.grid.mesh, detail.gravities[k]
        arm = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, screen.bore.ends.mean(axis=0))
        field = u - ufl.dot(fem.Constant(mesh, slope), arm)
        samples = samples - detail.hydrostatic(k, detail.axis_points(k))
    for section, unit, values, loose in zip(
        screen.sections, detail.equation.sections[k][0], samples, uneven
    ):
        first, second = (
            _by_cells(regular, field, unit),
            _by_axis(regular, field, section, unit, values, loose),
        )
        ranges.append((max(first[0], second[0]), min(first[1], second[1])))
    result, signs = np.transpose(ranges), np.array([[-1], [1]])
    for other, known in detail.known.items():
        strengths = known.strengths(rates[other])
        if other != k:
            result += _of_another(regular, k, other, uneven)
            continue
        along = screen.bore.place(detail.axis_points(k))[1]
        ends = np.column_stack([screen.breaks[:-1], along, screen.breaks[1:]])
        slack = known.psi.mean * uneven * np.ptp(known.ramps(strengths, ends), axis=1)
        slack += np.abs(strengths).max() * Leftovers(known.patch, regular.medium).mean_errors(
            known.psi
        )
        result += known.psi.mean * known.ramps.means(strengths) + signs * slack
    return result


def _by_cells(regular: Regular, u: Expr, unit: Footprint) -> tuple[float, float]:
    """A cell that the bore fills gives its mean, and any other its range."""
    grid = regular.detail.grid
    cells, shares = cells_of(grid, unit.cells), unit.rates.sum(axis=1)
    found, means = extremes(cells, u), project(cells, u, 0).means
    low, high = (np.where(unit.spread > 0, end, means) for end in (found.least, found.most))
    return global_sum(grid.comm, shares * low), global_sum(grid.comm, shares * high)


def _by_axis(
    regular: Regular, u: Expr, section: Bore, unit: Footprint, values: np.ndarray, uneven: float
) -> tuple[float, float]:
    """The mean of samples on the axis, with what the slopes of u allow between and beside them."""
    grid = regular.detail.grid
    cells, comm = cells_of(grid, unit.cells), grid.comm

    def slopes(direction: np.ndarray) -> np.ndarray:
        return extremes(cells, ufl.dot(fem.Constant(grid.mesh, direction), ufl.grad(u))).size

    across = np.hypot(*map(slopes, np.linalg.pinv(section.frame)))
    slack = (section.radius or 0) * global_max(comm, across)
    if grid.dim == 3:
        along = np.clip(section.place(grid.x[grid.cells[unit.cells]])[1], 0, section.length)
        steep = slopes(section.axis)
        rise = min(
            global_max(comm, steep) * section.length,
            global_sum(comm, steep * np.ptp(along, axis=1)),
        )
        between = rise / (2 * len(values))
        slack += between + uneven * min(
            rise, np.ptp(values) + global_max(comm, steep) * section.length / len(values)
        )
    return values.mean() - slack, values.mean() + slack


def _of_another(regular: Regular, k: int, other: int, uneven: np.ndarray) -> np.ndarray:
    """(2, section) Another well's potential, by its range around each sample."""
    detail = regular.detail
    screen, known = detail.screens[k], detail.known[other]
    theirs, strengths = known.patch.screen.bore, known.strengths(regular.rates[other])
    across, along = theirs.place(points := detail.axis_points(k))
    own, half = (
        np.linalg.pinv(screen.bore.frame),
        np.diff(screen.breaks)[:, None] / (2 * points.shape[1]),
    )
    radius, axis = screen.bore.radius or 0, screen.bore.axis
    beside = radius * np.linalg.norm(own @ theirs.frame, 2) + half * np.linalg.norm(
        axis @ theirs.frame
    )
    ahead = radius * np.linalg.norm(own @ theirs.axis) + half * abs(axis @ theirs.axis)
    distances = np.linalg.norm(across, axis=2)
    heights = known.psi(distances + beside), known.psi(np.maximum(distances - beside, 0))
    # The strength is linear between the ends of the ramps.
    places = [
        np.clip(knot, along - ahead, along + ahead)
        for knot in (-np.inf, np.inf, *known.ramps.zones.ravel())
    ]
    products = np.array([known.ramps(strengths, s) * height for s in places for height in heights])
    low, high = products.min(axis=0), products.max(axis=0)
    slack = uneven * (high.max(axis=1) - low.min(axis=1))
    return np.array([low.mean(axis=1) - slack, high.mean(axis=1) + slack])
