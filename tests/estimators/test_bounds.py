"""The upper bound is above the true error and the lower one below, on every level."""

import re

import numpy as np
import pytest
import ufl
from dolfinx.fem import Constant
from hypothesis import given, settings
from hypothesis import strategies as st

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, HALVES, bracketed_run, cube, distorted, integral, wave

SIZES = {2: 3000, 3: 1200}


def check(solution, error, estimator=None):
    estimate = fv.estimate(solution, estimator or fv.Equilibrated())
    assert estimate.guaranteed, estimate.reason
    assert (estimate.lower or 0) <= error <= estimate.total
    return estimate.total / error


@pytest.mark.parametrize(
    ("make", "upper", "lower"),
    [
        (lambda: catalog.unit_load("square"), 1.05, 0.9),
        (lambda: catalog.unit_load("l_shape"), 1.05, 0.9),
        (lambda: catalog.corner(4 / 3), 1.05, 0.9),
        (lambda: catalog.corner(2 / 3), 1.05, 0.9),
        (lambda: catalog.corner(1 / 2), 1.05, 0.9),
        (lambda: catalog.checkerboard(5), 1.05, 0.9),
        (lambda: catalog.checkerboard(100), 1.10, 0.8),
        (lambda: catalog.unit_load("cube"), 1.15, 0.8),
    ],
    ids=["square", "l_shape", "r^4/3", "r^2/3", "r^1/2", "checker5", "checker100", "cube"],
)
@pytest.mark.long
def test_adapted_bounds_are_sharp_and_fall_at_the_best_rate(make, upper, lower):
    case = make()
    dofs, errors, above, below = bracketed_run(case, max_dofs=25_000).T
    fine = dofs > 1000
    assert fine.sum() >= 2
    assert above[fine].max() <= upper
    assert below[fine].min() >= lower
    slope = np.polyfit(np.log(dofs[fine]), np.log(errors[fine]), 1)[0]
    assert slope <= -0.9 / case.problem.domain.grid.dim


@pytest.mark.long
def test_the_uniform_checkerboard_is_sharp_too():
    case = catalog.checkerboard(100)
    problem = case.problem
    for _ in range(5):
        solution = fv.solve(problem)
        assert check(solution, case.error(solution)) <= 1.3
        assert fv.estimate(solution).lower > 0
        problem = fv.refine(problem)


def test_a_proven_error_on_the_l_shape_takes_few_vertices():
    result = fv.adapt(catalog.corner(2 / 3).problem, tol=0.0122, progress=False)
    assert result.converged and result.estimate.guaranteed
    assert result.solution.dofs <= 7000


def oscillating(x):
    return ufl.sin(4 * np.pi * x[0]) * ufl.exp(-4 * np.pi * x[1])


