"""Results do not depend on the number of ranks, and no fault makes a rank wait."""

import contextlib
import gc
import resource
import signal
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.graph
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog
from helpers import (
    COMM,
    HALVES,
    TENSORS,
    adapt_quietly,
    cube,
    distorted,
    integral,
    nodal_error,
    wave,
)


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


@pytest.mark.parametrize(
    "scheme",
    [fv.VertexCentered(), fv.VertexCentered("voronoi"), fv.Mixed(), fv.CellCentered()],
    ids=repr,
)
def test_more_ranks_than_cells(scheme):
    triangle = catalog.from_arrays([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    problem = fv.Problem(triangle, source=2, bcs=[fv.Dirichlet(0)])
    for estimator in fv.Equilibrated(), fv.Goal(lambda u, domain: u * domain.dx()):
        result = adapt_quietly(problem, max_dofs=40, scheme=scheme, estimator=estimator)
        assert result.estimate.guaranteed and len(result.history) > 1
        assert result.solution.outflow() == pytest.approx(1)
    solution = fv.solve(problem, scheme)
    assert integral(ufl.div(solution.flux()) * ufl.dx) == pytest.approx(1)
    assert fv.estimate(fv.solve(problem), fv.Averaging()).total == 0


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_a_rank_without_boundary_and_either_ghost_mode(dim, ghosts):
    whole = cube(dim, 4, comm=MPI.COMM_SELF).grid
    inner = (np.abs(whole.x[whole.cells] - 0.5) < 0.3).all(axis=(1, 2))
    kept = slice(None if COMM.rank == 0 else 0)
    ranks = (inner * (COMM.size - 1)).astype(np.int32)[kept]
    if ghosts == "none":
        element = basix.ufl.element("P", whole.mesh.basix_cell(), 1, shape=(dim,))
        partitioner = lambda *_: dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object  # noqa: E731
        mesh = dolfinx.mesh.create_mesh(
            COMM, whole.cells[kept], element, whole.x[kept], partitioner
        )
    else:
        mesh = cube(dim, 4).mesh

    def totals(mesh):
        solution = fv.solve(fv.Problem(mesh, source=1, bcs=[fv.Dirichlet(lambda x: x[0] ** 2)]))
        return [
            fv.estimate(solution, e).total
            for e in (fv.Equilibrated(), fv.Residual(), fv.Averaging())
        ]

    assert totals(mesh) == pytest.approx(totals(whole.mesh), rel=1e-8)


def test_tags_and_functions_survive_five_refinements(dim):
    domain = cube(dim, 2, regions=HALVES)
    line = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    line.interpolate(lambda x: 1 + x[0])
    problem = fv.Problem(domain, source=line)
    for level in range(5):
        grid = problem.domain.grid
        problem = fv.refine(
            problem, np.flatnonzero(grid.x[grid.cells].min(axis=1).max(axis=1) < 0.7**level / 2)
        )
    domain = problem.domain
    assert [integral(1 * domain.dx(name)) for name in HALVES] == pytest.approx(
        [0.5, 0.5], abs=1e-13
    )
    assert [integral(1 * domain.ds(name)) for name in ("left", "top")] == pytest.approx(
        [1, 1], abs=1e-13
    )
    assert nodal_error(problem.equation.source, lambda x: 1 + x[0]) < 1e-15


def fail_on_the_last_rank(*_):
    if COMM.rank == COMM.size - 1:
        raise ZeroDivisionError("on one rank")


def test_an_error_on_one_rank_is_raised_on_all():
    domain, problem = cube(2, 4), catalog.unit_load("square").problem
    with pytest.raises(ZeroDivisionError, match="on one rank") as caught:
        fv.adapt(problem, tol=1e-3, callback=fail_on_the_last_rank, progress=False)
    assert caught.value.result.solution.dofs == 25
    with pytest.raises(ZeroDivisionError):
        fv.Problem(domain, bcs=[fv.Dirichlet(0, lambda x: fail_on_the_last_rank() or x[0] < 1)])
    with pytest.raises(fv.InputError, match="on one rank"):
        fv.Problem(domain, source=lambda x: fail_on_the_last_rank() or x[0])
    with pytest.raises(ZeroDivisionError):
        fv.estimate(fv.solve(problem), fv.Goal(lambda u, d: fail_on_the_last_rank() or u * d.dx()))
    with pytest.raises(fv.InputError, match="is nan"):
        fv.Problem(domain, source=np.nan if COMM.rank == 0 else 1)


@pytest.fixture
def interruptible():
    """Python's usual handler; a background job inherits SIGINT as ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_an_interrupt_leaves_the_last_level(interruptible):
    def interrupt(solution, _):
        if solution.dofs > 100 and COMM.rank == 0:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        fv.adapt(catalog.unit_load("square").problem, tol=1e-4, callback=interrupt, progress=False)
    assert 100 < caught.value.result.solution.dofs < 1000
    assert caught.value.result.estimate.guaranteed


def test_sub_communicators_work_side_by_side():
    comm = COMM.Split(COMM.rank == 0)
    case = catalog.unit_load("l_shape" if COMM.rank else "square", comm=comm)
    result = fv.adapt(case.problem, tol=0.02, progress=False)
    assert case.error(result.solution) <= result.estimate.total <= 0.02


def spare_communicators():
    """How many more MPI can open, up to 3000."""
    opened = []
    with contextlib.suppress(MPI.Exception):
        while len(opened) < 3000:
            opened.append(MPI.COMM_SELF.Dup())
    for comm in opened:
        comm.Free()
    return len(opened)


@pytest.mark.long
def test_many_solves_leak_neither_memory_nor_communicators():
    def resident():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()

    def work(count):
        for k in range(count):
            problem = fv.Problem(
                cube(2, 60 if k % 10 == 0 else 12), diffusion=1 + k, source=1, bcs=[fv.Dirichlet(0)]
            )
            fv.estimate(
                fv.solve(fv.refine(problem, [0]), fv.Mixed() if k % 4 == 2 else fv.VertexCentered())
            )

    work(11)
    memory, spare = resident(), spare_communicators()
    work(200)
    assert resident() - memory < 20e6
    assert spare_communicators() >= spare
