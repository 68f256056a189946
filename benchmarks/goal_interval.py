"""Prints the time to a proven interval for the flow through a layer of SPE10's model 2.

    python benchmarks/goal_interval.py model2_layer85_kx_ky_kz.csv

The first time is that of the first level whose interval is narrow enough. The second is that of the
whole run, which goes on until the solution's own value is as accurate.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("file", type=Path, help="the permeability of 220 rows of 60 cells")
parser.add_argument("--rtol", type=float, default=0.01, help="the half-width over the middle")
parser.add_argument("--degree", type=int, default=1)
args = parser.parse_args()
DX, DY = 20, 10
say = print if MPI.COMM_WORLD.rank == 0 else str


def run(field: np.ndarray) -> list[tuple[float, int, float, float]]:
    """For each level, the processor time so far, the unknowns and the interval."""
    start, levels, (rows, columns) = time.process_time(), [], field.shape
    domain = catalog.box(columns, rows, upper=(columns * DX, rows * DY))
    permeability = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    permeability.interpolate(lambda x: field[(x[1] // DY).astype(int), (x[0] // DX).astype(int)])
    bcs = [fv.Dirichlet(1, on="bottom"), fv.Dirichlet(0, on="top")]
    fv.adapt(
        fv.Problem(domain, diffusion=permeability, bcs=bcs),
        rtol=args.rtol,
        scheme=fv.VertexCentered(degree=args.degree) if args.degree > 1 else fv.VertexCentered(),
        estimator=fv.Goal(fv.Outflow("top")),
        callback=lambda s, e: levels.append((time.process_time() - start, s.dofs, *e.interval)),
        progress=False,
    )
    return levels


layer = catalog.read_permeability(args.file, (220, 60))
run(layer[:20, :20])  # loads the kernels and the forms
levels = run(layer)
for seconds, dofs, low, high in levels:
    half = (high - low) / (high + low)
    say(f"{seconds:6.2f} s {dofs:9,} unknowns  [{low:.4f}, {high:.4f}]  +-{half:.2%}")
narrow = [seconds for seconds, _, low, high in levels if high - low <= args.rtol * (high + low)]
say(f"interval: {min(narrow, default=np.nan):.2f} s; whole run: {levels[-1][0]:.2f} s")
