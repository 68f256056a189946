"""A cube less one octant: -lap u = 1, with u = 0 on the boundary.

The solution is singular along the three edges of the notch. It is not known, but the two bounds
say how large the error is all the same.
"""

import argparse
from pathlib import Path

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=0.12)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

problem = catalog.fichera()
result = fv.adapt(problem, rtol=args.rtol)
norm = result.solution.energy_norm()

fv.save(result, args.output / "fichera.pvd")
fv.plot_slice(result, args.output / "fichera.png", normal="z", at=0.5, mesh=True)
if problem.domain.mesh.comm.rank == 0:
    print(result)
    print(f"energy norm {norm:.4f}")
