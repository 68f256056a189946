"""Goals whose weights or data have steps and peaks inside cells."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx.estimators.goals.moments import Spaces
from helpers import cube

ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


def disc(domain, radius, centre=(0.41, 0.57)):
    """Its indicator over its area; in 3D that of a cylinder."""
    x, numbers = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, (*centre, radius))
    inside = (x[0] - numbers[0]) ** 2 + (x[1] - numbers[1]) ** 2 < numbers[2] ** 2
    return ufl.conditional(inside, 1 / (math.pi * numbers[2] ** 2), 0)


@pytest.mark.parametrize(
    ("density", "exact"),
    [(lambda u: u, 0.59), (lambda u: u**2, 0.59**2), (lambda u: ufl.grad(u)[0], -1)],
    ids=["linear", "square", "slope"],
)
def test_the_mean_on_a_small_disc(density, exact):
    solution = fv.solve(fv.Problem(cube(2, 4), bcs=ENDS))
    found = fv.estimate(solution, fv.Goal(lambda u, d: disc(d, 0.002) * density(u) * d.dx()))
    assert found.value == pytest.approx(exact, 1e-3)
    assert abs(found.correction) < 1e-3


@pytest.mark.parametrize("kind", ["dx", "ds"])
@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.long)])
def test_interpreted_moments_are_those_of_dolfinx(dim, kind, degree):
    domain = cube(dim, 2)
    spaces, x = Spaces(domain.grid, degree), ufl.SpatialCoordinate(domain.mesh)
    v, measure = spaces.test, getattr(domain, kind)()
    density = x[0] * v + x[1] * ufl.dot(x, ufl.grad(v)) + v.dx(0).dx(1)
    compiled = spaces.moments((1 + x[0]) * density * measure)
    interpreted = spaces.moments(abs(1 + x[0]) * density * measure)
    assert np.allclose(interpreted.values, compiled.values)


def test_a_narrow_source_under_a_narrow_weight_is_refined():
    """The mean of u on a disc with a unit source, at the centre of a square with u = 0 around."""
    domain, radius, centre = cube(2, 3), 0.01, (0.5, 0.5)
    conformal_radius = 4 * math.sqrt(math.pi) / math.gamma(0.25) ** 2
    exact = (math.log(conformal_radius / radius) + 0.25) / (2 * math.pi)
    problem = fv.Problem(domain, source=disc(domain, radius, centre), bcs=fv.Dirichlet(0))
    goal = fv.Goal(lambda u, d: disc(d, radius, centre) * abs(u) * d.dx())
    result = fv.adapt(problem, rtol=0.1, estimator=goal, progress=False)
    assert result.converged and result.estimate.interval is None
    assert result.estimate.value == pytest.approx(exact, 0.1)


def test_a_thin_barrier_counts_in_the_total():
    domain = cube(2, 4)
    x = ufl.SpatialCoordinate(domain.mesh)
    barrier = ufl.conditional(abs(x[0] - 0.41) < 5e-4, 1e-3, 1)
    solution = fv.solve(fv.Problem(domain, diffusion=barrier, bcs=ENDS))
    found = fv.estimate(solution, fv.Goal(fv.PointValue((0.75, 0.5))))
    # The barrier doubles the resistance, and the scheme does not see it.
    assert found.total > abs(found.value - 0.25 / 1.999) / 3


def test_predicates_and_tags_share_a_goal(dim):
    domain = cube(dim, 2)
    solution = fv.solve(fv.Problem(domain, bcs=ENDS))

    def walls(u, d):
        return u * d.ds(lambda x: x[0] < 1e-9) - u * d.ds(lambda x: x[1] < 1e-9)

    own = fem.assemble_scalar(fem.form(walls(solution.u, domain)))
    assert domain.mesh.comm.allreduce(own) == pytest.approx(0.5)
    found = fv.estimate(solution, fv.Goal(lambda u, d: walls(u, d) + 2 * u * d.ds("left")))
    assert found.value == pytest.approx(2.5)
    assert found.interval == pytest.approx((2.5, 2.5))
