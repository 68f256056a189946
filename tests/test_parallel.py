"""Results do not depend on the number of ranks, and no fault makes a rank wait."""

from mpi4py import MPI

import numpy as np
import pytest

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import COMM, TENSORS, distorted, integral, wave


def figures(comm, dim):
    domain = distorted(
        dim,
        8 if dim == 2 else 4,
        comm=comm,
        regions={"a": lambda x: x[0] < 2, "b": lambda x: x[1] > 0.52},
    )
    problem = fv.Problem(
        domain,
        diffusion={"a": TENSORS[dim], "b": 100},
        source=wave,
        bcs=[fv.Dirichlet(wave, "left"), fv.Robin(2, 1, "top")],
    )
    solution = fv.solve(problem)
    estimate = fv.estimate(solution)
    marked = comm.allreduce(len(fv.mark(estimate)))
    local = fv.estimate(solution, fv.Equilibrated("local")).total
    square = integral(solution.u**2 * domain.dx())
    return [square, solution.outflow("left"), estimate.total, estimate.lower, local, marked]


def test_one_rank_and_many_give_the_same_numbers(dim):
    if COMM.size == 1:
        pytest.skip("compares several ranks with one")
    together = figures(COMM, dim)
    assert all(theirs == together for theirs in COMM.allgather(together))
    alone = COMM.bcast(figures(MPI.COMM_SELF, dim) if COMM.rank == 0 else None)
    assert together == pytest.approx(alone, rel=1e-8)


def test_refinement_rebalances():
    problem = catalog.unit_load("square", 8).problem
    for _ in range(3):
        problem = fv.refine(problem, np.arange(problem.domain.grid.count * (COMM.rank == 0)))
    grid = problem.domain.grid
    assert COMM.allreduce(grid.count, MPI.MAX) < 1.1 * grid.total / COMM.size
