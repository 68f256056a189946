"""NGSolve's usual loop for -lap u = 1 at any order: flux averaging and bulk marking.

It is told the exact energy, stops on the true error, and proves nothing.
Usage: peer_ngsolve.py DIMENSION TOLERANCE ENERGY ORDER
"""

import json
import sys
import time

import ngsolve
import numpy as np
from netgen import geom2d, occ


def first_mesh(dim):
    if dim == 2:
        geometry = geom2d.SplineGeometry()
        for corner in (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1):
            geometry.AppendPoint(*corner)
        for side in range(6):
            geometry.Append(["line", side, (side + 1) % 6])
    else:
        notch = occ.Box((0, -1, 0), (1, 0, 1))
        geometry = occ.OCCGeometry(occ.Box((-1, -1, -1), (1, 1, 1)) - notch)
    return ngsolve.Mesh(geometry.GenerateMesh(maxh=0.25 * (dim - 1)))


def refine(mesh, squares, bulk):
    worst = np.sort(squares)[::-1]
    least = worst[np.count_nonzero(np.cumsum(worst) < bulk * worst.sum())]
    if mesh.dim == 3:
        mesh.ngmesh.Elements2D().NumPy()["refine"] = False
    cells = mesh.ngmesh.Elements2D() if mesh.dim == 2 else mesh.ngmesh.Elements3D()
    cells.NumPy()["refine"] = squares >= least
    mesh.Refine()


def adaptive(dim, tolerance, energy, order):
    """With the faster of its solvers: Cholesky for high orders in 2D, and else multigrid."""
    start, mesh = time.perf_counter(), first_mesh(dim)
    space = ngsolve.H1(mesh, order=order, dirichlet=".*", autoupdate=True)
    trial, test = space.TnT()
    stiffness = ngsolve.grad(trial) * ngsolve.grad(test) * ngsolve.dx
    matrix = ngsolve.BilinearForm(stiffness, symmetric=True)
    load = ngsolve.LinearForm(test * ngsolve.dx)
    multigrid = None if dim == 2 and order > 1 else ngsolve.Preconditioner(matrix, "multigrid")
    u = ngsolve.GridFunction(space, autoupdate=True)
    fluxes = ngsolve.HDiv(mesh, order=order - 1, autoupdate=True)
    averaged = ngsolve.GridFunction(fluxes, autoupdate=True)

    def squared_error():
        matrix.Assemble()
        load.Assemble()
        if multigrid:
            inverse = ngsolve.CGSolver(matrix.mat, multigrid.mat, tol=1e-7, printrates=False)
        else:
            inverse = matrix.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        u.vec.data = inverse * load.vec
        return energy - ngsolve.InnerProduct(load.vec, u.vec)

    while squared_error() > tolerance**2:
        averaged.Set(ngsolve.grad(u))
        change = averaged - ngsolve.grad(u)
        squares = ngsolve.Integrate(change * change, mesh, element_wise=True, order=2 * order)
        refine(mesh, squares.NumPy(), 0.7)
    return space.ndof, time.perf_counter() - start


if __name__ == "__main__":
    ngsolve.SetNumThreads(1)
    arguments = list(map(json.loads, sys.argv[1:]))
    dofs, first = adaptive(*arguments)
    again = adaptive(*arguments)[1] if first < 5 else first
    print(json.dumps({"dofs": dofs, "seconds": first, "again": again}))
