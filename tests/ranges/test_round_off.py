"""Data on which round-off or NaN could make the values, the ranges and the algebra disagree."""

import math

import pytest
import ufl
from dolfinx import fem

from fvfenicsx.expressions.program import Program, vanishes
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from fvfenicsx.ranges.quadrature import integrals
from helpers import COMM, distorted


def integral(simplices, field):
    return [COMM.allreduce(part.sum()) for part in integrals(simplices, field)]


def test_a_small_term_survives_map_coordinates():
    grid = distorted(2, 2).grid
    arm = ufl.SpatialCoordinate(grid.mesh) - ufl.as_vector([512345.6, 5123456.7])
    square = ufl.dot(arm, arm)
    assert vanishes(grid, ufl.div(0.3 * arm / square))
    assert not vanishes(grid, ufl.div(arm / (square + 0.01)))
    quotients = [square / (square + 0.01), (arm[1] ** 4 + 1e4) / (arm[1] ** 4 + 1e8)]
    assert Program(grid, quotients).degrees == [math.inf] * 2


@pytest.mark.parametrize("degree", [1, 2])
def test_a_condition_may_test_the_level_of_a_plateau(degree):
    grid = distorted(2, 4).grid
    head = fem.Function(fem.functionspace(grid.mesh, ("P", degree)))
    head.x.array[:] = 1500.1
    for condition, area in (head >= 1500.1, 1), (head > 1500.1, 0):
        found = integral(cells_of(grid), ufl.conditional(condition, 1, 0))
        assert found == pytest.approx([area, 0])


def test_a_plateau_on_a_facet_is_exact():
    grid = distorted(2, 4).grid
    head = fem.Function(fem.functionspace(grid.mesh, ("P", 1)))
    head.interpolate(lambda x: 0.3 - (x[0] > 1e-9) * 0.17)
    facets = boundary_of(grid, grid.boundary.cells >= 0)
    assert integral(facets, ufl.conditional(head >= 0.3, 1, 0)) == pytest.approx([1, 0])


def test_a_branch_on_nan_is_that_of_the_values():
    grid = distorted(2, 2).grid
    x = ufl.SpatialCoordinate(grid.mesh)
    root = ufl.sqrt(x[0] - 0.43)
    for field, exact in (
        (ufl.conditional(root < 2, 1, 0), 0.57),
        (ufl.conditional(ufl.ne(root, 0), 1, 0), 1),
        (ufl.min_value(ufl.max_value(1 + root, 0), 1), 0.57),
        (ufl.conditional(ufl.asin(x[0] / 0.43) < 2, 1, 0), 0.43),
    ):
        value, error = integral(cells_of(grid), field)
        assert abs(value - exact) <= error + 1e-12
        assert error < 1e-2


def test_the_slope_of_a_steep_logistic_function_does_not_overflow():
    grid = distorted(2, 2).grid
    step = 1 / (1 + ufl.exp(-2000 * (ufl.SpatialCoordinate(grid.mesh)[0] - 0.43)))
    value, error = integral(cells_of(grid), step.dx(0))
    assert abs(value - 1) <= error < 0.5
