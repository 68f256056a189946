"""Prints the processor time to a proven interval for the flow through a layer of SPE10's model 2.

    python benchmarks/goal_interval.py model2_layer85_kx_ky_kz.csv

The run ends at the first interval that is narrow enough. With --whole it goes on as `adapt` does,
until the solution's own value is as accurate.
"""

import argparse
import contextlib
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
parser.add_argument("--whole", action="store_true")
args = parser.parse_args()
DX, DY = 20, 10


class NarrowEnoughError(Exception):
    """Ends a run from its callback."""


def run(field: np.ndarray, *, warm_up: bool) -> None:
    start, (rows, columns) = time.process_time(), field.shape

    def report(solution: fv.Solution, estimate: fv.Estimate) -> None:
        (low, high), seconds = estimate.interval, time.process_time() - start
        half = (high - low) / (high + low)
        if MPI.COMM_WORLD.rank == 0 and not warm_up:
            found = f"value {estimate.value:.4f}, [{low:.4f}, {high:.4f}], half-width {half:.2%}"
            print(f"{seconds:6.1f} s {solution.dofs:9,} unknowns: {found}", flush=True)
        if half <= args.rtol and not args.whole:
            raise NarrowEnoughError

    domain = catalog.box(columns, rows, upper=(columns * DX, rows * DY))
    permeability = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    permeability.interpolate(lambda x: field[(x[1] // DY).astype(int), (x[0] // DX).astype(int)])
    bcs = [fv.Dirichlet(1, on="bottom"), fv.Dirichlet(0, on="top")]
    problem = fv.Problem(domain, diffusion=permeability, bcs=bcs)
    scheme = fv.VertexCentered(degree=args.degree) if args.degree > 1 else fv.VertexCentered()
    goal, rtol = fv.Goal(fv.Outflow("top")), 0.05 if warm_up else args.rtol
    with contextlib.suppress(NarrowEnoughError):
        fv.adapt(problem, rtol=rtol, scheme=scheme, estimator=goal, callback=report, progress=False)


layer = catalog.read_permeability(args.file, (220, 60))
run(layer[:20, :20], warm_up=True)  # loads the kernels and the forms
run(layer, warm_up=False)
