"""The indicator functions of the Donald cells, as a UFL element."""

import math
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from fvfenicsx._compat import NamedLagrange, with_element
from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex


class Indicator(NamedLagrange):
    """One basis function for each vertex: 1 on its dual cell, and 0 elsewhere.

    Its gradient is a measure on the dual faces. The table holds that measure's density, the
    inward unit normal in reference coordinates, at points on a face, and 0 at all others.
    The value on a face is the mean of the two sides.
    """

    def __init__(self, cell: str) -> None:
        super().__init__(f"DonaldIndicator({cell})", cell, 1)

    def tabulate(self, nderivs: int, points: np.ndarray) -> np.ndarray:
        """(derivative, point, basis function)"""
        count, dim = points.shape
        weights = simplex.barycentric(points)
        nearest = weights > weights.max(axis=1, keepdims=True) - 1e-12
        table = np.zeros((math.comb(nderivs + dim, dim), count, dim + 1))
        table[0] = nearest / nearest.sum(axis=1, keepdims=True)
        if nderivs:
            on_face = np.flatnonzero(nearest.sum(axis=1) == 2)
            first, second = np.nonzero(nearest[on_face])[1].reshape(-1, 2).T
            normals = simplex.gradients(dim)[first] - simplex.gradients(dim)[second]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            table[1 : dim + 1, on_face, first] = normals.T
            table[1 : dim + 1, on_face, second] = -normals.T
        return table


def dual_space(space: Any) -> fem.FunctionSpace:
    """The space of dual-cell indicators, given a scalar P1 space or a mesh.

    With a test function `chi` from it, a weak form becomes the vertex-centered scheme:

        dot(grad(u), grad(chi)) * dual_faces(mesh) - f * chi * dual_volumes(mesh)

    Given the trial space, it shares that space's degrees of freedom, and Dirichlet conditions
    work as for a Galerkin form.
    """
    if not isinstance(space, fem.FunctionSpace):
        space = fem.functionspace(space, ("Lagrange", 1))
    cell = space.mesh.basix_cell().name
    if space.ufl_element() != basix.ufl.element("Lagrange", cell, 1):
        raise InputError(f"dual_space needs a mesh or a scalar P1 space, not {space.ufl_element()}")
    return with_element(space, Indicator(cell))
