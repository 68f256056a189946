"""A well field beside a river, in metres and days, and how much of its water the river gives.

    -div(K grad h) = the wells

Sand lies on silt, and that on gravel whose conductivity is a raster. Rain falls on the top, a
lake holds the head in the east, and a river with a leaky bed cuts through the sand.
"""

import argparse
from pathlib import Path

import numpy as np

import fvfenicsx as fv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=0.01)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

LOWER, UPPER = (512_000, 5_403_000), (514_400, 5_404_600)
GRAVEL = [  # m/d, from south to north
    [30, 45, 60, 40, 25, 20],
    [35, 60, 80, 55, 30, 20],
    [25, 40, 70, 65, 45, 30],
    [20, 25, 40, 50, 60, 40],
]

plan = fv.box(12, 8, lower=LOWER, upper=UPPER, lines={"river": lambda x: abs(x[0] - 512_600) < 1})
site = fv.extrude(plan, [40, 28, 22, 0], ["sand", "silt", "gravel"])
conductivity = {"sand": 12, "silt": 0.05, "gravel": fv.Raster(GRAVEL, LOWER, UPPER)}
wells = [
    fv.Well([(513_010, 5_403_990, z) for z in (0, 22)], rate=-1500, radius=0.2),
    fv.Well([(513_390, 5_403_590, z) for z in (0, 22)], rate=-900, radius=0.15),
]


def model(domain, river, lake, rain):
    bcs = [fv.Robin(2, river, "river/sand"), fv.Dirichlet(lake, "right"), fv.Neumann(-rain, "top")]
    return fv.Problem(domain, diffusion=conductivity, bcs=bcs, wells=wells)


# The model is linear, so the change that the wells make solves it with all other data at 0.
change = model(site, river=0, lake=0, rain=0)
result = fv.adapt(change, rtol=args.rtol, estimator=fv.Goal(fv.Outflow("river/sand")))
least, most = -result.estimate.interval[1], -result.estimate.interval[0]

heads = fv.solve(model(result.solution.problem.domain, river=41, lake=43, rain=4e-4))
budget, in_wells = heads.budget(), heads.at([well.where[0] for well in wells])

fv.save(heads, args.output / "well_field.pvd")
options = {"mesh": True, "contours": True, "marks": True, "unit": "m"}
fv.plot_slice(heads, args.output / "well_field.png", at=11, label="head (m)", **options)
if site.mesh.comm.rank == 0:
    print(budget)
    print("heads in the wells: {:.2f} and {:.2f} m".format(*in_wells))
    print(
        f"the wells take from the river: {np.floor(least):.0f} to {np.ceil(most):.0f} m³/d, proven"
    )
