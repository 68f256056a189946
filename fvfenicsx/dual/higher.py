"""The test functions of the box scheme of degree p.

They span the indicator of each Donald cell, and the Lagrange functions of all other nodes. An
indicator's integrals against polynomials of degree p are those of its projection onto them, and the
same holds for its gradient, a measure on the dual faces. So projections stand in for both, and an
ordinary rule of degree 2 p does the work of one on all the dual cells.
"""

import functools

import numpy as np
from dolfinx import fem

from fvfenicsx._compat import NamedLagrange, with_element
from fvfenicsx.dual.balance import incidence
from fvfenicsx.dual.quadrature import sub_simplices
from fvfenicsx.mesh import simplex


def _density(degree: int, pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At some points, the polynomial that represents the mean over equally large pieces."""
    rule = simplex.rule(pieces.shape[1] - 1, degree).on(pieces)
    return (
        simplex.legendre(degree, rule.points)[0]
        @ rule.weights
        @ simplex.legendre(degree, points)[0]
    )


def corner_densities(degree: int, points: np.ndarray) -> np.ndarray:
    """(point, corner) The projected indicators, at barycentric points of a cell or a facet."""
    dim = points.shape[1] - 1
    own = simplex.orders(dim)[:, 0]
    corners = [_density(degree, sub_simplices(dim)[own == a], points) for a in range(dim + 1)]
    return np.column_stack(corners) / (dim + 1)


def face_densities(degree: int, points: np.ndarray) -> np.ndarray:
    """(point, edge) A function's mean on the dual face of an edge is its mean times these."""
    dim = points.shape[1] - 1
    ends = simplex.orders(dim)[:, :2]
    faces = (sub_simplices(dim)[(ends == edge).all(axis=1), 1:] for edge in simplex.edges(dim))
    return np.column_stack([_density(degree, face, points) for face in faces])


class BoxTests(NamedLagrange):
    """Lagrange's basis, with each vertex's hat function exchanged for its indicator.

    It sums to 1, and its matrices are close to Galerkin's, so the same solvers serve.
    """

    def __init__(self, cell: str, degree: int) -> None:
        super().__init__(f"BoxTests({cell}, {degree})", cell, degree)

    def tabulate(self, nderivs: int, points: np.ndarray) -> np.ndarray:
        """(derivative, point, basis function)"""
        table, dim = np.array(super().tabulate(nderivs, points)), points.shape[1]
        weights = simplex.barycentric(points)
        indicators = corner_densities(self.degree, weights)
        for side, corners in enumerate(simplex.facets(dim)):  # a facet has its own projections
            rows = np.flatnonzero(np.abs(weights[:, side]) < 1e-12)
            if len(rows):
                indicators[rows] = 0
                on_facet = weights[rows[:, None], corners]
                indicators[rows[:, None], corners] = corner_densities(self.degree, on_facet)
        table[0, :, : dim + 1] += indicators - weights
        if nderivs:
            slopes = simplex.gradients(dim)
            areas = -incidence(dim) @ slopes / (dim + 1)
            inward = -np.einsum(
                "qe,ea,ec->cqa", face_densities(self.degree, weights), incidence(dim), areas
            )
            table[1 : dim + 1, :, : dim + 1] += inward - slopes.T[:, None]
        return table


@functools.cache
def _element(cell: str, degree: int) -> BoxTests:
    return BoxTests(cell, degree)


def box_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The test space for a Lagrange space, with the same degrees of freedom."""
    return with_element(space, _element(space.mesh.basix_cell().name, space.ufl_element().degree))
