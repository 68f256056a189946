"""The range of a random expression holds its values, and its Taylor bound holds too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.mesh import simplex
from fvfenicsx.ranges.enclosure import Tape
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import boundary_of, cells_of
from helpers import distorted


def magnitude(a):
    """UFL's `abs` of an `abs` refers to itself."""
    return a if isinstance(a, ufl.classes.Abs) else abs(a)


UNARY = [
    *(ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, ufl.sign, ufl.tan, magnitude),
    *(lambda a, f=f: f(2 * ufl.sin(a)) for f in (ufl.exp, ufl.sinh, ufl.cosh)),
    *(lambda a, f=f: f(ufl.tanh(a)) for f in (ufl.asin, ufl.acos)),
    *(lambda a, n=n: a**n for n in (2, 3, -1, -2)),
    *(lambda a, n=n: magnitude(a) ** n for n in (0.5, 1.5, -0.3)),
    lambda a: ufl.ln(a * a + 0.1),
    lambda a: ufl.exp(-50 * a * a),
    lambda a: ufl.tanh(100 * a),
    lambda a: a / magnitude(a),
    lambda a: a / ufl.sqrt(a * a + 1e-4),
    lambda a: ufl.conditional(a > 0, ufl.sqrt(magnitude(a)), 0.3),
]
BINARY = [
    *(ufl.max_value, ufl.min_value, ufl.atan2),
    *[lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b] * 2,
    lambda a, b: a / b,
    lambda a, b: (1 + a * a) ** ufl.sin(b),
    lambda a, b: ufl.conditional(a < b, a * b, a + 1),
    lambda a, b: ufl.conditional(ufl.Or(a > 0.2, ufl.Not(b <= 0)), b, 1 - a),
    lambda a, b: (a + magnitude(a)) * b / (2 * a),
]


def random_expressions(grid, seed, count):
    random, x = np.random.default_rng(seed), ufl.SpatialCoordinate(grid.mesh)
    functions = []
    for element in ("DG", 0), ("P", 1), ("P", 2), ("P", 3):
        functions.append(fem.Function(fem.functionspace(grid.mesh, element)))
        functions[-1].interpolate(lambda x: np.sin(5 * x[0] + 0.1) * np.cos(3 * x[1]) + x[2])
    leaves = [*functions, functions[-1].dx(0) / 4]

    def grow(depth):
        if not depth:
            offsets = [x[c] - random.uniform() for c in grid.axes]
            affine = sum(random.normal() * offset for offset in offsets)
            ball = sum(offset**2 for offset in offsets) - random.uniform(0, 0.3)
            return [affine, affine, offsets[0], ball, leaves[random.integers(5)]][
                random.integers(5)
            ]
        if random.uniform() < 0.5:
            return UNARY[random.integers(len(UNARY))](grow(depth - 1))
        return BINARY[random.integers(len(BINARY))](grow(depth - 1), grow(random.integers(depth)))

    return [grow(random.integers(1, 4)) for _ in range(count)]


def inner_points(dim):
    points = np.vstack([simplex.rule(dim, 8).points, np.eye(dim + 1)])
    return points + 1e-4 * (simplex.centre(dim) - points)


def test_a_range_holds_the_values_at_many_points_of_its_cell(dim):
    grid = distorted(dim, 2).grid
    points = np.random.default_rng(0).dirichlet([0.5] * (dim + 1), 500)
    bounded = 0
    for field in random_expressions(grid, dim, 150):
        found, values = extremes(cells_of(grid), field, effort=0.05), on_cells(grid, field, points)
        slack = 1e-9 * (1 + np.abs(values))
        assert not (values < found.least[:, None] - slack).any(), field
        assert not (values > found.most[:, None] + slack).any(), field
        bounded += np.isfinite(found.size).all()
    assert bounded > 100


@pytest.mark.parametrize("kind", ["cells", "facets"])
def test_each_piece_is_as_close_to_a_polynomial_as_is_claimed(dim, kind):
    """A least-squares fit is at least as close, in the mean square, as any other polynomial."""
    grid, degrees = distorted(dim, 2).grid, (4, 2, 1, 0)
    simplices = cells_of(grid) if kind == "cells" else boundary_of(grid, grid.boundary.cells >= 0)
    points = inner_points(simplices.dim) if simplices.dim > 1 else simplex.rule(1, 30).points
    fits = [np.linalg.qr(simplex.basis(degree, points))[0] for degree in degrees]
    for field in random_expressions(grid, 10 + dim, 60):
        program, covered = Program(grid, [field]), np.zeros(len(simplices))
        for found in partition(Tape(program, degrees), simplices, 1e-4, effort=0.05):
            np.add.at(covered, found.pieces.rows, found.pieces.measures)
            # In a sliver, round-off decides on which side of a step a point is.
            found = found[found.pieces.measures > 1e-9 * simplices.measures[found.pieces.rows]]
            values = program(found.pieces.places(points))[0][0] + np.zeros(
                (len(found), len(points))
            )
            slack = 1e-7 * (1 + np.abs(values).max(axis=1))
            assert not (values.min(axis=1) < found.lows[:, 0] - slack).any(), field
            assert not (values.max(axis=1) > found.highs[:, 0] + slack).any(), field
            for k, fit in enumerate(fits):
                with np.errstate(all="ignore"):
                    misfit = np.sqrt(((values - values @ fit @ fit.T) ** 2).mean(axis=1))
                assert not (misfit > found.errors[:, 0, k] + slack).any(), field
        assert covered == pytest.approx(simplices.measures, rel=1e-12)
