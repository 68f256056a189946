"""Your own weak form as a finite volume scheme: the heat equation in an insulated plate.

    du/dt - div(k grad u) = 0

The form is the usual one for backward Euler. Only the test function and the measures differ.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

import fvfenicsx as fv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
space = fem.functionspace(mesh, ("Lagrange", 1))
u, chi = ufl.TrialFunction(space), ufl.TestFunction(fv.dual_space(space))
volumes, faces = fv.dual_volumes(mesh), fv.dual_faces(mesh)

before, step = fem.Function(space), 0.005
before.interpolate(lambda x: np.exp(-60 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)))
k = 0.1 + ufl.SpatialCoordinate(mesh)[0]
form = (u - before) / step * chi * volumes + ufl.dot(k * ufl.grad(u), ufl.grad(chi)) * faces
problem = LinearProblem(
    *ufl.system(form),
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    petsc_options_prefix="heat_",
)

content, heats, peaks = fem.form(before * volumes), [], []
for _ in range(41):
    heats.append(mesh.comm.allreduce(fem.assemble_scalar(content)))
    peaks.append(mesh.comm.allreduce(before.x.array.max(), MPI.MAX))
    before.x.array[:] = problem.solve().x.array

if mesh.comm.rank == 0:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "time", "ylabel": "relative to the start"})
    for name, values in ("total heat", heats), ("peak temperature", peaks):
        axes.plot(step * np.arange(len(values)), np.divide(values, values[0]), label=name)
    axes.legend(frameon=False)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "heat.png", dpi=180)
    print(f"largest relative change of the heat: {np.ptp(heats) / heats[0]:.1e}")
