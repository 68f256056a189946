"""A body force: water at rest, free drainage, and Tracy's infiltration."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import HALVES, cube, distorted, integral

SLOWER = [
    fv.Galerkin(),
    fv.VertexCentered(degree=2),
    fv.VertexCentered(upwind="limited"),
    fv.VertexCentered(dual="voronoi"),
]
SCHEMES = [fv.VertexCentered(), fv.CellCentered(), fv.Mixed()]
EVERY = [*SCHEMES, *(pytest.param(scheme, marks=pytest.mark.long) for scheme in SLOWER)]


def down(dim):
    return [0] * (dim - 1) + [-1]


@pytest.mark.parametrize("scheme", EVERY, ids=repr)
def test_water_at_rest_has_no_flux_at_any_contrast(dim, scheme):
    orthogonal = isinstance(scheme, fv.CellCentered) or scheme == SLOWER[-1]
    if orthogonal and dim == 3 and scheme == SLOWER[-1]:
        pytest.skip("Voronoi cells need a mesh in 2D")
    domain = (cube if orthogonal else distorted)(dim, 4, regions=HALVES)
    points = np.random.default_rng(0).uniform(0.05, 0.95, (20, dim))
    for contrast in 1, 1e6, 1e12:
        problem = fv.Problem(
            domain,
            diffusion={"west": 1, "east": 1 / contrast},
            body_force=down(dim),
            bcs=[fv.Dirichlet(2, on="top")],
        )
        solution = fv.solve(problem, scheme)
        assert abs(solution.outflow("top")) < 1e-10
        assert np.abs(solution.flux_at(points)).max() < 1e-10
        assert solution.at(points) == pytest.approx(3 - points[:, -1], abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_column_drains_at_its_conductivity(scheme):
    bcs = [fv.Dirichlet(0, on=["top", "bottom"])]
    problem = fv.Problem(cube(2, 3), diffusion=3e-5, body_force=(0, -1), bcs=bcs)
    assert fv.solve(fv.refine(problem), scheme).outflow("bottom") == pytest.approx(3e-5)


@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[2], EVERY[4]], ids=repr)
def test_the_bound_holds_for_a_force_that_is_no_gradient(scheme):
    """The second part of the force has no divergence, so u is the first part's potential."""

    def exact(x):
        return x[0] * (1 - x[0]) * x[1] * (1 - x[1])

    def force(x):
        return ufl.grad(exact(x)) + ufl.as_vector([x[1], -x[0]]) / 10

    problem = fv.Problem(cube(2, 4), body_force=force, bcs=[fv.Dirichlet(0)])
    solution = fv.solve(problem, scheme)
    slope = ufl.grad(solution.u - exact(ufl.SpatialCoordinate(problem.domain.mesh)))
    estimate, error = fv.estimate(solution), np.sqrt(integral(slope**2 * ufl.dx))
    assert estimate.guaranteed and error <= estimate.total < 2 * error


@pytest.mark.long
def test_tracy_within_two_percent_behind_the_front():
    """Tracy (2006): Richards' equation in a square of dry soil, with Gardner's laws."""
    size, alpha, conductivity, until = 15.24, 0.328, 1e-5, 1e5
    dry = np.exp(-alpha * size)

    def exact(x, z):
        capacity, decay = 0.3 * alpha / conductivity, np.hypot(alpha / 2, np.pi / size)
        k = np.arange(1, 200)
        waves = k * np.pi / size
        rates = (decay**2 + waves**2) / capacity
        terms = (-1) ** k * waves / rates * np.sin(waves * z) * np.exp(-rates * until)
        profile = np.sinh(decay * z) / np.sinh(decay * size) + 2 / (size * capacity) * terms.sum()
        wet = np.sin(np.pi * x / size) * np.exp(alpha * (size - z) / 2) * profile
        return np.log(dry + (1 - dry) * wet) / alpha

    def top(x):
        return ufl.ln(dry + (1 - dry) * ufl.sin(np.pi * x[0] / size)) / alpha

    problem = fv.Problem(
        fv.box(24, 40, upper=(size / 2, size)),
        diffusion=lambda x, h: conductivity * ufl.exp(alpha * h),
        content=lambda x, h: 0.15 + 0.3 * ufl.exp(alpha * h),
        body_force=(0, -1),
        initial=-size,
        bcs=[fv.Dirichlet(top, on="top"), fv.Dirichlet(-size, on=["left", "bottom"])],
    )
    run = fv.evolve(problem, until, step=until / 25, progress=False)
    for point in (7.62, 13.0), (7.62, 10.0), (7.62, 7.62), (4.0, 12.0):
        assert run.solution.at(point) == pytest.approx(exact(*point), rel=0.02)
    assert abs(run.budget().defect) < 1e-7 * abs(run.budget().stored)
