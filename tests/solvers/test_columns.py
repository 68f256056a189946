"""Cells that are 1,000 times wider than high: the iterations of a solve, and the bound."""

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx.solvers import multigrid
from fvfenicsx.solvers.linear import LinearSolver
from helpers import moved


def folded(*counts):
    """Recharge on a folded sheet, in cells of 50 by 50 by 0.05."""
    domain = fv.box(*counts, upper=[*(50 * n for n in counts[:-1]), 0.05 * counts[-1]])
    domain = moved(domain, lambda x: x + np.eye(len(counts))[-1] * 10 * np.sin(x[:, :1] / 300))
    bcs = [fv.Dirichlet(0, on="left"), fv.Neumann(-1e-8, on="top")]
    return fv.Problem(domain, diffusion=1e-4, bcs=bcs)


@pytest.mark.parametrize(
    ("counts", "scheme"),
    [
        ((300, 10), fv.VertexCentered()),
        ((20, 20, 7), fv.VertexCentered()),
        ((8, 8, 5), fv.Mixed()),
        pytest.param((10, 10, 4), fv.VertexCentered(degree=2), marks=pytest.mark.long),
    ],
)
def test_multigrid_needs_few_iterations(counts, scheme, monkeypatch):
    solves, solve = [], LinearSolver.solve

    def counted(self, *arguments):
        result = solve(self, *arguments)
        solves.append(np.inf if self.direct else self._ksp.getIterationNumber())
        return result

    problem = folded(*counts)
    direct = fv.solve(problem, scheme, {"pc_type": "lu"})
    monkeypatch.setattr(LinearSolver, "solve", counted)
    solution = fv.solve(problem, scheme)
    assert max(solves) <= 25
    assert solution.energy_norm() == pytest.approx(direct.energy_norm(), rel=1e-7)


@pytest.mark.parametrize("counts", [(12, 3), (8, 4, 3)])
def test_the_bound_stays_sharp(counts):
    """Galerkin's energy rises with the space, so the finer one's excess is below the error."""
    problem = folded(*counts)
    coarse, fine = fv.solve(problem), fv.solve(fv.refine(fv.refine(problem)))
    least = np.sqrt(fine.energy_norm() ** 2 - coarse.energy_norm() ** 2)
    estimate = fv.estimate(coarse)
    assert estimate.guaranteed and least <= estimate.total < 1.3 * least


def test_columns_that_refinement_has_merged_are_factorized(monkeypatch):
    direct, solve = [], LinearSolver.solve

    def watched(self, *arguments):
        result = solve(self, *arguments)
        direct.append(self.direct)
        return result

    plan = fv.box(12, 12, upper=(2400, 2400))
    bcs = [fv.Dirichlet(0, on="left"), fv.Neumann(-1e-8, on="top")]
    problem = fv.Problem(fv.extrude(plan, [30, 20, 10, 0]), diffusion=1e-4, bcs=bcs)
    for _ in range(2):
        problem = fv.refine(problem, np.arange(0, problem.domain.grid.count, 20))
    monkeypatch.setattr(LinearSolver, "solve", watched)
    solution = fv.solve(problem)
    assert solution.outflow("left") == pytest.approx(1e-8 * 2400**2)
    assert solution.dofs > multigrid.COARSEST and all(direct)
