"""Every scheme on one problem: the true error and its bound, against the time taken.

The problem is an inner layer along the flow, -0.01 lap u + du/dy + u = f.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fvfenicsx as fv
from fvfenicsx import catalog

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dofs", type=int, default=60_000)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()
warnings.filterwarnings("ignore", "adapt stopped")  # every run is meant to end at its size

SCHEMES = {
    "vertex-centered, Donald": fv.VertexCentered(),
    "vertex-centered, Voronoi": fv.VertexCentered("voronoi"),
    "Galerkin": fv.Galerkin(),
    "cell-centered": fv.CellCentered(),
    "mixed": fv.Mixed(),
}
case = catalog.tanh_layer(0.01, 0.05)
figure = Figure(figsize=(7, 4.8), layout="constrained")
axes = figure.subplots()
axes.set(xscale="log", yscale="log", xlabel="time (s)", ylabel="energy error")
effectivities = {}
for name, scheme in SCHEMES.items():
    options = {"scheme": scheme, "max_dofs": args.dofs, "progress": False}
    fv.adapt(case.problem, **options)  # compiles, so that the second run is timed without that
    result = fv.adapt(case.problem, keep_levels=True, **options)
    seconds = np.cumsum([level.seconds for level in result.history])
    errors = np.array([case.error(solution) for solution, _ in result.levels])
    bounds = np.array([level.estimate for level in result.history])
    (line,) = axes.plot(seconds, errors, "o-", label=name)
    axes.plot(seconds, bounds, "--", color=line.get_color())
    effectivities[name] = bounds / errors
axes.legend(title="error (solid) and bound (dashed)", frameon=False)

if case.problem.domain.mesh.comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "schemes.png", dpi=180)
    for name, ratios in effectivities.items():
        print(f"{name:26} last effectivity {ratios[-1]:.3f}")
    print(f"least effectivity {min(map(min, effectivities.values())):.3f}")
