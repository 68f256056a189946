"""The residual and averaging estimators."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import HALVES, cube, distorted, integral, l2_error, rate, wave

CLASSICAL = [fv.Residual(), fv.Averaging()]


@pytest.mark.parametrize("exponent", [4 / 3, 2 / 3, 1 / 2])
@pytest.mark.long
def test_they_follow_the_error_over_seven_levels(exponent):
    case, ratios = catalog.corner(exponent, 2), []
    problem = case.problem
    for level in range(7):
        problem = fv.refine(problem) if level else problem
        solution = fv.solve(problem)
        ratios.append([fv.estimate(solution, e).total / case.error(solution) for e in CLASSICAL])
    assert (np.max(ratios, axis=0) < 2 * np.min(ratios, axis=0)).all()


def test_the_residual_parts_equal_ufl_assembly(dim):
    domain = distorted(dim, 3)
    bcs = [fv.Dirichlet(0, "left"), fv.Neumann(2, "right")]
    solution = fv.solve(
        fv.Problem(domain, velocity=lambda x: x, source=1, bcs=bcs),
        fv.VertexCentered(upwind="central"),
    )
    estimate = fv.estimate(solution, fv.Residual())
    mesh, u = domain.mesh, solution.u
    x, n, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    size = ufl.FacetArea(mesh) if dim == 2 else ufl.MaxFacetEdgeLength(mesh)
    others = ["bottom", "top"] + ["front", "back"] * (dim == 3)
    slope = ufl.dot(ufl.grad(u), n)
    squares = {
        "element": h**2 * (1 - ufl.div(x * u)) ** 2 * ufl.dx,
        "jump": size("+") * ufl.jump(ufl.grad(u), n) ** 2 * ufl.dS,
        "boundary": size * (slope + 2) ** 2 * domain.ds("right")
        + size * slope**2 * domain.ds(others),
    }
    assert estimate.parts == pytest.approx({k: np.sqrt(integral(f)) for k, f in squares.items()})
    assert not estimate.guaranteed and "unknown constant" in estimate.reason
    jumps = fv.estimate(solution, fv.Residual(terms="jumps"))
    assert jumps.total == pytest.approx(np.sqrt(integral(squares["jump"])))


def test_averaging_on_two_triangles_matches_a_least_squares_fit():
    solution = fv.solve(fv.Problem(cube(2, 1), bcs=[fv.Dirichlet(lambda x: x[0] * x[1])]))
    # u is min(x, y). The dual cells of (0, 0) and (1, 1) are alike, and the others see no jump.
    x, y = (np.indices((1500, 1499)).reshape(2, -1) + 0.5) / [[1500], [1499]]
    high, low = np.maximum(x, y), np.minimum(x, y)
    inside = (1 - high > high - low) & (1 - high > low)
    basis = np.column_stack([np.ones(inside.sum()), x[inside], y[inside]])
    squares = np.linalg.lstsq(basis, np.column_stack([x < y, x > y])[inside] * 1.0)[1].sum() / len(
        x
    )
    assert fv.estimate(solution, fv.Averaging()).total == pytest.approx(
        np.sqrt(2 * squares), rel=5e-3
    )


@pytest.mark.parametrize("tagged", [True, False])
def test_a_piecewise_linear_solution_across_a_jump_has_a_zero_estimate(dim, tagged):
    def exact(x):
        return ufl.conditional(x[0] < 0.5, x[0] - 0.5, (x[0] - 0.5) / 1e6) + x[1]

    domain = cube(dim, 4, regions=HALVES if tagged else None)
    diffusion = (
        {"west": 1, "east": 1e6} if tagged else lambda x: ufl.conditional(x[0] < 0.5, 1, 1e6)
    )
    solution = fv.solve(fv.Problem(domain, diffusion=diffusion, bcs=[fv.Dirichlet(exact)]))
    for estimator in [*CLASSICAL, fv.Residual("L2")]:
        assert fv.estimate(solution, estimator).total < 1e-12 * solution.energy_norm()
    # The bound on the lifting of data with a kink magnifies round-off about a hundredfold.
    assert fv.estimate(solution).total < 1e-11 * solution.energy_norm()


def test_the_l2_estimate_has_rate_two(dim):
    estimates, errors = [], []
    for count in (16, 32) if dim == 2 else (6, 12):
        solution = fv.solve(
            catalog.manufactured(
                cube(dim, count), wave, diffusion=lambda x: 1 + x[0] * x[1], reaction=2
            ).problem
        )
        estimates.append(fv.estimate(solution, fv.Residual("L2")).total)
        errors.append(l2_error(solution, wave))
    assert rate(estimates) == pytest.approx(2, abs=0.1)
    assert rate(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("dual", ["donald", "voronoi"])
def test_the_upwind_terms_vanish_at_their_rates(dual):
    parts = []
    for count in 16, 32:
        problem = fv.Problem(
            cube(2, count),
            velocity=(1, 0.5),
            bcs=[fv.Dirichlet(lambda x: x[0] + x[1], ["left", "bottom"])],
        )
        parts.append(
            fv.estimate(fv.solve(problem, fv.VertexCentered(dual, "full")), fv.Averaging()).parts
        )
    assert rate([part["upwind"] for part in parts]) == pytest.approx(1, abs=0.1)
    assert rate([part["upwind_outflow"] for part in parts]) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("estimator", [*CLASSICAL, fv.Residual("L2")], ids=repr)
def test_they_drive_adapt(estimator):
    case = catalog.corner(2 / 3)
    rtol = 0.01 if estimator == fv.Residual("L2") else 0.06
    result = fv.adapt(case.problem, rtol=rtol, estimator=estimator, progress=False)
    assert result.converged
    assert case.error(result.solution) < 2 * result.solution.dofs**-0.5
