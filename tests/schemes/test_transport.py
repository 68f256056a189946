"""Convection on Donald and Voronoi cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.schemes.upwind import WEIGHTS
from fvfenicsx.solvers import linear
from helpers import (
    HALVES,
    TENSORS,
    bracketed_run,
    cube,
    distorted,
    integral,
    l2_error,
    largest,
    moved,
    nodal_error,
    per_cell,
    rate,
    value_at,
    wave,
)

SPREADS = pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
VORONOI = fv.VertexCentered("voronoi")
SKEW = {2: (1.0, 0.6), 3: (1.0, 0.6, 0.3)}


@pytest.fixture(params=["donald", "voronoi"])
def scheme(request):
    return fv.VertexCentered(request.param)


@pytest.mark.parametrize("diffusion", [1, 0.02, 1e-9])
def test_exponential_weights_on_voronoi_cells_resolve_a_boundary_layer(dim, diffusion):
    domain = moved(cube(dim, 5), lambda x: x * (1 + x) / 2)
    bcs = [fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")]
    solution = fv.solve(
        fv.Problem(domain, diffusion=diffusion, velocity=np.eye(dim)[0], bcs=bcs), VORONOI
    )

    def exact(x):
        return (
            np.exp((x[0].round(12) - 1) / diffusion)
            * np.expm1(-x[0] / diffusion)
            / np.expm1(-1 / diffusion)
        )

    assert nodal_error(solution.u, exact) < 1e-11


@pytest.mark.parametrize("diffusion", [1e-6, 1e-2])
@SPREADS
def test_a_skew_step_stays_within_its_bounds(dim, scheme, diffusion):
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, ["bottom"] + ["front"] * (dim == 3))]
    problem = fv.Problem(
        cube(dim, 24 if dim == 2 else 8), diffusion=diffusion, velocity=SKEW[dim], bcs=bcs
    )
    solution = fv.solve(problem, scheme)
    assert largest(np.abs(solution.u.x.array - 0.5)) <= 0.5 + 1e-9
    assert fv.monotonicity(problem, scheme)
    assert abs(solution.outflow()) < 1e-12


def test_the_monotonicity_check_names_what_is_wrong():
    bcs = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "bottom")]
    steep = fv.Problem(cube(2, 24), diffusion=1e-3, velocity=SKEW[2], bcs=bcs)
    central = fv.VertexCentered(upwind="central")
    with pytest.warns(fv.Notice, match="maximum principle"):
        assert largest(fv.solve(steep, central).u.x.array) > 1.01
    assert "wrong sign" in fv.monotonicity(steep, central).reason
    assert not fv.monotonicity(fv.Problem(cube(2, 4), diffusion=[[1, -0.5], [-0.5, 1]], bcs=bcs))
    assert fv.monotonicity(fv.Problem(cube(2, 4), diffusion=[[1, 0.5], [0.5, 1]], bcs=bcs))


def stream(x):
    return ufl.as_vector([1 + x[0], 0.5 + x[0] * x[1], 0.3][: len(x)])


def smooth_case(dim, count, **options):
    inflow = ["left", "bottom"] + ["front"] * (dim == 3)
    return catalog.manufactured(
        cube(dim, count),
        wave,
        velocity=stream,
        reaction=2,
        dirichlet=inflow[1:] + ["back"] * (dim == 3),
        total_flux="left",
        neumann="right",
        robin=(2, "top"),
        degree=6,
        **options,
    )


@pytest.mark.parametrize(
    ("dim", "convection"),
    [(2, "conservative"), (2, "advective"), pytest.param(3, "advective", marks=pytest.mark.long)],
)
@pytest.mark.long_in_3d
def test_rates_and_bounds_for_a_smooth_solution(dim, convection, scheme):
    energy, l2 = [], []
    for count in (16, 32) if dim == 2 else (4, 8):
        case = smooth_case(dim, count, convection=convection)
        solution = fv.solve(case.problem, scheme)
        estimate = fv.estimate(solution)
        energy.append(case.error(solution))
        l2.append(l2_error(solution, wave))
        assert estimate.guaranteed, estimate.reason
        assert energy[-1] <= estimate.total <= 1.6 * energy[-1]
        assert estimate.lower is None
    assert rate(energy) > 0.9
    assert rate(l2) > (1.9 if dim == 2 else 1.7)


@pytest.mark.parametrize("upwind", [*WEIGHTS, lambda z: 0.5 + ufl.atan(z) / np.pi])
@SPREADS
@pytest.mark.long
def test_every_weight_has_its_bound(upwind, scheme):
    case = catalog.tanh_layer(0.01, 0.05, cube(2, 16))
    solution = fv.solve(case.problem, fv.VertexCentered(scheme.dual, upwind))
    estimate = fv.estimate(solution)
    assert estimate.guaranteed
    assert case.error(solution) <= estimate.total


@pytest.mark.parametrize(
    ("diffusion", "width", "sharpness"), [(1, 0.5, 1.3), (1e-2, 0.05, 2), (1e-4, 0.02, np.inf)]
)
@pytest.mark.long
def test_the_tanh_layer_is_bounded_on_every_level(diffusion, width, sharpness):
    assert bracketed_run(catalog.tanh_layer(diffusion, width), max_dofs=12_000)[-1, 2] <= sharpness


@pytest.mark.parametrize(
    ("diffusion", "expected"),
    [
        (0.1, [1.400, 1.145, 0.946, 0.774, 0.621, 0.480, 0.349, 0.227, 0.112]),
        (0.01, [1.939, 1.836, 1.627, 1.288, 0.869, 0.479, 0.209, 0.070, 0.017]),
    ],
)
@pytest.mark.long
def test_smith_hutton(diffusion, expected):
    solution = fv.solve(catalog.smith_hutton(diffusion, 200))
    assert [value_at(solution.u, (k / 10, 0)) for k in range(1, 10)] == pytest.approx(
        expected, abs=0.01
    )


@SPREADS
def test_inflow_outflow_source_and_decay_sum_to_zero(dim):
    domain = distorted(dim, 5)
    problem = fv.Problem(
        domain,
        diffusion=0.01 * np.array(TENSORS[dim]),
        velocity=np.eye(dim)[0],
        reaction=0.7,
        source=0.3,
        bcs=[fv.TotalFlux(-2, "left")],
    )
    solution = fv.solve(problem)
    assert solution.outflow("left") == pytest.approx(-2)
    assert abs(solution.outflow("top")) < 1e-14
    assert solution.outflow("right") == pytest.approx(integral(solution.u * domain.ds("right")))
    assert solution.outflow() + integral(0.7 * solution.u * ufl.dx) == pytest.approx(0.3, abs=1e-12)


@SPREADS
def test_unlisted_inflow_brings_nothing():
    """u' = 1 with no total flux in at x = 0: all of the source leaves on the right."""
    solution = fv.solve(fv.Problem(cube(2, 8), diffusion=0.01, velocity=(1, 0), source=1))
    assert solution.outflow("left") == 0
    assert solution.outflow("right") == pytest.approx(1)
    assert fv.estimate(solution).guaranteed


