"""A contaminant enters at the surface and is carried down through three layers.

    -div(A grad u) + div(b u) = 0,    b = (1, -0.5),    A = 0.01, 0.05 and 0.001 from the top

This is Example 2 of Carstensen, Lazarov and Tomov (2005). Their geometry is given only as a figure,
so this one is our choice: the unit square, with interfaces at y = 0.75 and 0.5. On the top, u is 1
for x < 0.2 and 0 beyond. That jump has infinite energy, so no bound can hold; one of the paper's
estimators drives the mesh instead.
"""

import argparse
import warnings
from pathlib import Path

import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

ESTIMATORS = {"residual": fv.Residual(), "averaging": fv.Averaging()}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dofs", type=int, default=12_000)
parser.add_argument("--estimator", choices=ESTIMATORS, default="averaging")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

layers = {
    "lower": lambda x: x[1] > 0,
    "middle": lambda x: x[1] > 0.5,
    "upper": lambda x: x[1] > 0.75,
}
domain = catalog.box(8, 8, regions=layers)
problem = fv.Problem(
    domain,
    diffusion={"upper": 0.01, "middle": 0.05, "lower": 0.001},
    velocity=(1, -0.5),
    bcs=[fv.Dirichlet(lambda x: ufl.conditional(x[0] < 0.2, 1, 0), on="top")],
)
warnings.simplefilter("ignore", fv.Notice)  # the run is meant to end at its size
scheme, estimator = fv.VertexCentered(upwind="full"), ESTIMATORS[args.estimator]
result = fv.adapt(problem, max_dofs=args.dofs, scheme=scheme, estimator=estimator)
flows = {part: result.solution.outflow(part) for part in ("top", "right", "bottom")}

fv.save(result, args.output / "three_layers.pvd")
fv.plot_solution(result, args.output / "three_layers.png", mesh=True, contours=True)
if domain.mesh.comm.rank == 0:
    print(*(f"outflow through {part}: {flow:.5f}" for part, flow in flows.items()), sep="\n")
    print(f"out over in: {-(flows['right'] + flows['bottom']) / flows['top']:.9f}")
