"""Steady unsaturated flow from a wet strip on the surface to the water table.

    -div(K(h) grad(h + y)) = 0,    K = exp(h)    (Richards' equation with Gardner's law)

The goal is the mean relative conductivity in the root zone, the top quarter of the soil.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=5e-4)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

WIDTH, DEPTH, STRIP, RAIN = 4, 2, 1, 0.8
regions = {"subsoil": lambda x: x[1] > 0, "roots": lambda x: x[1] > 0.75 * DEPTH}
domain = catalog.box(8, 4, upper=(WIDTH, DEPTH), regions=regions)

# The unknown is the hydraulic head H = h + y, which is 0 on the water table.
problem = fv.Problem(
    domain,
    diffusion=lambda x, head: ufl.exp(head - x[1]),
    bcs=[
        fv.Dirichlet(0, on="bottom"),
        fv.Neumann(-RAIN, on=lambda x: np.isclose(x[1], DEPTH) & (x[0] < STRIP + 1e-9)),
    ],
)


def wetness(head, domain):
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    return ufl.exp(head - y) / (WIDTH * DEPTH / 4) * domain.dx("roots")


result = fv.adapt(problem, rtol=args.rtol, estimator=fv.Goal(wetness))
corrected = result.estimate.value + result.estimate.correction

# Averaged over x, K' + K is the mean rain, and K is 1 on the water table.
rain = RAIN * STRIP / WIDTH
exact = rain + (1 - rain) * (np.exp(-0.75 * DEPTH) - np.exp(-DEPTH)) / (DEPTH / 4)

fv.save(result, args.output / "unsaturated.pvd")
fv.plot_solution(result, args.output / "unsaturated.png", mesh=True, label="head")
if domain.mesh.comm.rank == 0:
    print(result)
    print(f"exact {exact:.7f}, corrected over exact: {corrected / exact:.7f}")
