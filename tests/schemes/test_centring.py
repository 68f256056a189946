"""A solution less its lowest value solves the shifted equation, under every kind of condition."""

import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx.schemes.centring import centred
from helpers import cube


@pytest.mark.parametrize("convection", ["conservative", "advective"])
def test_the_centred_solution_still_balances(convection):
    """The flow enters through "left", which is unlisted, and through "bottom"."""
    domain = cube(2, 4)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = fv.Problem(
        domain,
        velocity=ufl.as_vector([1 + x[0] + x[1], 1]),
        reaction=2,
        source=30,
        bcs=[fv.TotalFlux(-5, "bottom"), fv.Robin(2, 9, "top"), fv.Dirichlet(10, "right")],
        convection=convection,
    )
    solution = fv.solve(problem)
    level = centred(solution)
    assert solution.at((0.3, 0.4)) - level.at((0.3, 0.4)) > 1
    assert level.imbalance() < 1e-9
