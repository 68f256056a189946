"""Your own estimator in `adapt`: any object with a method `estimate(solution)`.

This one measures the jumps of the gradient, for -lap u = 1 on the L-shape. At the end, the
guaranteed bound says what its mesh is worth.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tol", type=float, default=0.06)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()


class GradientJumps:
    def estimate(self, solution):
        mesh = solution.problem.domain.mesh
        squares = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        cell, size = ufl.TestFunction(squares.function_space), ufl.CellDiameter(mesh)
        jump = ufl.jump(ufl.grad(solution.u), ufl.FacetNormal(mesh))
        fem.assemble_vector(squares.x.array, fem.form(ufl.avg(size * cell) * jump**2 * ufl.dS))
        squares.x.scatter_reverse(la.InsertMode.add)
        squares.x.scatter_forward()
        squares.x.array[:] = np.sqrt(squares.x.array)
        return fv.Estimate(total=la.norm(squares.x), indicators=squares)


problem = catalog.unit_load("l_shape").problem
result = fv.adapt(problem, tol=args.tol, estimator=GradientJumps())
proven = fv.estimate(result.solution)

fv.plot_indicators(result, args.output / "own_estimator.png")
if MPI.COMM_WORLD.rank == 0:
    print(proven)
    print(f"bound times the root of the unknowns: {proven.total * result.solution.dofs**0.5:.2f}")
