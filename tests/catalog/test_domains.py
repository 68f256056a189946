"""The domains of the test problems have their measures."""

import pytest

from fvfenicsx import catalog
from helpers import integral


def test_a_corner_domain_lacks_one_unit_cube(dim):
    domain = catalog.corner_domain(dim, 2)
    assert integral(1 * domain.dx()) == pytest.approx(2**dim - 1)
    assert integral(1 * domain.ds()) == pytest.approx(dim * 2**dim)
