"""The effective permeability of a block, with a proven interval.

    -div(k grad p) = 0,    p = 1 on one side and 0 on the opposite one, no flow through the others

Without a file, k is a random log-normal field. For the tenth SPE comparative project:

    python demos/upscaling.py PERM_SPE10MODEL1.INC --shape 20 100 --cell 25 2.5 --rtol 0.0025
    python demos/upscaling.py layer85.csv --shape 220 60 --cell 20 10 --along y --rtol 0.01
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("file", nargs="?", type=Path, help="Eclipse PERMX, a CSV column, or a table")
parser.add_argument("--shape", type=int, nargs=2, default=(30, 60), metavar=("ROWS", "COLUMNS"))
parser.add_argument("--cell", type=float, nargs=2, default=(1, 1), metavar=("DX", "DY"))
parser.add_argument("--along", choices="xy", default="x")
parser.add_argument("--rtol", type=float, default=0.005)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()
(rows, columns), (dx, dy) = args.shape, args.cell

if args.file:
    field = catalog.read_permeability(args.file, args.shape)
else:
    waves = np.hypot(*np.meshgrid(3 * np.fft.fftfreq(columns), np.fft.fftfreq(rows)))
    noise = np.fft.fft2(np.random.default_rng(1).normal(size=args.shape))
    logarithm = np.fft.ifft2(noise / (1 + (12 * waves) ** 2)).real
    field = np.exp(1.5 * logarithm / logarithm.std())

domain = catalog.box(columns, rows, upper=(columns * dx, rows * dy))
permeability = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
permeability.interpolate(lambda x: field[(x[1] // dy).astype(int), (x[0] // dx).astype(int)])
inlet, outlet = ("left", "right") if args.along == "x" else ("bottom", "top")
problem = fv.Problem(
    domain, diffusion=permeability, bcs=[fv.Dirichlet(1, on=inlet), fv.Dirichlet(0, on=outlet)]
)
result = fv.adapt(problem, rtol=args.rtol, estimator=fv.Goal(fv.Outflow(outlet)))

low, high = result.estimate.interval
slenderness = (columns * dx / (rows * dy)) ** (1 if args.along == "x" else -1)
fv.plot_solution(result, args.output / "upscaling.png", label="pressure")
if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(f"the flow rate's interval is {(high - low) / low:.3%} wide")
    print(f"effective permeability from {low * slenderness:.5g} to {high * slenderness:.5g}")
    print(f"share of the arithmetic mean: {high * slenderness / field.mean():.3f}")
