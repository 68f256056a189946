"""Scaled flows, dispersion with three dispersivities, and transport without diffusion."""

import math

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import cube, integral, moved

SCHEMES = [fv.VertexCentered(), fv.CellCentered(), fv.Mixed()]
SPREADS = pytest.mark.filterwarnings("ignore:upwinding spreads")


@SPREADS
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_without_diffusion_the_age_is_the_travel_time(dim, scheme):
    domain = fv.box(20, *[1] * (dim - 1), upper=(1, 0.05, 0.05)[:dim])
    problem = fv.Problem(domain, diffusion=0, velocity=(2, 0, 0)[:dim], source=1)
    solution = fv.solve(problem, scheme)
    assert solution.at((0.51, 0.02, 0.03)[:dim]) == pytest.approx(0.255, abs=0.03)
    assert solution.outflow("right") == pytest.approx(0.05 ** (dim - 1))


@SPREADS
def test_without_diffusion_nothing_is_guaranteed():
    problem = fv.Problem(cube(2, 4), diffusion=0, velocity=(2, 0), source=1)
    estimate = fv.estimate(fv.solve(problem))
    assert not estimate.guaranteed and "diffusion" in estimate.reason


def test_a_number_scales_a_flow_and_its_wells():
    domain, pump = cube(2, 4), fv.Well((0.6, 0.4), rate=-1, radius=0.1)
    flow = fv.solve(fv.Problem(domain, bcs=[fv.Dirichlet(0, on="left")], wells=[pump]))
    for velocity in 4 * flow, flow / 0.25, np.float64(2) * flow * 2:
        problem = fv.Problem(domain, velocity=velocity, bcs=[fv.Dirichlet(3, on="left")])
        assert fv.solve(problem).budget().wells[0] == pytest.approx(-12)
    with pytest.raises(fv.InputError, match="finite number"):
        flow * np.nan


def test_the_tensor_is_that_of_burnett_and_frind():
    x, y, z = b = np.array([1.0, -2.0, 0.5])
    along, across, vertical = 5, 0.7, 0.1
    expected = (along - vertical) * np.outer(b, b)
    expected[0, 1] = expected[1, 0] = (along - across) * x * y
    weights = [[along, across, vertical], [across, along, vertical], [vertical, vertical, along]]
    np.fill_diagonal(expected, weights @ np.array([x, y, z]) ** 2)
    expected = expected / np.linalg.norm(b) + 0.01 * np.eye(3)
    dispersion = fv.Dispersion(along, across, 0.01, vertical=vertical)
    problem = fv.Problem(cube(3, 1), diffusion=dispersion, velocity=b)
    gap = problem.equation.diffusion - ufl.as_tensor(expected.tolist())
    assert integral(ufl.inner(gap, gap) * ufl.dx) < 1e-24
    with pytest.raises(fv.InputError, match="2D mesh"):
        fv.Problem(cube(2, 1), diffusion=dispersion, velocity=(1, 0))


@pytest.mark.long
def test_a_point_source_in_3d_within_five_percent():
    """The second problem of MOC3D, on a quarter of the aquifer, against Wexler (1992)."""
    speed, porosity, until, rate = 0.1, 0.25, 400, 10
    spread = speed * np.array([0.6, 0.03, 0.006])

    def exact(point):
        reach = np.sqrt(np.sum(np.square(point) * spread[0] / spread))
        fronts = sum(
            np.exp((point[0] + sign * reach) * speed / (2 * spread[0]))
            * math.erfc((reach + sign * speed * until) / np.sqrt(4 * spread[0] * until))
            for sign in (1, -1)
        )
        return rate * fronts / (8 * np.pi * porosity * reach * np.sqrt(spread[1] * spread[2]))

    graded = moved(
        fv.box(60, 10, 10, lower=(-6, 0, 0), upper=(54, 1, 1)),
        lambda x: x ** [1, 1.5, 1.5] * [1, 5, 2.2],
    )
    problem = fv.Problem(
        graded,
        diffusion=fv.Dispersion(0.6, 0.03, vertical=0.006),
        velocity=(porosity * speed, 0, 0),
        storage=porosity,
        source=lambda x: ufl.conditional(
            ufl.And(abs(x[0]) < 0.1, ufl.And(x[1] < 0.05, x[2] < 0.02)), rate / 4 / 2e-4, 0
        ),
    )
    scheme = fv.VertexCentered(upwind="limited")
    solution = fv.evolve(problem, until, step=10, scheme=scheme, progress=False).solution
    for point in (9, 0, 0), (21, 0, 0), (39, 0, 0), (21, 1, 0):
        assert solution.at(point) == pytest.approx(exact(point), rel=0.05)