HARD = {
    "anisotropy": lambda d: {"diffusion": np.diag([1000.0, 1, 1][:d])},
    "reaction": lambda d: {"reaction": 1e4},
    "neumann and robin": lambda d: {
        "dirichlet": ["left", "bottom"] + ["front", "back"] * (d == 3),
        "neumann": "right",
        "robin": (5, "top"),
    },
    "robin alone": lambda d: {"robin": (0.1, lambda x: x[0] > -1)},
    "neumann with reaction": lambda d: {"neumann": lambda x: x[0] > -1, "reaction": 0.5},
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.long_in_3d
def test_hard_data_is_bounded_on_every_level(dim, name):
    rows = bracketed_run(
        catalog.manufactured(cube(dim, 2), wave, **HARD[name](dim)), max_dofs=SIZES[dim]
    )
    assert rows[-1, 1] < rows[0, 1] / 2


@pytest.mark.long_in_3d
def test_oscillating_dirichlet_data_on_a_coarse_mesh(dim):
    """The data is zero at every vertex of the first mesh, and so is the discrete solution."""
    case = catalog.manufactured(cube(dim, 4), oscillating, degree=14)
    estimate = fv.estimate(fv.solve(case.problem))
    assert estimate.total == pytest.approx(estimate.parts["dirichlet"], rel=0.03)
    assert len(bracketed_run(case, max_dofs=SIZES[dim])) >= 2


def test_the_smallest_mesh(dim):
    case = catalog.unit_load("square" if dim == 2 else "cube", 1)
    assert bracketed_run(case, max_dofs=100)[0, 0] == 2**dim


@pytest.mark.parametrize("boundary", ["dirichlet", "robin"])
def test_a_solve_that_was_stopped_early(dim, boundary):
    conditions = HARD["robin alone"](dim) if boundary == "robin" else {}
    case = catalog.manufactured(cube(dim, 24 if dim == 2 else 8), wave, **conditions)
    solution = fv.solve(case.problem, petsc_options={"ksp_rtol": 0.1, "pc_type": "jacobi"})
    assert solution.imbalance() > 1e-4
    assert check(solution, case.error(solution)) < 1.5


@pytest.mark.parametrize(
    ("make", "sharpness"),
    [
        (lambda: catalog.unit_load("l_shape"), 1.5),
        (lambda: catalog.checkerboard(5), 1.5),
        (lambda: catalog.unit_load("cube"), 1.6),
    ],
    ids=["l_shape", "checker5", "cube"],
)
def test_the_papers_fluxes_bound_the_error(make, sharpness):
    case = make()
    levels = bracketed_run(case, estimator=fv.Equilibrated("local"), max_dofs=900)
    assert levels[-1, 2] <= sharpness
    solution = fv.solve(case.problem)
    local, blend, direct = (
        check(solution, case.error(solution), fv.Equilibrated(flux))
        for flux in ("local", "blend", "direct")
    )
    assert check(solution, case.error(solution)) < blend <= min(local, direct) * (1 + 1e-3)


@settings(max_examples=25)
@given(
    dim=st.sampled_from([2, 3]),
    count=st.integers(1, 5),
    seed=st.integers(0, 1000),
    exponents=st.tuples(st.floats(-3, 3), st.floats(0, 3), st.floats(-3, 4), st.floats(-2, 3)),
    rtol=st.sampled_from([0.3, 1e-10]),
)
@pytest.mark.long
def test_random_meshes_and_coefficients(dim, count, seed, exponents, rtol):
    size, anisotropy, reaction, transfer = 10.0 ** np.array(COMM.bcast(exponents))
    dim, count, seed, rtol = COMM.bcast((dim, count, seed, rtol))
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    tensor = size * rotation @ np.diag(np.geomspace(1, anisotropy, dim)) @ rotation.T
    domain, numbers = distorted(dim, count, seed), random.uniform(-4, 4, (2, dim))

    def exact(x):
        first, second = (
            ufl.dot(Constant(ufl.domain.extract_unique_domain(x), row), x) for row in numbers
        )
        return ufl.sin(first) + second**2

    case = catalog.manufactured(
        domain,
        exact,
        diffusion=(tensor + tensor.T) / 2,
        reaction=reaction,
        dirichlet=["left", "bottom"] + ["front", "back"] * (dim == 3),
        neumann="right",
        robin=(Constant(domain.mesh, transfer), "top"),
    )
    solution = fv.solve(case.problem, petsc_options={"ksp_rtol": rtol})
    check(solution, case.error(solution))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"reaction": -1, "source": 1, "bcs": [fv.Dirichlet(0)]}, r"c \+ div\(b\)/2 is negative"),
        (
            {"source": 1, "bcs": [fv.Dirichlet(0, "left"), fv.Robin(-0.1, 0, "top")]},
            "negative Robin",
        ),
        ({"bcs": [fv.Dirichlet(0, "left"), fv.Dirichlet(1, "top")]}, "jump"),
        ({"bcs": [fv.Dirichlet(lambda x: ufl.conditional(x[0] < 0.3, 1, 0))]}, "jump"),
        ({"bcs": [fv.Dirichlet(lambda x: ufl.conditional(x[0] < 0.5, 1, 0))]}, "jump"),
        (
            {
                "bcs": [
                    fv.Dirichlet(
                        lambda x: ufl.sin(10 * x[0]) + ufl.conditional(x[0] < 0.37, 0.005, 0)
                    )
                ]
            },
            "jump",
        ),
        ({"bcs": [fv.Dirichlet({"west": 0, "east": 1})]}, "jump"),
    ],
)
def test_a_failed_hypothesis_is_named(dim, arguments, reason):
    estimate = fv.estimate(fv.solve(fv.Problem(cube(dim, 4, regions=HALVES), **arguments)))
    assert not estimate.guaranteed
    assert estimate.lower is None
    assert re.search(reason, estimate.reason)
    assert 0 < estimate.total < np.inf


@pytest.mark.parametrize(
    "bcs",
    [
        [
            fv.Dirichlet(
                lambda x: ufl.conditional((x[0] - 0.35) ** 2 + (x[1] - 0.15) ** 2 < 0.01, 0.05, 0),
                "bottom",
            )
        ],
        [fv.Dirichlet(lambda x: ufl.sin(4 * np.pi * x[0]), "bottom"), fv.Dirichlet(0, "front")],
    ],
    ids=["inside a facet", "along an edge"],
)
def test_jumps_that_no_vertex_shows(bcs):
    assert "jump" in fv.estimate(fv.solve(fv.Problem(cube(3, 2), source=10, bcs=bcs))).reason


@pytest.mark.parametrize(
    ("count", "edge"), [(64, 0.89), (64, 0.8906), (256, 192.7 / 256), (16, 0.75)]
)
def test_a_source_with_an_edge_inside_the_cells_gives_no_false_guarantee(count, edge):
    domain = cube(2, count)
    start = Constant(domain.mesh, edge)
    problem = fv.Problem(
        domain, source=lambda x: ufl.conditional(x[0] > start, 1, 0), bcs=[fv.Dirichlet(0, "left")]
    )
    solution = fv.solve(problem)
    # u' is min(1 - x, 1 - edge). Its kink is mild enough for quadrature.
    slope = 1 - ufl.max_value(ufl.SpatialCoordinate(domain.mesh)[0], start)
    error = np.sqrt(
        integral((ufl.grad(solution.u) - ufl.as_vector([slope, 0])) ** 2 * ufl.dx(degree=25))
    )
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert estimate.lower <= error <= estimate.total


def test_indicators_are_dg0_and_sum_to_the_total(dim):
    estimate = fv.estimate(fv.solve(catalog.manufactured(cube(dim, 2), wave).problem))
    element, values = estimate.indicators.ufl_element(), estimate.indicators.x
    assert element.degree == 0 and element.discontinuous
    squares = COMM.allreduce((values.array[: values.index_map.size_local] ** 2).sum())
    assert squares == pytest.approx(estimate.total**2)
    assert estimate.reason is None
    assert max(estimate.parts.values()) <= estimate.total <= sum(estimate.parts.values())
