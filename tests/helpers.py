"""Meshes and measurements that several test files use. They lean on DOLFINx, not on the package."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
TENSORS = {2: [[2.0, 0.6], [0.6, 1.0]], 3: [[2.0, 0.6, 0.2], [0.6, 1.0, -0.3], [0.2, -0.3, 1.5]]}
HALVES = {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return path


def cube(dim, count, **options):
    return catalog.box(*[count] * dim, **options)


def moved(domain, change):
    """The domain with its points x, of shape (n, dim), at change(x)."""
    x = domain.mesh.geometry.x[:, : domain.mesh.topology.dim]
    x[:] = change(x.copy())
    return fv.Domain(domain.mesh, domain.cell_tags, domain.facet_tags, domain.names)


def distorted(dim, count, seed=0, **options):
    """The unit square or cube, with its vertices shifted within the sides that they lie on."""
    waves = np.random.default_rng(seed).uniform(20, 90, (dim, dim))
    return moved(
        cube(dim, count, **options),
        lambda x: x + 0.2 / count * np.sin(x @ waves) * (np.abs(x - 0.5) < 0.5 - 1e-9),
    )


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(values):
    return COMM.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def nodes(function):
    """(3, n) The coordinates of a Lagrange function's dofs."""
    return function.function_space.tabulate_dof_coordinates().T


def nodal_error(function, exact):
    return largest(np.abs(function.x.array - exact(nodes(function))))


def value_at(function, point):
    """The value of a P1 function at one of its vertices."""
    distance = np.abs(nodes(function)[: len(point)].T - point).sum(axis=1)
    return largest(function.x.array[distance < 1e-9])


def per_cell(density, mesh, measure=ufl.dx):
    """The integral over each owned cell, by plain UFL assembly."""
    test = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return fem.assemble_vector(fem.form(density * test * measure)).array[:count]


def wave(x):
    """A smooth function without symmetries."""
    return ufl.sin(2 * x[0] + 0.5) * ufl.exp(x[1]) + x[len(x) - 1] ** 2


def l2_error(solution, exact):
    difference = solution.u - exact(ufl.SpatialCoordinate(solution.problem.domain.mesh))
    return np.sqrt(integral(difference**2 * ufl.dx(degree=6)))


def rate(errors):
    """The order of convergence between the last two of some errors, with h halved."""
    return np.log2(errors[-2] / errors[-1])


def adapt_quietly(problem, **options):
    """`adapt` without its table, and without its notice at max_dofs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fv.Notice)
        return fv.adapt(problem, progress=False, **options)


def bracketed_run(case, **options):
    """Adapt, checking both bounds on every level. Rows of (dofs, error, upper, lower / error)."""
    rows = []

    def check(solution, estimate):
        error = case.error(solution)
        assert estimate.guaranteed, estimate.reason
        assert (estimate.lower or 0) <= error <= estimate.total
        rows.append((solution.dofs, error, estimate.total / error, (estimate.lower or 0) / error))

    adapt_quietly(case.problem, callback=check, **options)
    return np.array(rows)


def run_python(arguments, ranks=1, seconds=300, **options):
    """Run Python in a new process, or under mpirun, and return what it printed."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    command = ["timeout", str(seconds), *launcher, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **{"cwd": ROOT} | options)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout
