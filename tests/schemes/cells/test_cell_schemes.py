"""The cell-centered and mixed schemes, and their bound."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import (
    HALVES,
    TENSORS,
    adapt_quietly,
    bracketed_run,
    cube,
    distorted,
    integral,
    largest,
    nodal_error,
    per_cell,
    public_data,
    rate,
    wave,
)

SCHEMES = [fv.CellCentered(), fv.Mixed()]
THEOREM = {"nonconformity", "residual", "convection", "upwinding", "reaction_quadrature", "neumann"}


@pytest.fixture(params=SCHEMES, ids=["cell-centered", "mixed"])
def scheme(request):
    return request.param


def acute(name, refinements):
    """An acute mesh of the unit square: our own, or FVCA5's."""
    if name == "own":
        problem = fv.Problem(catalog.acute_square())
        for _ in range(refinements + 1):
            problem = fv.refine(problem)
        return problem.domain
    words = public_data(f"fvca5/mesh1_{refinements + 1}.typ2").read_text().split()
    count = int(words[1])
    points = np.array(words[2 : 2 + 2 * count], float).reshape(-1, 2)
    rest = words[2 + 2 * count + 1 :]
    return catalog.from_arrays(
        points, np.array(rest[1 : 1 + 4 * int(rest[0])], int).reshape(-1, 4)[:, 1:] - 1
    )


def test_layers_in_series_are_exact(dim, scheme):
    bcs = [fv.Dirichlet(101, "left"), fv.Robin(4, 100, "right")]
    problem = fv.Problem(cube(dim, 4, regions=HALVES), diffusion={"west": 1e8, "east": 2}, bcs=bcs)
    solution = fv.solve(problem, scheme)
    flow = 1 / (0.5e-8 + 0.25 + 0.25)
    # The two halves of a rectangle are kept a millionth of their height apart.
    assert [solution.outflow("right"), -solution.outflow("left")] == pytest.approx(
        [flow] * 2, rel=1e-5
    )
    assert nodal_error(solution.u, lambda x: 101 - flow * np.maximum(x[0] - 0.5, 0) / 2) < 1e-5
    assert solution.imbalance() < 1e-9
    assert fv.estimate(solution).total < 1e-4


def test_arithmetic_averaging_has_its_known_resistance():
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    problem = fv.Problem(cube(2, 2, regions=HALVES), diffusion={"west": 1, "east": 9}, bcs=bcs)
    flow = fv.solve(problem, fv.CellCentered("arithmetic")).outflow("right")
    assert flow == pytest.approx(1 / (0.25 / 1 + 0.5 / 5 + 0.25 / 9), rel=1e-5)


