"""The meshes and steps that a tolerance chooses, and the rules for stopping."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from helpers import cube


def cooling(dim=2, datum=0, **data):
    def initial(x):
        return datum + np.prod([ufl.sin(ufl.pi * x[k]) for k in range(dim)])

    return fv.Problem(cube(dim, 2), initial=initial, bcs=fv.Dirichlet(datum), **data)


def evolve(problem, **options):
    return fv.evolve(problem, 0.05, progress=False, **options)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_tolerance_is_met_whatever_the_datum(dim):
    rtol = 0.2 if dim == 2 else 0.4
    plain, raised = (evolve(cooling(dim, datum), rtol=rtol, times=[0.02]) for datum in (0, 300))
    assert plain.converged and plain.estimate.guaranteed and len(plain.history) > 1
    # By the energy identity, the run's squared norm is the mean of those at its two ends.
    norm = np.sqrt((1 + np.exp(-0.1 * dim * np.pi**2)) / 2 ** (dim + 1))
    assert plain.estimate.total <= rtol * norm
    assert raised.converged and raised.solution.dofs == pytest.approx(plain.solution.dofs, 0.15)
    assert plain.solutions[0].problem.domain is plain.solution.problem.domain
    assert abs(plain.budget().defect) < 1e-10


def test_max_dofs_ends_a_run_with_a_notice():
    with pytest.warns(fv.Notice, match="max_dofs"):
        run = evolve(cooling(), rtol=0.01, max_dofs=30)
    assert not run.converged and run.steps[-1] == 0.05 and run.solution.dofs <= 30


def test_a_given_step_stays_and_may_be_too_long():
    run = evolve(cooling(), rtol=0.3, step=0.005)
    assert run.converged and np.diff(run.steps) == pytest.approx(0.005)
    with pytest.warns(fv.Notice, match="shorter step"):
        assert not evolve(cooling(), rtol=0.02, step=0.05).converged


def test_a_state_of_rest_needs_no_refinement():
    run = evolve(fv.Problem(cube(2, 2), initial=283, bcs=fv.Dirichlet(283)), rtol=1e-3)
    assert run.converged and run.solution.dofs == 9 and len(run.steps) < 50


@pytest.mark.long
def test_uniform_decay_is_refined_in_time_alone():
    run = fv.evolve(fv.Problem(cube(2, 2), reaction=1, initial=1), 2, tol=1e-3, progress=False)
    assert run.converged and run.solution.dofs == 9
    assert abs(run.solution.at((0.5, 0.5)) - np.exp(-2)) <= run.estimate.total <= 1e-3


@pytest.mark.long
def test_a_nonlinear_run_converges_by_an_unproven_estimate():
    run = evolve(cooling(diffusion=lambda x, u: 1 + u**2), rtol=0.2)
    assert run.converged and not run.estimate.guaranteed and "nonlinear" in run.estimate.reason
    assert len(run.history) > 1
