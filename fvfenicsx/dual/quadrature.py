"""Composite quadrature on the barycentric (Donald) dual cells of the reference simplex.

Each order (i, j, ...) of the vertices gives one sub-simplex: from vertex i, to the midpoint of
edge ij, and so on to the barycentre. It belongs to the dual cell of i, and its facet opposite
i is part of the dual face between i and j.
"""

import functools
import hashlib
import math
from typing import Any

import numpy as np
import ufl

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.simplex import Rule, orders


@functools.cache
def sub_simplices(dim: int) -> np.ndarray:
    """(sub-simplex, vertex, barycentric coordinate)"""
    return np.cumsum(np.eye(dim + 1)[orders(dim)], axis=1) / np.arange(1, dim + 2)[:, None]


def dual_rule(dim: int, degree: int) -> Rule:
    """A rule for a simplex that is exact for polynomials times an indicator."""
    return simplex.rule(dim, degree).on(sub_simplices(dim))


def dual_volumes(mesh: Any, degree: int = 2, *, corner: int | None = None) -> ufl.Measure:
    """The measure for volume terms of a finite volume form, such as `f * chi * dual_volumes`.

    Args:
        degree: Of the polynomials that it integrates exactly on each dual cell.
        corner: Integrate only over the part of each cell that belongs to this vertex of it.
    """
    dim = mesh.topology.dim
    chosen = slice(None) if corner is None else orders(dim)[:, 0] == corner
    return _measure("dx", mesh, sub_simplices(dim)[chosen], degree)


def dual_faces(mesh: Any, degree: int = 2, *, edge: int | None = None) -> ufl.Measure:
    """The measure for flux terms: `dot(flux, grad(chi)) * dual_faces` is the inflow of `flux`.

    Args:
        degree: Of the polynomials that it integrates exactly on each dual face.
        edge: Integrate only over the face that crosses this edge of each cell.
    """
    dim = mesh.topology.dim
    first, second = orders(dim)[:, :2].T
    chosen = first < second
    if edge is not None:
        i, j = simplex.edges(dim)[edge]
        chosen = (first == i) & (second == j)
        # FFCx 0.11 mixes up several one-point rules in one form.
        degree = max(degree, 2) if dim == 2 else degree
    return _measure("dx", mesh, sub_simplices(dim)[chosen, 1:], degree)


def dual_boundary(mesh: Any, degree: int = 2) -> ufl.Measure:
    """The measure for boundary terms, such as `q * chi * dual_boundary`."""
    return _measure("ds", mesh, sub_simplices(mesh.topology.dim - 1), degree)


class _Table(np.ndarray):
    """UFL tells forms apart by the text of their arrays, which is slow to make and drops digits."""

    def __str__(self) -> str:
        return f"{self.shape}{hashlib.sha1(self.tobytes()).hexdigest()}"


def point_measure(kind: str, mesh: Any, points: np.ndarray, weights: np.ndarray) -> ufl.Measure:
    """The UFL measure with these barycentric points, and weights on the reference cell."""
    metadata = {
        "quadrature_rule": "custom",
        "quadrature_points": np.ascontiguousarray(points[:, 1:]).view(_Table),
        "quadrature_weights": np.ascontiguousarray(weights).view(_Table),
    }
    return ufl.Measure(kind, mesh, metadata=metadata)


def _measure(kind: str, mesh: Any, pieces: np.ndarray, degree: int) -> ufl.Measure:
    dim = pieces.shape[1] - 1
    rule = simplex.rule(dim, degree)
    spans = pieces[:, 1:, 1:] - pieces[:, :1, 1:]
    sizes = np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1))) / math.factorial(dim)
    return point_measure(kind, mesh, rule.on(pieces).points, np.outer(sizes, rule.weights).ravel())
