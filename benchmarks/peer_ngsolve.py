"""NGSolve's usual loop for -lap u = 1: P1, multigrid, flux averaging and bulk marking.

It is told the exact energy, stops on the true error, and proves nothing.
Usage: peer_ngsolve.py DIMENSION TOLERANCE ENERGY
"""

import json
import sys
import time

import ngsolve
import numpy as np
from netgen import geom2d, occ

dim, (tolerance, energy) = int(sys.argv[1]), map(float, sys.argv[2:])
ngsolve.SetNumThreads(1)
start = time.perf_counter()
if dim == 2:
    geometry = geom2d.SplineGeometry()
    for corner in (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1):
        geometry.AppendPoint(*corner)
    for side in range(6):
        geometry.Append(["line", side, (side + 1) % 6])
else:
    geometry = occ.OCCGeometry(occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, -1, 0), (1, 0, 1)))
mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=0.25 * (dim - 1)))
space = ngsolve.H1(mesh, order=1, dirichlet=".*", autoupdate=True)
trial, test = space.TnT()
matrix = ngsolve.BilinearForm(ngsolve.grad(trial) * ngsolve.grad(test) * ngsolve.dx, symmetric=True)
load = ngsolve.LinearForm(test * ngsolve.dx)
multigrid = ngsolve.Preconditioner(matrix, "multigrid")
u = ngsolve.GridFunction(space, autoupdate=True)
averaged = ngsolve.GridFunction(ngsolve.HDiv(mesh, order=0, autoupdate=True), autoupdate=True)


def solve():
    """The squared error on the current mesh."""
    matrix.Assemble()
    load.Assemble()
    u.vec.data = ngsolve.CGSolver(matrix.mat, multigrid.mat, tol=1e-8, printrates=False) * load.vec
    return energy - ngsolve.InnerProduct(load.vec, u.vec)


while solve() > tolerance**2:
    averaged.Set(ngsolve.grad(u))
    change = averaged - ngsolve.grad(u)
    squares = ngsolve.Integrate(change * change, mesh, element_wise=True, order=2).NumPy()
    worst = np.sort(squares)[::-1]
    least = worst[np.count_nonzero(np.cumsum(worst) < worst.sum() / 2)]
    if dim == 3:
        mesh.ngmesh.Elements2D().NumPy()["refine"] = False
    cells = mesh.ngmesh.Elements2D() if dim == 2 else mesh.ngmesh.Elements3D()
    cells.NumPy()["refine"] = squares >= least
    mesh.Refine()
print(json.dumps({"dofs": space.ndof, "seconds": time.perf_counter() - start}))
