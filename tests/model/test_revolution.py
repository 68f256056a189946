"""Axisymmetric problems, against closed forms for the whole body."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import cube, integral

SCHEMES = [fv.VertexCentered(), fv.Mixed(), fv.CellCentered()]
SLOWER = [fv.Galerkin(), fv.VertexCentered(degree=2)]
EVERY = [*SCHEMES, *(pytest.param(scheme, marks=pytest.mark.long) for scheme in SLOWER)]


def rod(count, **data):
    bcs = [fv.Dirichlet(0, on="right")]
    return fv.Problem(cube(2, count), source=4, bcs=bcs, axisymmetric=True, **data)


@pytest.mark.parametrize("scheme", EVERY, ids=repr)
def test_a_heated_rod(scheme):
    solution = fv.solve(fv.refine(rod(6)), scheme)
    assert solution.outflow("right") == pytest.approx(4 * np.pi)
    assert solution.at((0.52, 0.47)) == pytest.approx(1 - 0.52**2, abs=0.02)
    assert solution.flux_at((0.52, 0.47)) == pytest.approx([2 * 0.52, 0], abs=0.1)


@pytest.mark.parametrize("inner", [0.001, 0.5])
def test_the_bound_holds_in_the_norm_of_the_whole_body(inner):
    bcs = [fv.Dirichlet(0, on="right"), fv.Neumann(-2 * inner, on="left")]
    domain = fv.box(6, 6, lower=(inner, 0))
    solution = fv.solve(fv.Problem(domain, source=4, bcs=bcs, axisymmetric=True))
    r = ufl.SpatialCoordinate(domain.mesh)[0]
    slope = ufl.grad(solution.u - (1 - r**2))
    error = np.sqrt(integral(2 * np.pi * r * slope**2 * ufl.dx))
    estimate = fv.estimate(solution)
    assert estimate.guaranteed, estimate.reason
    assert (estimate.lower or 0) <= error <= estimate.total < 2 * error


def test_a_mesh_that_reaches_the_axis_has_no_guarantee():
    estimate = fv.estimate(fv.solve(rod(4)))
    assert not estimate.guaranteed and "axis" in estimate.reason


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=repr)
def test_a_rod_warms_as_its_bessel_series_says(scheme):
    zeros, slopes = np.array([2.404826, 5.520078]), np.array([0.519147, -0.340265])
    exact = 1 - 8 * np.sum(np.exp(-(zeros**2) * 0.2) / (zeros**3 * slopes))
    run = fv.evolve(rod(12), 0.2, step=0.01, scheme=scheme, progress=False)
    assert run.solution.at((0.01, 0.5)) == pytest.approx(exact, rel=0.015)
    assert abs(run.budget().defect) < 1e-9


def test_a_mesh_that_is_no_half_section_is_refused():
    with pytest.raises(fv.InputError, match="mesh in 2D"):
        fv.Problem(cube(3, 1), axisymmetric=True)
    with pytest.raises(fv.InputError, match="is negative"):
        fv.Problem(fv.box(2, 2, lower=(-1, 0)), axisymmetric=True)
