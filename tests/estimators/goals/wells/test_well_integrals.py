"""The integrals of a well's potential over simplices keep within their stated errors."""

import numpy as np
import pytest

from fvfenicsx.estimators.goals.wells.pieces import potential_integrals
from fvfenicsx.schemes.wells.potential import Potential

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("tolerance", [np.inf, 1e-1, 1e-3])
def test_a_simplex_that_holds_the_whole_potential(dim, tolerance):
    """psi has the integral `pi (reach^2 - radius^2) / 4`, and no first moment."""
    psi = Potential(0.01, 1.0)
    corners = np.vstack([np.zeros(dim), 9 * np.eye(dim)]) - [1.3, 1.1, 0.5][:dim]
    piece = np.zeros((1, dim + 1, 4))
    piece[0, :, :dim], piece[0, :, 3] = corners, 2 + corners[:, 0]
    knots, strengths = ([0], [1]) if dim == 2 else ([0, 0.5, 1, 2], [0, 1, 1, 0])
    exact = 2 * np.pi * (1 - 0.01**2) / 4 * (1 if dim == 2 else np.trapezoid(strengths, knots))
    measure = np.array([9**dim / (2 if dim == 2 else 6)])
    tolerance *= 100 ** (dim - 2)
    profile = np.array(knots, float), np.array(strengths, float)
    (value,), (error,) = potential_integrals(psi, profile, piece, measure, tolerance)
    assert abs(value - exact) <= error <= tolerance
