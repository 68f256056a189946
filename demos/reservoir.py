"""Benzene leaks into a reservoir with six pumping wells: first the flow, then the plume.

    -div(K grad p) = wells,    b = -K grad p
    -div(D(b) grad u) + div(b u) + 0.05 u = what the wells take

This is section 5.2 of Carstensen, Lazarov and Tomov (2005), in feet, years and mg/l. Their layer of
low permeability is given only as a figure, so this one is our choice: 500 < x < 700, below z = 400.
Their well rates are used as they stand, as cubic feet a year.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import ufl

import fvfenicsx as fv
from fvfenicsx import catalog

ESTIMATORS = {"residual": fv.Residual(), "averaging": fv.Averaging()}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dofs", type=int, default=60_000, help="the most vertices")
parser.add_argument("--estimator", choices=ESTIMATORS, default="residual")
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()
warnings.simplefilter("ignore", fv.Notice)  # both runs are meant to end at their sizes

regions = {"sand": lambda x: x[0] > 0, "silt": lambda x: (abs(x[0] - 600) < 100) & (x[2] < 400)}
domain = catalog.box(10, 4, 10, lower=(0, -500, 0), upper=(1000, 500, 500), regions=regions)
wells = [
    fv.Well(((x, y, 0), (x, y, 400)), rate=-16_000 if y == 0 else -8_000)
    for x in (200, 400)
    for y in (-250, 0, 250)
]
pressure = fv.Problem(
    domain,
    diffusion={"sand": 32, "silt": 3.2},
    bcs=[fv.Dirichlet(2000, on="left"), fv.Dirichlet(0, on="right")],
    wells=wells,
)
estimator = ESTIMATORS[args.estimator]
flow = fv.adapt(pressure, max_dofs=args.dofs // 8, estimator=estimator).solution

leak = fv.Dirichlet(lambda x: 30 * ufl.max_value(1 - abs(x[2] - 200) / 150, 0), on="left")
benzene = fv.Problem(
    flow.problem.domain,
    diffusion=fv.Dispersion(longitudinal=21, transverse=2.1, molecular=1e-4),
    velocity=flow,
    reaction=0.05,
    bcs=[leak],
)
result = fv.adapt(
    benzene, max_dofs=args.dofs, scheme=fv.VertexCentered(upwind="full"), estimator=estimator
)
budget = result.solution.budget()
least = MPI.COMM_WORLD.allreduce(result.solution.u.x.array.min(), MPI.MIN)
monotone = fv.monotonicity(result.solution.problem, result.solution.scheme)

fv.save(result, args.output / "reservoir.pvd")
for name, shown, label, normal, at in (
    ("reservoir", result, "mg/l", "y", 250),
    ("reservoir_plan", result, "mg/l", "z", 200),
    ("reservoir_across", result, "mg/l", "x", 400),
    ("pressure", flow, "pressure", "y", 250),
    ("pressure_plan", flow, "pressure", "z", 200),
):
    options = {"normal": normal, "at": at, "contours": True, "marks": True, "unit": "ft"}
    fv.plot_slice(shown, args.output / f"{name}.png", label=label, **options)
if MPI.COMM_WORLD.rank == 0:
    print(budget)
    print(f"leak: {-budget.outflows['left']:.4g}; to the wells: {-sum(budget.wells):.4g}")
    print(f"vertices: {result.solution.dofs}; least concentration: {least:.3g} mg/l")
    print("the scheme is monotone" if monotone else f"not monotone: {monotone.reason}")
    print(f"unaccounted share of the leak: {abs(budget.defect / budget.outflows['left']):.1e}")
