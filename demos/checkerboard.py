"""Four materials that meet in a point: -div(a grad u) = 0, with a jumping across both axes.

At contrast 100 the solution behaves like r^0.127, so uniform refinement hardly helps.
"""

import argparse
from pathlib import Path

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--contrast", type=float, default=100)
parser.add_argument("--rtol", type=float, default=0.05)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

case = catalog.checkerboard(args.contrast)
result = fv.adapt(case.problem, rtol=args.rtol)
error = case.error(result.solution)

fv.save(result, args.output / "checkerboard.pvd")
fv.plot_solution(result, args.output / "checkerboard.png", mesh=True)
if case.problem.domain.mesh.comm.rank == 0:
    print(result)
    print(f"true error {error:.5f}, effectivity {result.estimate.total / error:.3f}")
