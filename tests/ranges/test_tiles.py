"""Integrals over pixels that the mesh does not follow, against sums over the pixels."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx.model.coefficients import resolve
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import integrals, project
from helpers import COMM, distorted, largest

VALUES = 10 ** np.random.default_rng(0).uniform(-3, 3, (5, 7))
RASTER = fv.Raster(VALUES, (0, 0), (1, 1))


def moment(values, power):
    """The integral of the pixels' values times x to a power."""
    return values.mean(axis=0) @ np.diff(np.linspace(0, 1, 8) ** (power + 1)) / (power + 1)


@pytest.mark.parametrize("power", [0, 1, 4, 8, 10, 12])
def test_integrals_of_polynomials_on_each_pixel_are_exact(dim, power):
    domain = distorted(dim, 2)
    field = resolve("f", lambda x: ufl.sqrt(RASTER(x)) * x[0] ** power, domain)
    values, errors = integrals(cells_of(domain.grid), field)
    assert COMM.allreduce(values.sum()) == pytest.approx(moment(VALUES**0.5, power), rel=1e-11)
    assert not errors.any()


def test_a_projection_and_its_rest_make_up_the_square(dim):
    domain = distorted(dim, 2)
    other = fv.Raster(np.full((2, 3), 2.0) * [[1], [-1]], (0, 0), (1, 1))
    field = resolve("f", lambda x: RASTER(x) * other(x) * x[0] ** 2, domain)
    found = project(cells_of(domain.grid), field, 0)
    square = COMM.allreduce(domain.grid.volumes @ (found.means**2 + found.rest**2))
    assert square == pytest.approx(4 * moment(VALUES**2, 4), rel=1e-11)


def test_extremes_are_those_of_the_pixels(dim):
    domain = distorted(dim, 2)
    found = extremes(cells_of(domain.grid), resolve("f", RASTER, domain))
    assert (-largest(-found.least), largest(found.most)) == (VALUES.min(), VALUES.max())
