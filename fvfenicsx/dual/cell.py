"""UFL expressions for the vertices and edges of the current cell."""

import functools
from typing import Any

import numpy as np
import ufl

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex


class Cell:
    """The current cell of a UFL integral."""

    def __init__(self, mesh: Any) -> None:
        self.dim: int = mesh.topology.dim
        self.x = ufl.SpatialCoordinate(mesh)
        table, inverse = ufl.geometry.CellVertices(mesh), ufl.JacobianInverse(mesh)
        span, corners = range(self.dim), range(self.dim + 1)
        self.vertices = [ufl.as_vector([table[a, c] for c in span]) for a in corners]
        rows = [ufl.as_vector([inverse[a, c] for c in span]) for a in span]
        self.gradients = [-sum(rows[1:], rows[0]), *rows]

    def edge(self, edge: int) -> Expr:
        """The vector from the edge's first vertex to its second."""
        first, second = simplex.edges(self.dim)[edge]
        return self.vertices[second] - self.vertices[first]

    def across(self, edge: int) -> Expr:
        """The area vector of the Donald face across an edge, over the cell's volume."""
        first, second = simplex.edges(self.dim)[edge]
        return (self.gradients[second] - self.gradients[first]) / (self.dim + 1)

    def face_normal(self, edge: int) -> Expr:
        """The vector n for which `dot(flux, n) * dual_faces(edge=edge)` is the flow along it."""
        first, second = simplex.gradients(self.dim)[simplex.edges(self.dim)[edge]]
        return self.across(edge) * float((self.dim + 1) / np.linalg.norm(second - first))

    def at(self, u: Expr, corner: int) -> Expr:
        """The value of a P1 function at a vertex."""
        return u + ufl.dot(ufl.grad(u), self.vertices[corner] - self.x)

    def barycentric(self) -> list[Expr]:
        """The barycentric coordinates of the current point."""
        rest = [ufl.dot(gradient, self.x - self.vertices[0]) for gradient in self.gradients[1:]]
        return [1 - sum(rest), *rest]

    def by_corner(self, values: list[Expr], sign: int = 1) -> Expr:
        """The value for the vertex whose Donald cell holds the point.

        With `sign` -1, the value for the side on which a boundary point lies.
        """
        weights = [sign * weight for weight in self.barycentric()]
        result = values[-1]
        for corner in reversed(range(self.dim)):
            rival = functools.reduce(ufl.max_value, weights[corner + 1 :])
            result = ufl.conditional(ufl.gt(weights[corner], rival), values[corner], result)
        return result

    def lumped(self, u: Expr) -> Expr:
        """The P1 function's value at the vertex whose Donald cell holds the point."""
        return self.by_corner([self.at(u, corner) for corner in range(self.dim + 1)])
