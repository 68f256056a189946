"""A plain DOLFINx loop for -lap u = 1: P1, GAMG, a residual indicator and bulk marking.

It is told the exact energy, stops on the true error, and proves nothing.
Usage: peer_dolfinx.py DIMENSION TOLERANCE ENERGY
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc


def poisson(mesh):
    """P1 assembly and a GAMG solve."""
    dim = mesh.topology.dim
    space = fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(
        space, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    return LinearProblem(
        ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
        test * ufl.dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
        petsc_options_prefix="peer_",
    ).solve()


def refined(mesh, u):
    dim, size = mesh.topology.dim, ufl.CellDiameter(mesh)
    cell = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    jumps = ufl.jump(ufl.grad(u), ufl.FacetNormal(mesh)) ** 2 * ufl.avg(size) * ufl.avg(cell)
    squares = fem.assemble_vector(fem.form(jumps * ufl.dS + size**2 * cell * ufl.dx)).array
    worst = np.argsort(squares)[::-1].astype(np.int32)
    count = np.count_nonzero(np.cumsum(squares[worst]) < squares.sum() / 2) + 1
    mesh.topology.create_connectivity(dim, 1)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, worst[:count], dim, 1)
    return dolfinx.mesh.refine(mesh, edges)[0]


def main(dim, tolerance, energy):
    start = time.perf_counter()
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    whole = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [8 if dim == 2 else 4] * dim)
    cells = np.arange(whole.topology.index_map(dim).size_local, dtype=np.int32)
    notch = (dolfinx.mesh.compute_midpoints(whole, dim, cells) * [1, -1, 1] >= 0).all(axis=1)
    mesh = dolfinx.mesh.create_submesh(whole, dim, cells[~notch])[0]
    while energy - fem.assemble_scalar(fem.form((u := poisson(mesh)) * ufl.dx)) > tolerance**2:
        mesh = refined(mesh, u)
    print(json.dumps({"dofs": len(u.x.array), "seconds": time.perf_counter() - start}))


def heat(mesh, steps, length, method):
    """The usual loop of backward Euler, which keeps its matrix. `method` is PETSc's `pc_type`."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, old = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    dt, dim = fem.Constant(mesh, length), mesh.topology.dim
    a = fem.form((u * v + dt * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx)
    load = fem.form((old + dt) * v * ufl.dx)
    mesh.topology.create_connectivity(dim - 1, dim)
    walls = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, walls), space)]
    matrix = petsc.assemble_matrix(a, bcs=bcs)
    matrix.assemble()
    solver, rhs = PETSc.KSP().create(mesh.comm), matrix.createVecLeft()
    solver.setOperators(matrix)
    solver.setType("preonly" if method == "lu" else "cg")
    solver.getPC().setType(method)
    solver.setTolerances(rtol=1e-10)
    solver.setInitialGuessNonzero(method != "lu")
    for _ in range(steps):
        rhs.set(0)
        petsc.assemble_vector(rhs, load)
        petsc.set_bc(rhs, bcs)
        solver.solve(rhs, old.x.petsc_vec)


if __name__ == "__main__":
    main(int(sys.argv[1]), *map(float, sys.argv[2:]))
