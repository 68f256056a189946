"""Integrals of steps and peaks, held to their closed forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

from fvfenicsx.expressions.program import vanishes
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals, project
from helpers import COMM, cube, distorted, largest

STEPS = {
    "conditional": lambda s: ufl.conditional(s > 0, 1, 0),
    "sign": lambda s: (1 + ufl.sign(s)) / 2,
    "quotient": lambda s: (1 + s / abs(s)) / 2,
    "turned quotient": lambda s: 0.5 - 0.25 * abs(2 * s) / -s,
    "root": lambda s: 0.5 + 0.5 * s / ufl.sqrt(s**2),
    "sum over": lambda s: (s + abs(s)) / (2 * s),
    "maximum over": lambda s: ufl.max_value(s, 0) / s,
    "tanh": lambda s: (1 + ufl.tanh(1e7 * s)) / 2,
    "logistic": lambda s: 1 / (1 + ufl.exp(-1e7 * s)),
    "softened": lambda s: 0.5 + 0.5 * s / (abs(s) + 1e-12),
    "clamped": lambda s: ufl.min_value(ufl.max_value(0.5 + 1e7 * s, 0), 1),
}


def total(simplices, field):
    return [COMM.allreduce(part.sum()) for part in integrals(simplices, field)]


def squared_distance(x, centre=(0.37, 0.52, 0.44)):
    return sum((x[c] - centre[c]) ** 2 for c in range(len(x)))


@pytest.mark.parametrize("step", STEPS)
def test_a_straight_step_in_any_spelling(dim, step):
    grid = distorted(dim, 2).grid
    x = ufl.SpatialCoordinate(grid.mesh)
    value, error = total(cells_of(grid), STEPS[step](0.3 + 0.2 * x[1] - x[0]) * x[1])
    assert abs(value - (0.3 / 2 + 0.2 / 3)) <= error + 1e-10
    assert error < (1e-10 if list(STEPS).index(step) < 7 else 5e-3)


@pytest.mark.parametrize("radius", [0.3, 1e-4])
@pytest.mark.parametrize("step", ["conditional", "sign", "quotient"])
def test_a_ball(dim, step, radius):
    grid = distorted(dim, 2).grid
    inside = STEPS[step](radius**2 - squared_distance(ufl.SpatialCoordinate(grid.mesh)))
    value, error = total(cells_of(grid), inside)
    exact = math.pi * radius**2 * (1 if dim == 2 else 4 * radius / 3)
    assert abs(value - exact) <= error <= (0.01 if dim == 2 else 0.3) * exact
    assert value == pytest.approx(exact, rel=1e-4 if dim == 2 else 3e-3)


@pytest.mark.parametrize("width", [0.03, 1e-5])
def test_a_peak_that_no_point_hits(dim, width):
    grid = cube(dim, 2).grid
    peak = ufl.exp(-squared_distance(ufl.SpatialCoordinate(grid.mesh)) / width**2)
    value, error = total(cells_of(grid), peak)
    exact = (math.sqrt(math.pi) * width) ** dim
    assert abs(value - exact) <= error <= 0.1 * exact
    assert value == pytest.approx(exact, rel=1e-4)


def test_a_patch_on_the_boundary_has_its_moments(dim):
    domain = distorted(dim, 2)
    grid, top = domain.grid, domain.boundary_part("top")
    x = ufl.SpatialCoordinate(grid.mesh)
    found = project(boundary_of(grid, top), ufl.conditional(x[0] < 0.19, 1, 0), 1)
    mass = (1 + np.eye(dim)) / (dim * (dim + 1))
    moments = np.einsum("ka,ab,kb->k", found.values, mass, grid.x[grid.boundary.nodes[top], 0])
    assert COMM.allreduce(moments @ grid.boundary.areas[top]) == pytest.approx(0.19**2 / 2)
    assert largest(found.error) == 0


def test_a_function_of_any_element_is_a_polynomial(dim):
    grid = distorted(dim, 2).grid
    field = fem.Function(fem.functionspace(grid.mesh, ("RT", 2)))
    field.interpolate(lambda x: x[:dim] - 0.3)
    value, error = total(cells_of(grid), abs(field[0]))
    assert abs(value - (0.3**2 + 0.7**2) / 2) <= error + 1e-12 <= 1e-9


def test_what_cannot_be_enclosed_has_an_infinite_error(dim):
    grid = cube(dim, 2).grid
    x = ufl.SpatialCoordinate(grid.mesh)
    for field in 1 / (x[0] - 0.37), ufl.bessel_J(0, x[0]):
        assert total(cells_of(grid), field)[1] == np.inf


def test_a_sign_is_proven_where_data_touches_zero(dim):
    grid = distorted(dim, 2).grid
    x, noise = ufl.SpatialCoordinate(grid.mesh), np.full(grid.count, 1e-12)
    for field in (
        x[0] - x[0] ** 2,
        ufl.sin(ufl.pi * x[0]),
        ufl.max_value(0.1 - squared_distance(x), 0),
    ):
        assert largest(-extremes(cells_of(grid), field, noise=noise).least) <= 1e-12
    dip = 1 - 1.001 * ufl.exp(-1e8 * squared_distance(x))
    assert largest(-extremes(cells_of(grid), dip, noise=noise).witness) > 0


def test_the_divergence_of_a_curl_or_of_a_point_source_vanishes(dim):
    grid = cube(dim, 1).grid
    x = ufl.SpatialCoordinate(grid.mesh)
    stream = ufl.sin(3 * x[0] * x[1]) * ufl.exp(x[0]) / (2 + x[1])
    assert vanishes(grid, stream.dx(1).dx(0) - stream.dx(0).dx(1))
    assert vanishes(grid, ufl.div(x / ufl.sqrt(ufl.dot(x, x)) ** dim))
    assert not vanishes(grid, ufl.div(x / ufl.dot(x, x) ** 2))
    assert not vanishes(grid, stream.dx(1).dx(0) - stream.dx(0).dx(1) + 1e-30 * ufl.exp(x[1]))
