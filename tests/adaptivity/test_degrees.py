"""Marking and grading at any degree."""

import numpy as np
import pytest
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog
from fvfenicsx.adaptivity import degrees
from fvfenicsx.adaptivity.corners import ridge_exponents
from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.adaptivity.predictive import Forecast, next_aim
from helpers import COMM


def adapt(problem, degree, **options):
    return fv.adapt(problem, scheme=fv.VertexCentered(degree=degree), progress=False, **options)


def exponents_of(problem):
    found = np.round(ridge_exponents(problem.equation)[1], 4)
    return COMM.allreduce(set(found[np.isfinite(found)].tolist()), set.union)


def test_a_corners_exponent_is_pi_over_its_angle(dim):
    problem = catalog.unit_load("l_shape").problem if dim == 2 else catalog.fichera()
    assert exponents_of(problem) == {0.6667, 2}


def test_a_change_of_condition_on_a_flat_side_is_a_square_root(dim):
    half = fv.Dirichlet(0, on=lambda x: (x[1] < 1e-9) & (x[0] <= 0.5))
    problem = fv.Problem(catalog.box(*[2] * dim), source=1, bcs=[half])
    assert exponents_of(problem) == {0.5, 2, 3}


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_equal_cells_are_halved_once_to_gain_two_to_the_degree(dim, degree):
    sizes = np.ones(8)
    aim = 1.01 * np.sqrt(8 * COMM.size) / 2**degree
    errors = Errors(COMM, dim, sizes, degree=degree, aim=aim)
    assert (fv.Predictive().bisections(errors) == dim).all()


def test_a_level_that_just_missed_is_followed_by_a_worthwhile_one():
    sizes = np.geomspace(1, 1e-3, 1000)
    aim = 0.9999 * np.sqrt(COMM.size * sizes @ sizes)
    bisections = fv.Predictive().bisections(Errors(COMM, 2, sizes, aim=aim, least_growth=1.1))
    assert 1.1 <= np.mean(2.0**bisections) < 1.15


def test_a_shortfall_lowers_the_next_aim():
    forecast, errors = Forecast(1.0, 0.25), Errors(COMM, 2, np.full(1, COMM.size**-0.5), 0.6)
    assert forecast.efficiency(0.25, 1) == forecast.efficiency(0.25**2, 2) == 1
    assert next_aim(errors, 1, forecast.efficiency(0.5, 1)) < 0.9 * next_aim(errors, 1)


@pytest.mark.long
def test_degree_4_reaches_a_tight_tolerance_on_the_l_shape_in_a_few_levels():
    case = catalog.unit_load("l_shape")
    result = adapt(case.problem, 4, tol=5e-6)
    assert result.converged
    assert result.estimate.guaranteed
    assert len(result.history) <= 4
    assert 0.6 * 5e-6 < result.estimate.total <= 1.1 * result.estimate.lower
    assert result.solution.dofs < 20_000  # NGSolve's bulk marking takes 20,739


@pytest.mark.parametrize("degree", [2, 3])
def test_the_corner_does_not_spoil_the_best_rate(degree):
    problem = catalog.unit_load("l_shape").problem
    coarse, fine = (adapt(problem, degree, tol=t * 0.2**degree) for t in (0.04, 0.008))
    fall = np.log(coarse.estimate.total / fine.estimate.total)
    assert fall / np.log(fine.solution.dofs / coarse.solution.dofs) > 0.9 * degree / 2


def test_singular_edges_are_graded_in_one_level():
    result = adapt(catalog.fichera(), 2, tol=0.06)
    assert result.converged
    assert len(result.history) <= 3
    assert result.estimate.total > 0.6 * 0.06


@pytest.mark.parametrize("marking", [fv.Predictive(), fv.Bulk()], ids=repr)
def test_max_dofs_counts_the_unknowns_of_the_degree(dim, marking):
    problem = catalog.unit_load("l_shape").problem if dim == 2 else catalog.fichera()
    with pytest.warns(fv.Notice, match="max_dofs"):
        result = adapt(problem, 2, tol=1e-8, max_dofs=3000, marking=marking)
    assert result.solution.dofs == result.solution.u.function_space.dofmap.index_map.size_global
    assert 1500 < result.solution.dofs <= 3000


def test_a_nonlinear_run_passes_its_vertex_values_on():
    guesses = []

    class Watched(fv.VertexCentered):
        def solve(self, problem, petsc_options, guess):
            if self.degree > 1:
                guesses.append((guess, problem.domain.grid))
            return super().solve(problem, petsc_options, guess)

    # The solution is sqrt(1 + 3x) - 1.
    ends = [fv.Dirichlet(0, on="left"), fv.Dirichlet(1, on="right")]
    problem = fv.Problem(catalog.box(4, 4), diffusion=lambda x, u: 1 + u, bcs=ends)
    with pytest.warns(fv.Notice, match="max_dofs"):
        fv.adapt(problem, scheme=Watched(degree=2), max_dofs=400, progress=False)
    guess, grid = guesses[1]
    assert guess.function_space is grid.space
    assert np.abs(guess.x.array - (np.sqrt(1 + 3 * grid.x[:, 0]) - 1)).max() < 0.02


@pytest.mark.parametrize(
    ("scheme", "rough", "advised"),
    [
        (fv.VertexCentered(), False, True),
        (fv.VertexCentered(), True, False),
        (fv.VertexCentered(degree=2), False, False),
        (fv.Mixed(), False, False),
    ],
    ids=["smooth", "rough", "degree 2", "no degrees"],
)
@pytest.mark.long
def test_the_table_of_a_long_run_advises_a_degree(scheme, rough, advised, capsys, monkeypatch):
    monkeypatch.setitem(degrees._LONG_RUN, 2, 1000)
    disc = (lambda x: ufl.conditional(ufl.dot(x, x) < 0.5, 10, 1)) if rough else 1
    problem = fv.Problem(catalog.box(4, 4), diffusion=disc, source=1, bcs=[fv.Dirichlet(0)])
    with pytest.warns(fv.Notice, match="max_dofs"):
        fv.adapt(problem, scheme=scheme, max_dofs=3000)
    assert ("degree=3" in capsys.readouterr().out) == (advised and COMM.rank == 0)


@pytest.mark.parametrize(("degree", "power"), [(1, "-1/2"), (2, "-1"), (3, "-3/2")])
def test_the_plots_slope_follows_the_degree(degree, power):
    figure = fv.plot_convergence(adapt(catalog.unit_load("l_shape").problem, degree, tol=0.02))
    if figure:
        assert f"$N^{{{power}}}$" in figure.axes[0].get_legend_handles_labels()[1]
