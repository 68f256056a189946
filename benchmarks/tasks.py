"""One measurement in a process of its own. Usage: tasks.py NAME NUMBER...; it prints JSON."""

import json
import resource
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import mesh_file
import pulse as gaussian
import ufl
from peer_dolfinx import heat, poisson

import fvfenicsx as fv
from fvfenicsx import catalog


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def unit_load(dim, count):
    return catalog.unit_load("square" if dim == 2 else "cube", count).problem


def proven(dim, tol, degree):
    """The L-shape or the Fichera corner, from making the mesh to a proven tolerance."""
    problem = catalog.unit_load("l_shape").problem if dim == 2 else catalog.fichera()
    result = fv.adapt(problem, scheme=fv.VertexCentered(degree=degree), tol=tol, progress=False)
    assert result.converged and result.estimate.guaranteed
    return result


def adaptive(dim, tol, degree):
    """Timed like the peers: from the end of the imports, and if that was short, once more."""
    result, seconds = timed(proven, dim, tol, degree)
    short = MPI.COMM_WORLD.bcast(seconds < 5)
    again = timed(proven, dim, tol, degree)[1] if short else seconds
    return {"dofs": result.solution.dofs, "seconds": seconds, "again": again}


def process(dim, tol, degree):
    return {"dofs": proven(dim, tol, degree).solution.dofs}


def level(dim, degree):
    """Refining, solving and estimating on the small levels of a run, each."""
    options = {"scheme": fv.VertexCentered(degree=degree), "marking": fv.Bulk(0.2)}
    most = 60 * degree**dim * (dim - 1)
    warnings.simplefilter("ignore", fv.Notice)
    for _ in range(2):
        history = fv.adapt(unit_load(dim, 2), max_dofs=most, progress=False, **options).history
    return {"seconds": statistics.median(sum(each.phases.values()) for each in history[1:])}


def estimate(dim, count):
    """The estimate alone, beside plain P1 assembly and GAMG on the same mesh."""
    small = unit_load(dim, 4)
    fv.estimate(fv.solve(small)), poisson(small.domain.mesh)
    solution = fv.solve(unit_load(dim, count))
    _, seconds = timed(fv.estimate, solution)
    _, plain = timed(poisson, solution.problem.domain.mesh)
    return {"dofs": solution.dofs, "seconds": seconds, "plain": plain}


def scaling(dim, count, degree):
    """Making a mesh, solving and estimating; the memory is the peak above a tiny run's."""
    scheme = fv.VertexCentered(degree=degree)
    fv.estimate(fv.solve(unit_load(dim, 4), scheme))
    before, start = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
    solution = fv.solve(unit_load(dim, count), scheme)
    fv.estimate(solution)
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
    peak, user = 1024 * (after.ru_maxrss - before.ru_maxrss), after.ru_utime - before.ru_utime
    return {"dofs": solution.dofs, "seconds": seconds, "user time": user, "bytes": peak}


def transport(dim, count, peclet, rotating):
    """One solve with the default scheme and solver, for a straight or a rotating flow."""

    def problem(count):
        velocity = (
            (lambda x: [0.5 - x[1], x[0] - 0.5, 0.1][:dim]) if rotating else [1, 0.6, 0.3][:dim]
        )
        data = {"diffusion": 1 / peclet, "velocity": velocity} if peclet else {}
        return fv.Problem(catalog.box(*[count] * dim), source=1, bcs=[fv.Dirichlet(0)], **data)

    fv.solve(problem(4))
    solution, seconds = timed(fv.solve, problem(count))
    return {"dofs": solution.dofs, "seconds": seconds, "imbalance": solution.imbalance()}


def mixed(dim, count):
    """`solve` by both schemes, each on a new mesh."""
    fv.solve(unit_load(dim, 4), fv.Mixed()), fv.solve(unit_load(dim, 4))
    _, vertex = timed(fv.solve, unit_load(dim, count))
    solution, seconds = timed(fv.solve, unit_load(dim, count), fv.Mixed())
    return {"cells": solution.dofs, "seconds": seconds, "vertex": vertex}


