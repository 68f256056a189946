"""Coefficients that depend on the solution."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import cube, l2_error, nodal_error, rate, value_at, wave


def all_three(dim, count, **options):
    return catalog.manufactured(
        cube(dim, count),
        wave,
        diffusion=lambda x, u: 1 + u**2,
        velocity=lambda x, u: [1 + u / 4, 0.5, 0.2][:dim],
        reaction=lambda x, u: 1 + u**2 / 2,
        degree=6,
        **options,
    )


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("dual", ["donald", "voronoi"])
@pytest.mark.long_in_3d
def test_rates_are_one_and_two_and_newton_is_quadratic(dim, dual):
    energy, l2 = [], []
    for count in (16, 32) if dim == 2 else (5, 10):
        case = all_three(dim, count)
        solution = fv.solve(case.problem, fv.VertexCentered(dual))
        assert solution.imbalance() < 1e-9
        energy.append(case.error(solution))
        l2.append(l2_error(solution, wave))
    assert rate(energy) == pytest.approx(1, abs=0.1)
    assert rate(l2) == pytest.approx(2, abs=0.2)
    first, second, third = np.log(solution.residuals[-3:])
    assert (third - second) / (second - first) > 1.7
    estimate = fv.estimate(solution)
    assert not estimate.guaranteed and "nonlinear" in estimate.reason
    assert estimate.total == pytest.approx(energy[-1], rel=0.3)


@pytest.mark.parametrize(
    "upwind",
    ["central", "full", "piecewise_constant", "samarskii", "tanh", "ikeda", "piecewise_linear"],
)
@pytest.mark.long
def test_every_weight_finds_burgers_layer(upwind):
    """(u^2 / 2)' = 0.05 u'' has the solution -tanh(10 (x - 1/2)); x = 0 to 1/2 is half of it."""
    domain = catalog.box(100, 1, upper=(0.5, 0.005))
    bcs = [fv.Dirichlet(np.tanh(5), "left"), fv.Dirichlet(0, "right")]
    problem = fv.Problem(domain, diffusion=0.05, velocity=lambda x, u: (u / 2, 0), bcs=bcs)
    solution = fv.solve(
        problem, fv.VertexCentered("voronoi" if len(upwind) % 2 else "donald", upwind)
    )
    assert nodal_error(solution.u, lambda x: np.tanh(5 - 10 * x[0])) < (
        0.02 if upwind == "full" else 0.003
    )


def test_pseudo_time_rescues_newton():
    """With A = exp(6 u), the potential exp(6 u) is linear. Whole Newton steps overshoot."""
    bcs = [fv.Dirichlet(0, "left"), fv.Dirichlet(1, "right")]
    problem = fv.Problem(
        catalog.box(400, 1, upper=(1, 0.01)), diffusion=lambda x, u: ufl.exp(6 * u), bcs=bcs
    )
    options = {"snes_linesearch_type": "basic"}
    with pytest.raises(fv.ConvergenceError):
        fv.solve(problem, petsc_options=options | {"snes_max_it": 25}, guess=0)
    solution = fv.solve(problem, petsc_options=options, guess=0)
    assert value_at(solution.u, (0.5, 0)) == pytest.approx(
        np.log((1 + np.exp(6)) / 2) / 6, abs=1e-3
    )


def bratu(strength):
    """On the unit square it has no solution above a strength of 6.81."""
    return fv.Problem(cube(2, 2), source=lambda x, u: strength * ufl.exp(u), bcs=[fv.Dirichlet(0)])


def test_failure_raises_with_the_residuals():
    with pytest.raises(fv.ConvergenceError, match="last residuals were") as caught:
        fv.solve(fv.refine(fv.refine(bratu(7.6))))
    assert len(caught.value.residuals) > 3


def test_failure_in_adapt_keeps_the_last_converged_level():
    with pytest.raises(fv.ConvergenceError) as caught:
        fv.adapt(bratu(7.6), tol=0.01, progress=False)
    assert caught.value.result.solution.imbalance() < 1e-9
    assert not caught.value.result.converged


@pytest.mark.long
def test_each_level_starts_from_the_one_before():
    steps = []
    problem = all_three(2, 4).problem
    fv.adapt(
        problem, rtol=0.01, progress=False, callback=lambda s, _: steps.append(len(s.residuals))
    )
    assert steps[-1] <= 3 < steps[0]


@pytest.mark.parametrize("guess", [None, 0, -1, 1])
def test_a_degenerate_start_needs_no_guess(guess):
    problem = fv.Problem(cube(2, 8), diffusion=lambda x, u: u, source=1, bcs=[fv.Robin(1, 0)])
    solution = fv.solve(problem, guess=guess)
    assert solution.outflow() == pytest.approx(1) and solution.u.x.array.min() > 0


def test_what_cannot_depend_on_the_solution_says_so():
    with pytest.raises(fv.InputError, match="cannot depend on the solution"):
        fv.Problem(cube(2, 2), bcs=[fv.Dirichlet(lambda x, u: u)])
    with pytest.raises(fv.InputError, match="use VertexCentered"):
        fv.solve(bratu(1), fv.Mixed())
