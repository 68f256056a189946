"""Guaranteed intervals for linear goals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, HALVES, adapt_quietly, cube, distorted, integral, public_data, wave

MEAN = fv.Goal(lambda u, domain: u * domain.dx())


def holds(estimate, exact):
    assert estimate.guaranteed, estimate.reason
    low, high = estimate.interval
    assert low <= exact <= high
    assert estimate.total == pytest.approx((high - low) / 2)


def checked_run(problem, goal, exact, **options):
    return adapt_quietly(problem, estimator=goal, callback=lambda _, e: holds(e, exact), **options)


@pytest.mark.parametrize(
    ("shape", "energy", "rtol"),
    [
        ("square", 0.0351442537388, 1e-3),
        ("l_shape", 0.214075803, 1e-3),
        ("cube", 0.0201685003, 0.03),
    ],
)
@pytest.mark.long
def test_the_mean_under_a_unit_load_is_the_energy(shape, energy, rtol):
    result = checked_run(catalog.unit_load(shape, 2).problem, MEAN, energy, rtol=rtol)
    assert result.converged
    assert result.estimate.total <= rtol * result.estimate.value
    # The dual problem is the primal one, so the width is the gap between two squared bounds.
    energy = fv.estimate(result.solution)
    assert 2 * result.estimate.total <= 1.02 * energy.total**2 - 0.98 * energy.lower**2


def mixed_case(dim, domain=None, **data):
    walls = ["left"]
    closed = ["right", "bottom"] + ["front", "back"] * (dim == 3)
    return catalog.manufactured(
        domain or cube(dim, 2, regions=HALVES),
        wave,
        dirichlet=walls,
        neumann=closed,
        robin=data.pop("robin", (2, "top")),
        **data,
    )


def exact_outflow(case, part):
    domain = case.problem.domain
    flux = case.problem.equation.flux(wave(ufl.SpatialCoordinate(domain.mesh)))
    return integral(ufl.dot(flux, ufl.FacetNormal(domain.mesh)) * domain.ds(part)(degree=14))


@pytest.mark.parametrize(
    ("dim", "part"), [(2, "left"), (2, ["left", "top", "right"]), (3, "left")], ids=str
)
@pytest.mark.long_in_3d
def test_outflows(dim, part):
    case = mixed_case(dim, diffusion=lambda x: 2 + x[1], reaction=3)
    exact = exact_outflow(case, part)
    result = checked_run(
        case.problem, fv.Goal(fv.Outflow(part)), exact, max_dofs=2500 if dim == 2 else 300
    )
    assert result.estimate.total < (2e-3 if dim == 2 else 0.2)


@pytest.mark.parametrize(
    "convection",
    [None, *(pytest.param(c, marks=pytest.mark.long) for c in ("conservative", "advective"))],
)
def test_a_mean_over_a_region_and_a_boundary_part(convection):
    data = (
        {"velocity": lambda x: (1 + x[0], 0), "reaction": 1, "convection": convection}
        if convection
        else {}
    )
    case = mixed_case(2, **data)

    def functional(u, domain):
        weight = ufl.SpatialCoordinate(domain.mesh)[1]
        return (2 * u + 1) * domain.dx("east")(degree=12) + weight * u * domain.ds(
            ["right", "left"]
        )(degree=12)

    exact = integral(
        functional(wave(ufl.SpatialCoordinate(case.problem.domain.mesh)), case.problem.domain)
    )
    assert (
        checked_run(case.problem, fv.Goal(functional), exact, max_dofs=2500).estimate.total < 1e-3
    )
    if convection:
        checked_run(
            case.problem, fv.Goal(fv.Outflow("right")), exact_outflow(case, "right"), max_dofs=300
        )


@pytest.mark.parametrize(
    "scheme", [fv.VertexCentered("voronoi"), fv.Galerkin(), fv.Mixed(), fv.CellCentered()], ids=repr
)
def test_every_scheme_gets_the_interval_and_its_own_correction(scheme):
    estimate = fv.estimate(fv.solve(catalog.unit_load("square", 32).problem, scheme), MEAN)
    holds(estimate, 0.0351442537388)
    assert estimate.value + estimate.correction == pytest.approx(0.0351442537388, abs=1e-5)


def test_dirichlet_data_that_the_mesh_does_not_see():
    """Far downstream u is the mean of the data, and all of its flux came in on the left."""
    data = fv.Dirichlet(lambda x: ufl.sin(8 * np.pi * x[1]) ** 2, "left")
    solution = fv.solve(fv.Problem(cube(2, 4), velocity=(1e-3, 0), bcs=[data]))
    holds(fv.estimate(solution, fv.Goal(fv.Outflow("left"))), -0.5e-3)


def test_a_goal_on_the_dirichlet_boundary_that_quadrature_misses():
    def lower_quarter(u, domain):
        return ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[1] < 0.25, u, 0) * domain.ds(
            "left"
        )

    solution = fv.solve(fv.Problem(cube(2, 1), bcs=[fv.Dirichlet(lambda x: x[1] * (1 - x[1]))]))
    low, high = fv.estimate(solution, fv.Goal(lower_quarter)).interval
    assert low <= 5 / 192 <= high


def test_pure_neumann_flow_and_a_well():
    """u = cos(pi x) has mean zero; and the lever rule gives a well's share of an outflow."""
    source = lambda x: np.pi**2 * ufl.cos(np.pi * x[0])  # noqa: E731
    west = fv.Goal(lambda u, domain: u * domain.dx("west"))
    checked_run(
        fv.Problem(cube(2, 2, regions=HALVES), source=source), west, 1 / np.pi, max_dofs=500
    )
    problem = fv.Problem(
        cube(2, 4), bcs=[fv.Dirichlet(0, ["left", "right"])], wells=[fv.Well((0.37, 0.6), 2, 0.05)]
    )
    checked_run(problem, fv.Goal(fv.Outflow("right")), 2 * 0.37, max_dofs=500)


