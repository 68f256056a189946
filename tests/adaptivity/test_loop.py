"""Marking, refinement and the loop."""

import numpy as np
import pytest
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, bracketed_run, cube


def numbered(mesh):
    """Indicators 1, 2, 3, ... by the cells' original numbers."""
    indicators = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicators.x.array[:] = mesh.topology.original_cell_index + 1
    return indicators


@pytest.mark.parametrize(
    ("marking", "tol", "expected"),
    [
        (fv.Bulk(0.5), None, [7, 8]),  # 49 + 64 is the least to reach half of 204
        (fv.Bulk(0.6), None, [6, 7, 8]),
        (fv.Bulk(1), None, range(1, 9)),
        (fv.Maximum(0.5), None, [4, 5, 6, 7, 8]),
        (fv.Equidistribution(), 2.5 * np.sqrt(8), range(3, 9)),
    ],
)
def test_markings_choose_the_cells_of_their_definition(marking, tol, expected):
    indicators = numbered(cube(2, 2).mesh)
    chosen = indicators.x.array[fv.mark(indicators, marking, tol=tol)]
    assert sorted(COMM.allreduce(chosen.tolist())) == list(expected)


@pytest.mark.parametrize("marking", [fv.Bulk(), fv.Maximum(), fv.Equidistribution()], ids=repr)
def test_the_classical_markings_beat_uniform_refinement(marking):
    dofs, errors, *_ = bracketed_run(catalog.corner(2 / 3), marking=marking, tol=0.03).T
    assert errors[-1] <= 0.03
    assert dofs[-1] < 3000  # uniform refinement takes over 12,545


def test_a_users_own_loop(dim):
    case = catalog.unit_load("square" if dim == 2 else "cube", 2)
    problem, errors = case.problem, []
    for _ in range(3):
        solution = fv.solve(problem)
        errors.append(case.error(solution))
        problem = fv.refine(problem, fv.mark(fv.estimate(solution), fv.Bulk(0.7)))
    assert errors[2] < errors[1] < errors[0]
    assert problem.domain.names == case.problem.domain.names


def test_the_default_takes_few_levels_and_lands_just_under_the_tolerance(capsys):
    seen = []
    problem = catalog.unit_load("l_shape").problem
    result = fv.adapt(problem, rtol=0.02, callback=lambda s, e: seen.append((s.dofs, e.total)))
    assert result.converged
    assert 0.85 < result.estimate.total / (0.02 * np.sqrt(0.2140758)) <= 1
    assert [(level.dofs, level.estimate) for level in result.history] == seen
    assert len(seen) <= 6
    assert result.solution.imbalance() < 1e-9
    last = result.history[-1]
    assert set(last.phases) == {"refine", "solve", "estimate"}
    assert last.seconds == pytest.approx(sum(last.phases.values()))
    assert len(capsys.readouterr().out.splitlines()) == (len(seen) + 1) * (COMM.rank == 0)


@pytest.mark.parametrize("marking", [fv.Predictive(), fv.Bulk()], ids=repr)
def test_max_dofs_ends_the_run_with_a_warning(dim, marking):
    problem = catalog.unit_load("square" if dim == 2 else "cube").problem
    with pytest.warns(fv.Notice, match="max_dofs"):
        result = fv.adapt(problem, tol=1e-6, max_dofs=1000, marking=marking, progress=False)
    assert not result.converged
    assert 200 < result.solution.dofs <= 1000
    assert result.estimate.guaranteed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a tolerance"),
        ({"tol": 0}, "tol is 0"),
        ({"rtol": -0.1}, "positive"),
        ({"tol": float("nan")}, "positive"),
        ({"rtol": 1e-17}, "below round-off"),
        ({"tol": 1e-20}, "below the round-off"),
        ({"tol": 1, "marking": "bulk"}, "such as Bulk"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fv.InputError, match=message):
        fv.adapt(catalog.unit_load("square").problem, progress=False, **options)


def test_refine_refuses_cells_that_do_not_exist():
    with pytest.raises(fv.InputError, match="indices of this rank's"):
        fv.refine(catalog.unit_load("square").problem, [999] if COMM.rank == 0 else [])
