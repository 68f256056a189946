"""The reference triangle and tetrahedron in Basix's numbering, and quadrature on them.

Points are given by their barycentric coordinates. Facet k lies opposite vertex k.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np

NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@functools.cache
def edges(dim: int) -> np.ndarray:
    """The two vertices of each edge."""
    return np.array(basix.topology(basix.CellType[NAMES[dim]])[1])


@functools.cache
def facets(dim: int) -> np.ndarray:
    """The vertices of each facet."""
    return np.array([[j for j in range(dim + 1) if j != k] for k in range(dim + 1)])


@functools.cache
def orders(dim: int) -> np.ndarray:
    """(order, dim + 1) All orders of the vertices, sorted."""
    return np.array(list(itertools.permutations(range(dim + 1))))


def entity_centres(dim: int) -> np.ndarray:
    """The barycentre of each vertex, edge, facet and the cell, indexed by its vertices' bits."""
    bits = (np.arange(2 ** (dim + 1))[:, None] >> np.arange(dim + 1)) & 1
    return bits / np.maximum(bits.sum(axis=1, keepdims=True), 1)


def gradients(dim: int) -> np.ndarray:
    """The gradient of each barycentric coordinate."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def mass(dim: int) -> np.ndarray:
    """The mean of the product of two barycentric coordinates."""
    return (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))


def barycentric(points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates from reference coordinates."""
    return np.column_stack([1 - points.sum(axis=1), points])


def centre(dim: int) -> np.ndarray:
    """The barycentre, as a list of one point."""
    return np.full((1, dim + 1), 1 / (dim + 1))


@functools.cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The element of DOLFINx's discontinuous Lagrange spaces."""
    return basix.ufl.element("DG", NAMES[dim], degree).basix_element


def basis(degree: int, points: np.ndarray) -> np.ndarray:
    """(..., dof) That element's basis at (..., vertex) points."""
    if degree <= 1:
        return points if degree else np.ones((*points.shape[:-1], 1))
    element, flat = lagrange(points.shape[-1] - 1, degree), points.reshape(-1, points.shape[-1])
    if not len(flat):
        return np.zeros((*points.shape[:-1], element.dim))
    return element.tabulate(0, np.ascontiguousarray(flat[:, 1:])).reshape(*points.shape[:-1], -1)


def polynomial_count(dim: int, degree: int) -> int:
    """The dimension of the polynomials of a degree."""
    return math.comb(degree + dim, dim)


def legendre(degree: int, points: np.ndarray) -> np.ndarray:
    """(1 + d, n, point) The basis and its gradient, at barycentric points. Mean squares are 1."""
    dim = points.shape[1] - 1
    table = basix.polynomials.tabulate_polynomial_set(
        basix.CellType[NAMES[dim]],
        basix.PolysetType.standard,
        degree,
        1,
        np.ascontiguousarray(points[:, 1:]),
    )
    return table / math.sqrt(math.factorial(dim))


@dataclass(frozen=True)
class Rule:
    """A quadrature rule: barycentric `points` (q, dim + 1), and `weights` (q,) that sum to 1."""

    points: np.ndarray
    weights: np.ndarray

    def on(self, pieces: np.ndarray) -> "Rule":
        """The composite rule on equal simplices, given by their barycentric vertices."""
        points = np.concatenate(list(self.points @ pieces))
        return Rule(points, np.tile(self.weights, len(pieces)) / len(pieces))

    @functools.cached_property
    def projection(self) -> np.ndarray:
        """The matrix from point values to the vertex values of their L2 projection onto P1."""
        return np.linalg.solve(mass(self.points.shape[1] - 1), self.points.T * self.weights)


@functools.cache
def rule(dim: int, degree: int, splits: int = 1) -> Rule:
    """A rule of the given degree, repeated on `splits ** dim` equal pieces.

    Its weights are positive, so a sum of squares is one, and its points are interior.
    """
    cell = basix.CellType[NAMES[dim]]
    # Basix's default rules have points on the facets, where data may jump.
    special = dim > 1 and 0 < degree <= 15
    family = basix.QuadratureType.xiao_gimbutas if special else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell, degree, family)
    if weights.min() <= 0 or barycentric(points).min() < 1e-9:
        return rule(dim, degree + 1, splits)
    return Rule(barycentric(points), weights / weights.sum()).on(lattice(dim, splits))


@functools.cache
def lattice(dim: int, splits: int) -> np.ndarray:
    """Freudenthal's division into equal simplices, as (piece, vertex, barycentric coordinate)."""
    pieces = []
    for origin in itertools.product(range(splits), repeat=dim):
        for order in itertools.permutations(np.eye(dim)):
            path = origin + np.cumsum([np.zeros(dim), *order], axis=0)
            padded = np.column_stack([np.full(dim + 1, splits), path, np.zeros(dim + 1)])
            piece = -np.diff(padded) / splits
            if piece.min() >= 0:
                pieces.append(piece + 0.0)
    return np.array(pieces)