def test_the_advective_form_keeps_constants_whatever_the_velocity(scheme):
    velocity = {"west": (1, 0.5), "east": (3, -1)}
    problem = fv.Problem(
        cube(2, 4, regions=HALVES), velocity=velocity, bcs=[fv.Dirichlet(7)], convection="advective"
    )
    solution = fv.solve(problem, scheme)
    assert nodal_error(solution.u, lambda x: 7) < 1e-12
    assert "normal velocity jumps" in fv.estimate(solution).reason


def test_a_gradient_in_any_spelling_is_no_guaranteed_velocity():
    domain = cube(2, 4)
    potential = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    potential.interpolate(lambda x: abs(x[0] - 0.5))
    problem = fv.Problem(
        domain, velocity=-ufl.nabla_grad(potential), source=1, bcs=[fv.Dirichlet(0)]
    )
    assert "normal velocity jumps" in fv.certify(problem, potential).reason


def test_a_velocity_that_jumps_along_its_direction_keeps_the_guarantee():
    velocity = {"west": (0, 1), "east": (0, 3)}
    problem = fv.Problem(
        cube(2, 4, regions=HALVES), velocity=velocity, source=1, bcs=[fv.Dirichlet(0)]
    )
    assert fv.estimate(fv.solve(problem)).guaranteed


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"velocity": lambda x: -x, "bcs": [fv.Dirichlet(0)]}, "c + div(b)/2 is negative"),
        (
            {"velocity": (1, 0), "bcs": [fv.Dirichlet(0, "right"), fv.Neumann(0, "left")]},
            "on an inflow",
        ),
    ],
)
def test_convection_that_feeds_the_energy_loses_the_guarantee(arguments, reason):
    assert reason in fv.estimate(fv.solve(fv.Problem(cube(2, 4), source=1, **arguments))).reason


def test_convection_with_nothing_to_fix_the_level_is_singular():
    with pytest.raises(fv.InputError, match="singular"):
        fv.solve(fv.Problem(cube(2, 4), velocity=(1, 0), source=1, bcs=[fv.Neumann(0)]))


def test_voronoi_cells_refuse_an_obtuse_mesh_by_name(dim):
    problem = fv.Problem(distorted(dim, 3), bcs=[fv.Dirichlet(0)])
    with pytest.raises(fv.InputError, match=r"circumcentre.* cell \d+ at \("):
        fv.solve(problem, VORONOI)


def test_voronoi_cells_refuse_a_mesh_that_plain_refinement_spoils():
    acute = moved(cube(2, 2), lambda x: x @ [[1, 0], [-0.4, 0.8]])
    problem = fv.Problem(acute, source=1, bcs=[fv.Dirichlet(0)])
    assert fv.solve(fv.refine(fv.refine(problem)), VORONOI).imbalance() < 1e-12
    with pytest.raises(fv.InputError, match="needs a Delaunay mesh"):
        for _ in range(6):
            problem = fv.refine(problem, fv.mark(fv.estimate(fv.solve(problem, VORONOI))))
    assert fv.solve(fv.refine(problem, [], scheme=VORONOI), VORONOI).imbalance() < 1e-12


def test_the_voronoi_flux_balances_each_sub_simplex(dim):
    problem = fv.Problem(cube(dim, 2), velocity=SKEW[dim], source=3, bcs=[fv.Dirichlet(0)])
    flux = fv.solve(problem, VORONOI).flux()
    mesh = flux.function_space.mesh
    assert integral(1 * ufl.dx(mesh)) == pytest.approx(1)
    assert largest(np.abs(per_cell(ufl.div(flux) - 3, mesh))) < 1e-12


@pytest.mark.parametrize("peclet", [0, 1e2, 1e4, 1e8])
@SPREADS
def test_the_iterative_solvers_cope_with_any_peclet_number(dim, peclet, monkeypatch):
    monkeypatch.setattr(linear, "_direct", lambda *_: pytest.fail("fell back on MUMPS"))
    problem = fv.Problem(
        cube(dim, 170 if dim == 2 else 22),
        velocity=peclet * np.array(SKEW[dim]),
        source=1,
        bcs=[fv.Dirichlet(0)],
    )
    solution = fv.solve(problem)
    assert solution.imbalance() < 1e-9
    assert solution.outflow() == pytest.approx(1, abs=1e-6)