def test_the_centered_mixed_scheme_equals_its_saddle_point_form(dim):
    domain = distorted(dim, 3)
    mesh, b = domain.mesh, ufl.as_vector([1.0, 0.5, -0.3][:dim])
    g = ufl.SpatialCoordinate(mesh)[0] ** 2
    problem = fv.Problem(
        domain, diffusion=TENSORS[dim], velocity=b, reaction=2, source=3, bcs=[fv.Dirichlet(g)]
    )
    solution = fv.solve(problem, fv.Mixed("central"))

    elements = [
        basix.ufl.element(family, mesh.basix_cell(), k) for family, k in (("RT", 1), ("DG", 0))
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (q, p), (v, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    slope = ufl.as_matrix(np.linalg.inv(TENSORS[dim]).tolist()) * q
    flux, values = (
        LinearProblem(
            (ufl.dot(slope, v) - p * ufl.div(v) + (ufl.div(q) - ufl.dot(slope, b) + 2 * p) * w)
            * ufl.dx,
            3 * w * ufl.dx - g * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds,
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
            petsc_options_prefix="saddle_",
        )
        .solve()
        .split()
    )
    assert largest(np.abs(per_cell(solution.u - values, mesh))) < 1e-12
    assert (
        integral((flux + ufl.as_matrix(TENSORS[dim]) * ufl.grad(solution.u)) ** 2 * ufl.dx) < 1e-22
    )
    assert largest(np.abs(per_cell(ufl.div(solution.flux()) + 2 * solution.u - 3, mesh))) < 1e-12


def test_two_point_fluxes_are_exact_for_tilted_dirichlet_data(dim):
    case = catalog.manufactured(cube(dim, 3), lambda x: x[0] + 2 * x[1] - 3 * x[len(x) - 1])
    assert case.error(fv.solve(case.problem, fv.CellCentered())) < 1e-4


def test_the_cells_value_is_a_point_value_or_a_mean():
    problem = fv.Problem(cube(2, 1), source=1, bcs=[fv.Dirichlet(0)])
    # One square: four fluxes of u / (1/2) carry off the unit source.
    mean, point = (fv.solve(problem, fv.CellCentered(value=value)).u for value in ("mean", "point"))
    assert integral(mean * ufl.dx) == pytest.approx(1 / 8, rel=1e-5)
    assert largest(point.x.array) == pytest.approx(1 / 8, rel=1e-5)


@pytest.mark.parametrize("convection", [None, "conservative", "advective"])
@pytest.mark.long_in_3d
def test_smooth_solutions_converge_within_their_bound(dim, scheme, convection):
    data = {
        "neumann": "right",
        "robin": (2, "top"),
        "dirichlet": ["bottom"] + ["front", "back"] * (dim == 3),
    }
    if convection:
        velocity = {"velocity": lambda x: x + ufl.as_vector([1.0] * dim), "convection": convection}
        data |= velocity | {"reaction": 2}
    errors = []
    for count in (12, 24) if dim == 2 else (3, 6):
        case = catalog.manufactured(
            cube(dim, count),
            wave,
            diffusion=lambda x: 2 + x[0],
            total_flux="left",
            degree=6,
            **data,
        )
        solution = fv.solve(case.problem, scheme)
        estimate = fv.estimate(solution)
        errors.append(case.error(solution))
        assert estimate.guaranteed, estimate.reason
        assert errors[-1] <= estimate.total <= (1.6 if dim == 2 else 2.5) * errors[-1]
        assert estimate.total <= fv.estimate(solution, fv.Equilibrated(potential="oswald")).total
        assert set(estimate.parts) >= THEOREM
        assert abs(solution.budget().defect) < 1e-7
    assert rate(errors) > 0.85


LAYERS = [(1, 0.5, 1.2), (1e-2, 0.05, 2.5), (1e-4, 0.02, np.inf)]


@pytest.mark.parametrize(("diffusion", "width", "sharpness"), LAYERS)
@pytest.mark.long
def test_the_tanh_layer_under_adaptive_refinement(scheme, diffusion, width, sharpness):
    rows = bracketed_run(catalog.tanh_layer(diffusion, width), scheme=scheme, max_dofs=15_000)
    assert rows[-1, 2] <= sharpness


@pytest.mark.parametrize(("diffusion", "width", "sharpness"), LAYERS)
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:upwinding spreads")
def test_the_tanh_layer_under_uniform_refinement(scheme, diffusion, width, sharpness):
    case = catalog.tanh_layer(diffusion, width, acute("own", 0))
    problem = case.problem
    for level in range(6):
        problem = fv.refine(problem) if level else problem
        solution = fv.solve(problem, scheme)
        estimate, error = fv.estimate(solution), case.error(solution)
        assert estimate.guaranteed and error <= estimate.total
    assert estimate.total <= sharpness * error


@pytest.mark.parametrize(
    "scheme",
    [
        fv.CellCentered(upwind="full"),
        fv.CellCentered(upwind="central", value="mean"),
        fv.Mixed("full"),
        fv.Mixed("central"),
    ],
    ids=repr,
)
def test_every_option_has_its_bound(scheme):
    case = catalog.tanh_layer(0.01, 0.05, cube(2, 16))
    solution = fv.solve(case.problem, scheme)
    assert case.error(solution) <= fv.estimate(solution).total


@pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
def test_upwinding_keeps_the_cell_values_within_bounds(dim):
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "bottom")]
    problem = fv.Problem(
        cube(dim, 6), diffusion=1e-5, velocity=[1, 0.6] if dim == 2 else [1, 0, 0.6], bcs=bcs
    )
    for scheme in fv.CellCentered(), fv.Mixed("full"):
        assert largest(np.abs(fv.solve(problem, scheme).balance.values - 0.5)) < 0.5 + 1e-4


