"""What `converged` promises: in any datum, for a goal's own value, and for unproven estimates."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import adapt_quietly, cube

MEAN = fv.Goal(lambda u, domain: u * domain.dx())
ENDS = [fv.Dirichlet(1, "left"), fv.Dirichlet(0, "right")]


def leaky(dim, datum, rise=1, count=3):
    """`-u'' + 4 u = 0` with `u(0) = rise` and `u'(1) = -2 u(1)`, so `u = rise exp(-2 x)`."""
    domain = cube(dim, count)
    level, river = (fem.Constant(domain.mesh, float(k)) for k in (datum, datum + rise))
    bcs = [fv.Dirichlet(river, "left"), fv.Robin(2, level, "right")]
    return fv.Problem(domain, reaction=4, source=4 * level, bcs=bcs)


def test_the_variation_is_the_distance_from_the_constants(dim):
    solution = fv.solve(leaky(dim, 1500))
    solution.u.interpolate(lambda x: 1500 + x[0])
    # 1 + 4 (1/3 - k + k^2) + 2 (1 - k)^2 is least at k = 2/3.
    assert solution.variation() ** 2 == pytest.approx(5 / 3)
    whole = 1 + 4 * (1500**2 + 1500 + 1 / 3) + 2 * 1501**2
    assert solution.energy_norm() ** 2 == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize(
    ("dim", "estimator", "rtol"),
    [
        (2, fv.Equilibrated(), 0.05),
        (3, fv.Equilibrated(), 0.12),
        (2, fv.Residual("L2"), 0.1),
        (2, MEAN, 0.005),
        (2, fv.Goal(fv.PointValue((0.7, 0.4))), 0.01),
    ],
    ids=["2D", "3D", "L2", "mean", "point"],
)
@pytest.mark.long
def test_the_datum_changes_nothing(dim, estimator, rtol):
    runs = [adapt_quietly(leaky(dim, k), rtol=rtol, estimator=estimator) for k in (0, 1500, 1e5)]
    assert len(runs[0].history) > 1
    for result in runs:
        assert result.converged and len(result.history) == len(runs[0].history)
        for level, plain in zip(result.history, runs[0].history):
            assert level.dofs == pytest.approx(plain.dofs, rel=0.02)
            assert level.tolerance == pytest.approx(plain.tolerance, rel=1e-3)
            assert level.estimate == pytest.approx(plain.estimate, rel=0.03)


def test_the_datum_costs_no_sharpness_in_a_shear_flow():
    domain, totals = cube(2, 6), []
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    for datum in 1, 1e5:
        data = {"velocity": ufl.as_vector([4 * y * (1 - y), 0]), "source": 1}
        solution = fv.solve(fv.Problem(domain, bcs=[fv.Dirichlet(datum, "left")], **data))
        totals.append([fv.estimate(solution, e).total for e in (fv.Equilibrated(), fv.Averaging())])
    assert totals[1] == pytest.approx(totals[0], rel=1e-3)


@pytest.mark.parametrize(
    "estimator", [fv.Equilibrated(), fv.Residual("L2"), MEAN], ids=["energy", "L2", "mean"]
)
@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=str)
def test_a_constant_converges_at_once(estimator, options):
    for reaction in 1, 1e3 if options else 1e12:
        data = {"reaction": reaction, "source": 1500.3 * reaction, "bcs": [fv.Robin(2, 1500.3)]}
        problem = fv.Problem(cube(2, 12), **data)
        result = adapt_quietly(
            problem, rtol=0.01, estimator=estimator, petsc_options=options, max_dofs=1000
        )
        assert result.converged and len(result.history) == 1


@pytest.mark.parametrize("scheme", [fv.VertexCentered(upwind="full"), fv.Mixed("full")], ids=repr)
def test_the_solutions_own_value_meets_the_tolerance(scheme):
    bcs = [fv.Dirichlet(1, "left")]
    problem = fv.Problem(cube(2, 4), diffusion=0.1, velocity=(1, 0), reaction=2, bcs=bcs)
    k = 5 + np.array([-1, 1]) * np.sqrt(45)
    exact = np.linalg.solve([[1, 1], k * np.exp(k)], [1, 0]) @ np.exp(k)
    goal = fv.Goal(fv.Outflow("right"))
    result = adapt_quietly(problem, rtol=0.02, scheme=scheme, estimator=goal)
    low, high = result.estimate.interval
    assert result.converged and len(result.history) <= 7
    assert abs(result.solution.outflow("right") - exact) <= result.estimate.error <= 0.0204 * exact
    assert result.estimate.total == pytest.approx((high - low) / 2)
    assert "unproven" not in repr(result)


def test_an_unproven_estimate_of_zero_does_not_end_the_run():
    """All vertices of the first mesh are fixed, so its flux vanishes and so does `Averaging`."""
    problem = fv.Problem(cube(2, 1), source=1, bcs=[fv.Dirichlet(0)])
    result = adapt_quietly(problem, rtol=0.2, estimator=fv.Averaging())
    assert result.converged and "unproven" in repr(result).splitlines()[0]
    assert result.solution.energy_norm() ** 2 == pytest.approx(0.0351442537, rel=0.1)


def test_a_run_that_cannot_settle_says_so():
    with pytest.warns(fv.Notice, match="has not settled.*max_dofs"):
        fv.adapt(leaky(2, 0), tol=10, estimator=fv.Residual(), max_dofs=16, progress=False)


@pytest.mark.parametrize("estimator", [fv.Residual(), fv.Goal(fv.PointValue((0.75, 0.5)))], ids=str)
def test_a_barrier_inside_the_cells_is_not_passed_over(estimator):
    """It has 20 times the resistance of the rest."""
    domain = cube(2, 4)
    x = ufl.SpatialCoordinate(domain.mesh)
    wall = ufl.conditional(abs(x[0] - 0.41) < 0.001, 1e-4, 1)
    problem = fv.Problem(domain, diffusion=wall, bcs=ENDS)
    with pytest.warns(fv.Notice, match="max_dofs"):
        fv.adapt(problem, tol=0.2, estimator=estimator, max_dofs=300, progress=False)


def test_a_value_beside_a_well_waits_for_the_mesh():
    problem = fv.Problem(cube(2, 4), wells=[fv.Well((0.5, 0.5), 1, 1e-4)], bcs=[fv.Dirichlet(0)])
    result = adapt_quietly(problem, rtol=0.3, estimator=fv.Goal(fv.PointValue((0.5002, 0.5))))
    exact = np.log(0.5393526 / 2e-4) / (2 * np.pi)  # with the square's conformal radius
    assert result.converged and result.estimate.value == pytest.approx(exact, rel=0.3)


@pytest.mark.parametrize(("dim", "estimator"), [(2, None), (3, None), (2, fv.Equilibrated())])
@pytest.mark.long_in_3d
def test_a_simplified_model_does_not_hide_a_barrier(dim, estimator):
    regions = {"sand": lambda x: x[0] > 0, "wall": lambda x: abs(x[0] - 32.5 / 64) < 1 / 128}
    domain = catalog.box(64, *[1] * (dim - 1), regions=regions)
    full = fv.Problem(domain, diffusion={"sand": 1, "wall": 1e-6}, bcs=ENDS)
    goal = estimator or fv.Goal(fv.Outflow("right"))
    result = adapt_quietly(full.simplified(diffusion=1), rtol=0.05, estimator=goal)
    assert result.converged
    assert result.solution.outflow("right") == pytest.approx(64 / (63 + 1e6), rel=0.05)


@pytest.mark.parametrize(("dim", "count"), [(2, 46), (3, 12)])
def test_the_correction_of_an_outflow_that_meets_another_dirichlet_part(dim, count):
    harmonic = fv.Dirichlet(lambda x: ufl.exp(2 * x[0]) * ufl.sin(2 * x[1] + 0.3))
    solution = fv.solve(fv.Problem(cube(dim, count), bcs=[harmonic]))
    estimate = fv.estimate(solution, fv.Goal(fv.Outflow("left")))
    exact = np.cos(0.3) - np.cos(2.3)
    assert estimate.correction == pytest.approx(exact - estimate.value, rel=0.1)


@pytest.mark.parametrize("bad", [float("nan"), -1.0, "0.1"])
def test_a_tolerance_that_is_no_positive_number_is_named(bad):
    problem = leaky(2, 0)
    indicators = fem.Function(fem.functionspace(problem.domain.mesh, ("DG", 0)))
    for name, call in [
        ("tol", lambda: fv.adapt(problem, tol=bad)),
        ("rtol", lambda: fv.adapt(problem, tol=1, rtol=bad)),
        ("max_dofs", lambda: fv.adapt(problem, max_dofs=bad)),
        ("tol", lambda: fv.mark(indicators, fv.Equidistribution(), tol=bad)),
        ("rtol", lambda: fv.certify_fluxes(problem, [], [], rtol=bad)),
        ("fraction", lambda: fv.Bulk(bad)),
        ("fraction", lambda: fv.Maximum(bad)),
    ]:
        with pytest.raises(fv.InputError, match=f"^{name} is {bad!r}"):
            call()
