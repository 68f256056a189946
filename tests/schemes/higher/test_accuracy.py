"""The schemes of degree 2 and more are exact for their polynomials, and converge at their order."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, cube, distorted, integral, nodal_error, rate, wave
from polynomials import general, number, power, smooth

long = pytest.mark.long
QUADRATIC = fv.VertexCentered(degree=2)
CASES = [
    (2, QUADRATIC),
    (2, fv.Galerkin(degree=3)),
    pytest.param(2, fv.VertexCentered(degree=4), marks=long),
    pytest.param(3, fv.Galerkin(degree=2), marks=long),
    pytest.param(3, fv.VertexCentered(degree=3), marks=long),
]


def name(value):
    return f"{type(value).__name__}{value.degree}" if hasattr(value, "degree") else None


def bracketed(solution, error, slack=1.3):
    estimate = fv.estimate(solution)
    assert estimate.guaranteed, estimate.reason
    assert (estimate.lower or 0) <= error <= estimate.total <= slack * error


@pytest.mark.parametrize(("dim", "scheme"), CASES, ids=name)
def test_polynomials_are_reproduced(dim, scheme):
    exact = power(scheme.degree)
    case = general(distorted(dim, 2), exact)
    solution = fv.solve(case.problem, scheme)
    assert solution.dofs == (2 * scheme.degree + 1) ** dim
    assert nodal_error(solution.u, lambda x: exact(x[:dim])) < 1e-9
    points = np.linspace([0.1] * dim, [0.9, 0.3, 0.6][:dim], 5)
    assert solution.at(points) == pytest.approx(exact(points.T))
    assert solution.along(points[0], points[-1], 5)[1] == pytest.approx(exact(points.T))
    estimate = fv.estimate(solution)
    assert estimate.guaranteed and estimate.total < 1e-5


@pytest.mark.parametrize(("dim", "scheme"), CASES[:4], ids=name)
def test_the_order_is_the_degree_and_the_bound_is_sharp(dim, scheme):
    errors = []
    for count in (4, 8) if dim == 2 else (2, 4):
        case = smooth(dim, count)
        solution = fv.solve(case.problem, scheme)
        errors.append(case.error(solution))
        bracketed(solution, errors[-1])
    assert rate(errors) == pytest.approx(scheme.degree, abs=0.35)


def test_units_places_and_datums_change_nothing():
    """In 2D the energy norm scales with the root of the diffusion alone."""
    case = smooth(2, 4)
    error = case.error(fv.solve(case.problem, QUADRATIC))
    for options in {"datum": 1e6}, {"length": 2000, "conductivity": 1e-6, "on_map": True}:
        case = smooth(2, 4, **options)
        solution, unit = fv.solve(case.problem, QUADRATIC), options.get("conductivity", 1) ** 0.5
        assert case.error(solution) == pytest.approx(unit * error, rel=1e-3)
        bracketed(solution, case.error(solution))


@long
def test_a_curved_flow_carries_a_large_datum_unchanged(dim):
    """The flow has no divergence, so a constant solves the problem."""
    problem = fv.Problem(
        distorted(dim, 3),
        velocity=lambda x: ufl.as_vector([ufl.sin(2 * x[1]), ufl.cos(2 * x[0]), x[0]][:dim]),
        bcs=[fv.Dirichlet(1e6)],
    )
    assert nodal_error(fv.solve(problem, QUADRATIC).u, lambda x: 1e6) < 1e-4


@long
def test_the_advective_form_reproduces_polynomials():
    case = catalog.manufactured(
        distorted(2, 2),
        power(2),
        velocity=lambda x: ufl.as_vector([1 + x[0], x[0] - 2 * x[1]]),
        convection="advective",
    )
    solution = fv.solve(case.problem, QUADRATIC)
    assert nodal_error(solution.u, lambda x: power(2)(x[:2])) < 1e-9
    assert abs(solution.budget().defect) < 1e-9 and solution.imbalance() < 1e-9


@long
def test_a_pure_neumann_solution_has_mean_zero():
    case = catalog.manufactured(distorted(2, 3), wave, neumann=["left", "right", "bottom", "top"])
    solution = fv.solve(case.problem, QUADRATIC)
    assert abs(integral(solution.u * ufl.dx)) < 1e-10
    bracketed(solution, case.error(solution))


@pytest.mark.parametrize("east", [1e8, 1e-8])
def test_layers_of_high_contrast(east):
    """With a unit source and no flow at x = 0, the flux is x, and u is piecewise quadratic."""
    domain = cube(2, 4, regions=HALVES)
    problem = fv.Problem(
        domain, diffusion={"west": 1, "east": east}, source=1, bcs=[fv.Dirichlet(0, "right")]
    )
    solution = fv.solve(problem, QUADRATIC)
    assert solution.at((0.8, 0.3)) == pytest.approx(0.18 / east, rel=1e-8, abs=0)
    assert solution.at((0.1, 0.3)) == pytest.approx(0.375 / east + 0.12, rel=1e-8)
    assert solution.outflow("right") == pytest.approx(1, rel=1e-9)
    assert solution.energy_norm() ** 2 == pytest.approx(1 / 24 + 7 / 24 / east)


@pytest.mark.parametrize("degree", [2, pytest.param(4, marks=long)])
def test_an_outflow_layer_does_not_spoil_the_rest_at_peclet_1e6(degree):
    """Without its layer the solution is 1; unstabilized, it would oscillate everywhere.

    The cells of the layer do overshoot: no higher degree has a maximum principle.
    """
    ends = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    problem = fv.Problem(distorted(2, 12), diffusion=1e-6, velocity=(1, 0), bcs=ends)
    solution = fv.VertexCentered(degree=degree).solve(problem, None, None)
    assert solution.along((0, 0.4), (0.5, 0.6))[1] == pytest.approx(1, abs=0.01)
    assert solution.imbalance() < 1e-9


def test_an_overshoot_is_put_down_to_the_degree():
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "bottom")]
    problem = fv.Problem(distorted(2, 6), diffusion=1e-6, velocity=(1, 0.5), bcs=bcs)
    with pytest.warns(fv.Notice, match="use degree=1"):
        fv.solve(problem, QUADRATIC)


@long
def test_a_patch_and_a_well_deliver_their_rates(dim):
    domain = distorted(dim, 2)
    x = ufl.SpatialCoordinate(domain.mesh)
    well = fv.Well((0.6, 0.4) if dim == 2 else ((0.6, 0.4, 0.1), (0.6, 0.4, 0.8)), -0.5, 0.05)
    strip = ufl.conditional(abs(x[0] - number(x, 0.31)) < 0.01, 100, 0)
    problem = fv.Problem(domain, source=strip, wells=[well], bcs=[fv.Dirichlet(0)])
    budget = fv.solve(problem, QUADRATIC).budget()
    assert (budget.source, *budget.wells) == pytest.approx((2, -0.5), rel=1e-4)
    assert sum(budget.outflows.values()) == pytest.approx(1.5, rel=1e-4)