def bubble(x):
    return 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


@pytest.mark.parametrize("mesh", ["own", "fvca5"])
def test_a_full_tensor_exposes_two_point_fluxes(mesh):
    cases = [
        catalog.manufactured(acute(mesh, k), bubble, diffusion=[[1.5, 0.5], [0.5, 1.5]])
        for k in (1, 2)
    ]
    for scheme in fv.Mixed(), fv.VertexCentered():
        assert rate([case.error(fv.solve(case.problem, scheme)) for case in cases]) > 0.9
    with pytest.warns(fv.Notice, match=r"tensor.*use Mixed\(\)"):
        solutions = [fv.solve(case.problem, fv.CellCentered()) for case in cases]
    for case, solution in zip(cases, solutions):
        estimate = fv.estimate(solution)
        assert estimate.guaranteed, estimate.reason
        assert case.error(solution) <= estimate.total
    result = adapt_quietly(cases[0].problem, rtol=0.01, scheme=fv.CellCentered())
    assert "stalled" in result.reason and "not admissible" in result.reason


def test_a_mesh_that_is_not_delaunay_gets_a_warning_and_keeps_its_bound(dim):
    case = catalog.manufactured(distorted(dim, 4), wave)
    with pytest.warns(fv.Notice, match="circumcentres cross"):
        solution = fv.solve(case.problem, fv.CellCentered())
    assert case.error(solution) <= fv.estimate(solution).total


def test_large_and_loosely_solved_systems(dim, scheme):
    case = catalog.manufactured(cube(dim, 50 if dim == 2 else 9), wave)
    assert fv.solve(case.problem, scheme).imbalance() < 1e-9
    loose = fv.solve(case.problem, scheme, {"ksp_rtol": 0.01})
    assert loose.imbalance() > 1e-7
    assert case.error(loose) <= fv.estimate(loose).total


def test_their_flows_serve_as_velocities(dim, scheme):
    where = (0.6, 0.4) if dim == 2 else ((0.6, 0.4, 0), (0.6, 0.4, 1))
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]
    flow = fv.solve(fv.Problem(cube(dim, 4), bcs=bcs, wells=[fv.Well(where, -0.3, 0.1)]), scheme)
    assert flow.outflow() == pytest.approx(-0.3)
    transport = fv.Problem(flow.problem.domain, diffusion=0.01, velocity=flow, bcs=bcs[:1])
    assert nodal_error(fv.solve(transport, scheme).u, lambda x: 1) < 1e-8


def test_the_bound_is_for_the_data_as_it_was_solved(scheme):
    domain = cube(2, 16)
    diffusion = fem.Constant(domain.mesh, 1.0)
    solution = fv.solve(
        fv.Problem(domain, diffusion=diffusion, source=1, bcs=[fv.Dirichlet(0)]), scheme
    )
    diffusion.value = 100
    exact = np.sqrt(0.0351442537388)
    assert abs(solution.energy_norm() - exact) <= fv.estimate(solution).total < exact / 5


def test_the_classical_estimators_refuse_them(scheme):
    with pytest.raises(fv.InputError, match="continuous P1"):
        fv.estimate(fv.solve(catalog.unit_load("square").problem, scheme), fv.Residual())