@settings(max_examples=12)
@given(
    dim=st.sampled_from([2, 3]),
    count=st.integers(1, 4),
    seed=st.integers(0, 1000),
    exponents=st.tuples(st.floats(-2, 2), st.floats(-2, 3), st.floats(-2, 2)),
    rtol=st.sampled_from([0.3, 1e-10]),
)
@pytest.mark.long
def test_random_meshes_and_coefficients(dim, count, seed, exponents, rtol):
    dim, count, seed, exponents, rtol = COMM.bcast((dim, count, seed, exponents, rtol))
    size, reaction, transfer = 10.0 ** np.array(exponents)
    root = np.random.default_rng(seed).normal(size=(dim, dim))
    domain = distorted(dim, count, seed)
    tensor = size * (root @ root.T + 0.1 * np.eye(dim))
    case = mixed_case(
        dim,
        domain,
        diffusion=tensor,
        reaction=reaction,
        robin=(fem.Constant(domain.mesh, transfer), "top"),
    )
    solution = fv.solve(case.problem, petsc_options={"ksp_rtol": rtol})
    holds(fv.estimate(solution, fv.Goal(fv.Outflow("left"))), exact_outflow(case, "left"))


@pytest.mark.parametrize(
    ("functional", "reason"),
    [
        (lambda u, domain: u**2 * domain.dx(), "not linear"),
        (lambda u, domain: ufl.conditional(u > 0.03, 1, 0) * domain.dx(), "not linear"),
        (lambda u, domain: u.dx(0) * domain.ds("left"), "gradient"),
        (fv.Outflow("left"), "touches another"),
    ],
)
def test_other_goals_say_why_they_have_no_interval(functional, reason):
    estimate = fv.estimate(fv.solve(catalog.unit_load("square").problem), fv.Goal(functional))
    assert estimate.interval is None and not estimate.guaranteed
    assert reason in estimate.reason


@pytest.mark.long
def test_spe10_model_1():
    field = catalog.read_permeability(public_data("spe10/PERM_SPE10MODEL1.INC"), (20, 100))
    domain = catalog.box(100, 20, upper=(2500, 50))
    permeability = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    permeability.interpolate(lambda x: field[(x[1] // 2.5).astype(int), (x[0] // 25).astype(int)])
    problem = fv.Problem(
        domain, diffusion=permeability, bcs=[fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    )
    low, high = fv.adapt(
        problem, rtol=0.00245, estimator=fv.Goal(fv.Outflow("right")), progress=False
    ).estimate.interval
    assert low <= 2.58902 and high >= 2.58831
    assert high - low <= 0.005 * low