def thin(count, layers, ratio, degree):
    """Recharge on folded layers, in processor time. Degree 0 stands for `Mixed`."""

    def problem(count, layers):
        plan, height = fv.box(count, count, upper=(50 * count, 50 * count)), 50 / ratio
        surfaces = [
            lambda x, k=k: k * height + 10 * ufl.sin(x[0] / 300) * ufl.cos(x[1] / 200)
            for k in range(layers + 1)
        ]
        bcs = [fv.Dirichlet(0, on="left"), fv.Neumann(-1e-8, on="top")]
        return fv.Problem(fv.extrude(plan, surfaces), diffusion=1e-4, bcs=bcs)

    scheme = fv.VertexCentered(degree=degree) if degree else fv.Mixed()
    for each in problem(3, 2), problem(count, layers):
        start = time.process_time()
        solution = fv.solve(each, scheme)
        solved = time.process_time()
        found = fv.estimate(solution)
    times = {"solve": solved - start, "estimate": time.process_time() - solved}
    return times | {"dofs": solution.dofs, "lower": (found.lower or 0) / found.total}


def pulse(count, steps):
    """In processor time, from making the mesh."""
    start = time.process_time()
    problem = fv.Problem(
        catalog.box(count, count),
        diffusion=gaussian.DIFFUSION,
        velocity=gaussian.VELOCITY,
        initial=lambda x: gaussian.height(x, 0, ufl.exp),
    )
    scheme, until = fv.VertexCentered(upwind="limited"), gaussian.UNTIL
    u = fv.evolve(problem, until, step=until / steps, scheme=scheme, progress=False).solution.u
    points = u.function_space.tabulate_dof_coordinates().T
    return gaussian.figures(points, u.x.array, time.process_time() - start)


def steps(dim, count):
    """100 steps of the heat equation in processor time: ours, and the peer's by its best method."""

    def seconds(function, *arguments, **options):
        start = time.process_time()
        function(*arguments, **options)
        return time.process_time() - start

    for problem, number in (unit_load(dim, 4), 2), (unit_load(dim, count), 100):
        ours = seconds(fv.evolve, problem, number * 1e-3, step=1e-3, progress=False)
        methods = ("lu", "gamg", "icc") if dim == 2 else ("gamg", "icc", "jacobi")
        plain = min(seconds(heat, problem.domain.mesh, number, 1e-3, m) for m in methods)
    return {"dofs": (count + 1) ** dim, "seconds": ours, "plain": plain}


def reading(dim, count, kind):
    """`read_mesh` of a tagged box, beside meshio's reading and DOLFINx's building of it."""
    with tempfile.TemporaryDirectory() as folder:
        for size in 2, count:
            path = mesh_file.write(Path(folder), dim, size, kind)
            _, ours = timed(fv.read_mesh, path)
            cells, plain = timed(mesh_file.read, path, dim)
    return {"cells": cells, "seconds": ours, "plain": plain}


def messages(dim, tol):
    """Calls of the package's own to MPI on the last level; DOLFINx's and PETSc's are not seen."""
    counts, levels = dict.fromkeys(["reductions", "all-to-alls", "exchanges"], 0), []
    kinds = {"global_sum": "reductions", "global_max": "reductions", "global_any": "reductions"}
    kinds |= {"dot": "reductions", "together": "reductions"}
    kinds |= {"Route.__init__": "all-to-alls", "Route._exchange": "exchanges"}

    def count(frame, event, _):
        code = frame.f_code
        if event == "call" and "fvfenicsx" in code.co_filename:
            kind = kinds.get(code.co_qualname) or kinds.get(code.co_name)
            if kind:
                counts[kind] += 1

    problem = catalog.unit_load("l_shape").problem if dim == 2 else catalog.fichera()
    sys.setprofile(count)
    fv.adapt(problem, tol=tol, progress=False, callback=lambda *_: levels.append(dict(counts)))
    sys.setprofile(None)
    return {kind: levels[-1][kind] - levels[-2][kind] for kind in counts}


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
