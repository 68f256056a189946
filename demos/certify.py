"""A guaranteed bound for a solution that plain DOLFINx computed.

-lap u = 2 pi^2 sin(pi x) sin(pi y) on the unit square, with u = 0 on the boundary.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx.mesh
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import fvfenicsx as fv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
mesh.topology.create_connectivity(1, 2)
x = ufl.SpatialCoordinate(mesh)
exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
f = 2 * ufl.pi**2 * exact

for degree in (1, 2):
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = fem.locate_dofs_topological(
        space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    u_h = LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="poisson_",
    ).solve()

    estimate = fv.certify(fv.Problem(mesh, source=f, bcs=[fv.Dirichlet(0)]), u_h)  # the one line

    squared = fem.assemble_scalar(fem.form(ufl.grad(exact - u_h) ** 2 * ufl.dx(degree=8)))
    error = mesh.comm.allreduce(squared) ** 0.5
    if mesh.comm.rank == 0:
        print(estimate)
        print(f"true error {error:.4g}, degree {degree} effectivity {estimate.total / error:.3f}")

fv.plot_indicators(estimate, args.output / "certify.png")
