"""Errors of functionals: corrections, their parts, and model adaptivity."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.reconstruction.recovery import recover
from helpers import adapt_quietly, cube, distorted, integral, largest, wave

MEAN = fv.Goal(lambda u, domain: u * domain.dx())
CUBIC = fv.Goal(lambda u, domain: u**3 * domain.dx())


def exact_value(goal, case):
    domain = case.problem.domain
    form = goal.functional(case.exact(ufl.SpatialCoordinate(domain.mesh)), domain)
    return integral(
        ufl.Form([i.reconstruct(metadata={"quadrature_degree": 8}) for i in form.integrals()])
    )


def ratio(estimate, exact):
    assert sum(estimate.parts.values()) == pytest.approx(estimate.correction)
    return estimate.correction / (exact - estimate.value)


def test_quadratics_are_recovered_exactly(dim):
    grid = distorted(dim, 3).grid
    hessian = np.random.default_rng(0).normal(size=(dim, dim))
    (sags,) = recover(
        grid,
        [np.einsum("ki,ij,kj->k", grid.x, hessian, grid.x) + grid.x[:, 0]],
        np.ones(grid.count),
    )
    expected = -np.einsum("kei,ij,kej->ke", grid.edge_vectors(), hessian, grid.edge_vectors()) / 4
    assert largest(np.abs(sags[grid.entities(1)[0]] - expected)) < 1e-6


def sines(x):
    return (
        ufl.sin(np.pi * x[0])
        * ufl.sin(np.pi * x[1])
        * (ufl.sin(np.pi * x[2]) if len(x) == 3 else 1)
    )


NONLINEAR = {"diffusion": lambda x, u: 1 + u**2, "reaction": lambda x, u: u**2}
SMOOTH = {
    "linear": (sines, {}, "exponential", MEAN),
    "dirichlet data": (wave, {}, "exponential", MEAN),
    "upwind": (sines, {"velocity": lambda x: [4, 2, 1][: len(x)]}, "full", MEAN),
    "nonlinear": (sines, NONLINEAR, "exponential", CUBIC),
}


@pytest.mark.parametrize(
    ("dim", "name"),
    [
        *((2, name) for name in SMOOTH),
        (3, "linear"),
        pytest.param(3, "nonlinear", marks=pytest.mark.long),
    ],
)
@pytest.mark.long_in_3d
def test_the_correction_is_within_a_tenth(dim, name):
    exact, data, upwind, goal = SMOOTH[name]
    case = catalog.manufactured(cube(dim, 46 if dim == 2 else 13), exact, **data)
    estimate = fv.estimate(fv.solve(case.problem, fv.VertexCentered(upwind=upwind)), goal)
    wanted = exact_value(goal, case)
    assert ratio(estimate, wanted) == pytest.approx(1, abs=0.1)
    assert integral(
        estimate.indicators / ufl.CellVolume(case.problem.domain.mesh) * ufl.dx
    ) == pytest.approx(estimate.correction)
    if name == "upwind":  # without the nonconformity part, most of the error is missed
        assert abs(estimate.parts["discretization"] / (wanted - estimate.value)) < 0.3
    if name == "nonlinear":
        assert estimate.interval is None and "nonlinear" in estimate.reason


@pytest.mark.long
def test_the_correction_on_adapted_meshes():
    case = catalog.manufactured(cube(2, 4), sines)
    result = adapt_quietly(case.problem, estimator=MEAN, max_dofs=6000)
    assert result.solution.dofs > 2000
    # Here the parts cancel, and the correction is accurate only in proportion to their sizes.
    estimate = result.estimate
    miss = estimate.value + estimate.correction - 4 / np.pi**2
    assert abs(miss) < 0.1 * max(map(abs, estimate.parts.values()))


@pytest.mark.parametrize("point", [(0.5, 0.5), (0.313, 0.671)])
def test_a_point_value_is_corrected(point):
    estimate = fv.estimate(
        fv.solve(catalog.manufactured(cube(2, 46), sines).problem), fv.Goal(fv.PointValue(point))
    )
    assert ratio(estimate, np.sin(np.pi * np.array(point)).prod()) == pytest.approx(1, abs=0.1)


def test_nafems_t4_to_a_tolerance_on_its_point_value():
    result = fv.adapt(
        catalog.nafems_t4(), tol=0.01, estimator=fv.Goal(fv.PointValue((0.6, 0.2))), progress=False
    )
    assert result.converged
    assert result.estimate.value == pytest.approx(18.2538, abs=0.01)


@pytest.mark.filterwarnings("ignore:upwinding spreads:fvfenicsx.Notice")
@pytest.mark.long_in_3d
def test_the_dual_solution_is_stable_when_convection_dominates(dim):
    """All of the source leaves on the right, so the exact value is known."""
    problem = fv.Problem(
        cube(dim, 8),
        diffusion=1e-7,
        velocity=np.eye(dim)[0],
        source=1,
        bcs=[fv.Dirichlet(0, "left")],
    )
    estimate = fv.estimate(fv.solve(problem), fv.Goal(fv.Outflow("right")))
    assert estimate.value < 0.95
    assert estimate.value + estimate.correction == pytest.approx(1, abs=0.04)


@pytest.mark.long
def test_a_local_goal_needs_half_the_vertices():
    regions = {"rest": lambda x: x[0] > -1, "corner": lambda x: (x[0] < 0.125) & (x[1] < 0.125)}

    def peaks(x):
        return ufl.exp(-30 * ((x[0] - 0.1) ** 2 + (x[1] - 0.1) ** 2)) + 3 * ufl.exp(
            -100 * ((x[0] - 0.8) ** 2 + (x[1] - 0.8) ** 2)
        )

    case = catalog.manufactured(cube(2, 8, regions=regions), peaks)
    goal = fv.Goal(lambda u, domain: u * domain.dx("corner"))
    exact = exact_value(goal, catalog.manufactured(cube(2, 64, regions=regions), peaks))
    by_goal = adapt_quietly(case.problem, estimator=goal, max_dofs=5000)
    by_energy = adapt_quietly(case.problem, max_dofs=15_000).solution
    assert by_energy.dofs >= 2 * by_goal.solution.dofs
    assert abs(exact - by_goal.estimate.value) <= abs(
        exact - integral(goal.functional(by_energy.u, by_energy.problem.domain))
    )


@pytest.mark.parametrize(("dim", "dual"), [(2, "donald"), (2, "voronoi"), (3, "donald")])
@pytest.mark.long_in_3d
def test_the_nonconformity_part_splits_and_its_indicators_bound_the_pieces(dim, dual):
    data = {
        "diffusion": lambda x: 1 + x[0] ** 2,
        "velocity": lambda x: x + ufl.as_vector([2.0] * dim),
        "reaction": 1,
    }
    case = catalog.manufactured(
        cube(dim, 8 if dim == 2 else 3), sines, convection="advective", **data
    )
    solution = fv.solve(case.problem, fv.VertexCentered(dual, "full"))
    found, whole = (
        fv.nonconformity(solution, MEAN),
        fv.estimate(solution, MEAN).parts["nonconformity"],
    )
    assert sum(found.split[name] for name in found.bounds) == pytest.approx(whole, rel=2e-3)
    assert abs(found.split["upwinding"]) > abs(whole) / 3
    for name, bound in found.bounds.items():
        assert abs(found.split[name]) <= bound


def example_7(strength, count=16):
    """Diffusion |u|^g and velocity b |u|^(g/2), with g nonzero near one corner only."""

    def power(x, u):
        return abs(u) ** (strength * ufl.exp(-20 * ((x[0] - 0.25) ** 2 + (x[1] - 0.25) ** 2)))

    return fv.Problem(
        cube(2, count),
        diffusion=power,
        velocity=lambda x, u: ufl.as_vector([1, 0.5]) * ufl.sqrt(power(x, u)),
        reaction=1,
        source=20,
        bcs=[fv.Dirichlet(1)],
        convection="advective",
    )


def test_the_modelling_part_predicts_the_change_of_the_goal():
    full = example_7(0.3)
    estimate = fv.estimate(fv.solve(full.simplified(diffusion=1, velocity=(1, 0.5))), MEAN)
    change = integral(fv.solve(full).u * ufl.dx) - estimate.value
    assert estimate.parts["modelling"] == pytest.approx(change, rel=0.2)
    assert estimate.interval is None and "simplified" in estimate.reason


@pytest.mark.long
def test_model_adaptivity_meets_its_tolerance_with_a_part_of_the_full_model():
    reference = fv.estimate(fv.solve(example_7(0.3, 64)), MEAN)
    simple = example_7(0.3, 4).simplified(diffusion=1, velocity=(1, 0.5))
    result = fv.adapt(simple, tol=1e-3, estimator=MEAN, progress=False)
    assert result.converged
    assert abs(reference.value + reference.correction - result.estimate.value) <= 1e-3
    assert 0.02 < integral(result.solution.problem.full_cells * ufl.dx) < 0.5


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (lambda u, domain: u, "must return a UFL functional"),
        (lambda u, domain: u * cube(2, 3).dx(), "another mesh"),
        (fv.PointValue((2, 0.5)), "outside the domain"),
        (fv.PointValue(0.5), "2 finite coordinates"),
        (fv.Outflow("river"), "unknown boundary part"),
        ("mean", "it must be Outflow"),
    ],
)
def test_bad_goals_are_refused(functional, message):
    with pytest.raises(fv.InputError, match=message):
        fv.estimate(fv.solve(catalog.unit_load("square").problem), fv.Goal(functional))
