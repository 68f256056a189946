"""The closed forms of a thin well's potential, against quadrature."""

import numpy as np
import pytest

from fvfenicsx.schemes.wells.potential import Potential, ramps


@pytest.mark.parametrize(("radius", "reach"), [(0.1, 300.0), (1.0, 1.7)])
def test_the_integrals_of_the_potential(radius, reach):
    psi = Potential(radius, reach)

    def slope(r):  # by Gauss's law for the thin disc less the wide one
        return (min(r / radius, 1) ** 2 - (r / reach) ** 2) / r

    def over_disc(density, end):
        knots = [0, *np.geomspace(min(radius, end), end, 9)]
        points, weights = np.polynomial.legendre.leggauss(20)
        halves = np.diff(knots)[:, None] / 2
        r = np.array(knots[:-1])[:, None] + halves * (points + 1)
        return (2 * np.pi * r * np.vectorize(density)(r) * halves * weights).sum()

    for r in radius / 2, (radius + reach) / 2, reach:
        drop = over_disc(lambda s: slope(s) / (2 * np.pi * s), r)
        assert psi(0.0) - psi(r) == pytest.approx(drop)
        assert psi.slope_within(r) == pytest.approx(over_disc(slope, r))
        assert psi.energy_within(r) == pytest.approx(over_disc(lambda s: slope(s) ** 2, r))
        assert psi.steepest(np.array(r)) >= max(map(slope, np.linspace(r, reach))) - 1e-14
    assert psi(reach) == pytest.approx(0, abs=1e-14)
    assert psi.mean == pytest.approx(over_disc(psi, radius) / (np.pi * radius**2))
    assert over_disc(lambda r: psi(r) ** 2, reach) <= psi.square


def test_ramps_lie_in_the_poorer_layer():
    joins = ramps(np.array([0, 10, 12.0]), np.array([1, 1e-4]), 3.0, (np.inf, 0.5))
    assert joins.zones.tolist() == [[-3, 0], [10, 11], [12, 12.5]]
    assert joins.means(np.array([2.0, 4.0])) == pytest.approx([2, 3.5])
