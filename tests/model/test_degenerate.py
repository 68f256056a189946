"""Example 7 of Angermann: a diffusion `eps |u|^gamma`, which vanishes or blows up with u."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from helpers import cube, integral, largest

MEAN = fv.Goal(lambda u, domain: u * domain.dx())


def inverse(w, gamma, sign=np.sign):
    """The u whose Kirchhoff transform, the integral of |u|^gamma, is w."""
    return sign(w) * abs((1 + gamma) * w) ** (1 / (1 + gamma))


@pytest.mark.parametrize(("dimension", "gamma"), [(2, -0.6), (2, 0.5), (2, 2), (3, -0.6)])
@pytest.mark.parametrize("fine", [False, True])
def test_a_flow_through_a_change_of_sign(dimension, gamma, fine):
    """Kirchhoff's transform is linear. A singular u leaves an error of first order in it."""
    count = {2: 32, 3: 8}[dimension] if fine else 4
    domain = cube(dimension, count)
    power = fem.Constant(domain.mesh, float(gamma))
    bcs = [fv.Dirichlet(inverse(w, gamma), on) for w, on in ((-0.6, "left"), (0.4, "right"))]
    problem = fv.Problem(domain, diffusion=lambda x, u: 3 * abs(u) ** power, bcs=bcs)
    solution = fv.solve(problem)
    assert solution.outflow("left") == pytest.approx(3, rel=3e-3)
    transform = np.sign(u := solution.u.x.array) * np.abs(u) ** (1 + gamma) / (1 + gamma)
    assert largest(np.abs(transform - (domain.grid.x[:, 0] - 0.6))) < 0.05 / count


def example(gamma, count):
    """With all of its terms, and u = 0 on the boundary. Returns the problem and the exact u."""
    domain = cube(2, count)
    x, base = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, float(gamma))
    power, flow = base + 0.2 * x[1], ufl.as_vector([1, 0.5])
    exact = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** (1.2 / (1 + base))
    source = -ufl.div(exact**power * ufl.grad(exact)) + exact
    source += exact ** (power / 2) * ufl.dot(flow, ufl.grad(exact))
    problem = fv.Problem(
        domain,
        diffusion=lambda x, u: abs(u) ** power,
        velocity=lambda x, u: flow * abs(u) ** (power / 2),
        reaction=1,
        source=source,
        convection="advective",
        bcs=[fv.Dirichlet(0)],
    )
    return problem, exact


@pytest.mark.long
def test_it_converges_and_its_model_adapts():
    errors, gamma = [], -0.5
    for count in 8, 16:
        problem, exact = example(gamma, count)
        errors.append(integral((fv.solve(problem).u - exact) ** 2 * ufl.dx(degree=6)) ** 0.5)
    assert errors[1] < 0.45 * errors[0] and errors[1] < 0.02
    simple = problem.simplified(
        diffusion=0.5**gamma, velocity=0.5 ** (gamma / 2) * np.array([1, 0.5])
    )
    result = fv.adapt(simple, estimator=MEAN, rtol=0.2, progress=False)
    assert result.converged and not result.estimate.guaranteed
    assert result.estimate.value == pytest.approx(integral(exact * ufl.dx(degree=6)), rel=0.2)
    assert 0 < integral(result.solution.problem.full_cells * ufl.dx) < 1


def test_a_law_that_does_not_vanish_with_u_is_left_alone():
    problem = fv.Problem(cube(2, 2), diffusion=lambda x, u: 1 / (1 + abs(u) ** 1.5))
    assert "grad" not in str(problem.equation.diffusion)
