"""A corner singularity: -lap u = 0 on the L-shape, with u = r^(2/3) sin(2 theta / 3).

Uniform refinement needs 197,633 vertices for an error of 0.0127.
"""

import argparse
from pathlib import Path

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tol", type=float, default=0.0122)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

case = catalog.corner(2 / 3)
result = fv.adapt(case.problem, tol=args.tol)
error = case.error(result.solution)

fv.save(result, args.output / "l_shape.pvd")
fv.plot_solution(result, args.output / "l_shape.png", mesh=True)
if case.problem.domain.mesh.comm.rank == 0:
    print(result)
    print(f"true error {error:.5f}, effectivity {result.estimate.total / error:.3f}")
