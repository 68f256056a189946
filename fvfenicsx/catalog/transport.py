"""Convection-diffusion problems."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.catalog.case import Case, manufactured
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.shapes import box, tagged
from fvfenicsx.model.conditions import Dirichlet
from fvfenicsx.model.problem import Problem


def tanh_layer(diffusion: float, width: float, domain: Domain | None = None) -> Case:
    """An inner layer along the flow, from section 6 of Vohralik's paper on cell-centered schemes.

    The paper pairs the diffusions 1, 1e-2 and 1e-4 with the widths 0.5, 0.05 and 0.02.

    Args:
        domain: A mesh of the unit square or cube.
    """
    mesh = (domain or box(4, 4)).mesh
    dim = mesh.topology.dim
    parts = {"walls": lambda x: x[1] < 2, "outlet": lambda x: x[1] > 1 - 1e-9}

    def exact(x: Expr) -> Expr:
        scale = fem.Constant(ufl.domain.extract_unique_domain(x), float(width))
        return 0.5 * (1 - ufl.tanh((0.5 - x[0]) / scale))

    return manufactured(
        tagged(mesh, parts=parts),
        exact,
        dirichlet="walls",
        neumann="outlet",
        degree=14 if dim == 2 else 8,
        diffusion=diffusion,
        velocity=np.eye(dim)[1],
        reaction=1,
    )


def smith_hutton(diffusion: float, count: int = 10, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
    """A profile that is carried round a half turn, from "inlet" to "outlet" on y = 0."""
    parts = {
        "walls": lambda x: x[1] > 0,
        "inlet": lambda x: (x[1] < 1e-9) & (x[0] < 0),
        "outlet": lambda x: (x[1] < 1e-9) & (x[0] > 0),
    }
    return Problem(
        tagged(box(2 * count, count, lower=(-1, 0), upper=(1, 1), comm=comm).mesh, parts=parts),
        diffusion=diffusion,
        velocity=lambda x: (2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2)),
        bcs=[
            Dirichlet(lambda x: 1 + ufl.tanh(10 * (2 * x[0] + 1)), "inlet"),
            Dirichlet(1 - np.tanh(10), "walls"),
        ],
    )
