"""The flows through the dual faces and the sources of the corners, by the scheme's own rule."""

import functools
from dataclasses import replace

import numpy as np
import ufl

from fvfenicsx.dual.balance import DualBalance, drain, incidence, with_boundary
from fvfenicsx.dual.higher import corner_densities, face_densities
from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.schemes.higher.forms import Terms, rule


@functools.cache
def dual_weights(dim: int, degree: int, box: bool) -> tuple[np.ndarray, np.ndarray]:
    """(point, corner) and (point, edge): for the means times each test function, and on each dual
    face. With Galerkin's hat functions, every face has the cell's mean flux."""
    found = rule(dim, degree)
    corners, faces = found.points, np.ones((len(found.points), len(simplex.edges(dim))))
    if box:
        corners = corner_densities(degree, found.points)
        faces = face_densities(degree, found.points) if dim > 1 else faces
    return found.weights[:, None] * corners, found.weights[:, None] * faces


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, ..., k) From (n, point or 1, ...) samples and (point, k) weights."""
    weights = weights if values.shape[1] > 1 else weights.sum(axis=0, keepdims=True)
    return np.tensordot(values, weights, (1, 0))


def dual_balance(terms: Terms, degree: int, conductance: np.ndarray, *, box: bool) -> DualBalance:
    """With the outflows through Dirichlet facets that balance their dual cells."""
    equation, grid = terms.equation, terms.equation.domain.grid
    corners, on_faces = dual_weights(grid.dim, degree, box)
    fields = {"flux": terms.flux, "source": terms.source}
    if equation.advective:
        fields |= {"carried": terms.carried, "net": equation.supply - equation.loss * terms.u}
    found = {
        name: np.empty((grid.count, (on_faces if field.ufl_shape else corners).shape[1]))
        for name, field in fields.items()
    }
    for cells, values in Sampler(grid, fields, rule(grid.dim, degree).points).chunks():
        volumes = grid.volumes[cells, None]
        across = -incidence(grid.dim) @ grid.gradients[cells] / (grid.dim + 1)
        for name, samples in values.items():
            if samples.ndim == 2:
                found[name][cells] = volumes * _weighted(samples, corners)
            else:
                means = _weighted(samples, on_faces)
                found[name][cells] = volumes * np.einsum("kde,ked->ke", means, across)

    normal, pieces = ufl.FacetNormal(grid.mesh), np.zeros(grid.boundary.nodes.shape)
    for side in equation.sides:
        outflow = (
            terms.outflow(side) if side in equation.open_sides else ufl.dot(terms.flux, normal)
        )
        pieces[side.facets] = _pieces(grid, outflow, side.facets, degree, box)
    balance = DualBalance(grid, found["flux"], found["source"], pieces)
    if equation.advective:  # the total flux, and the source `u div(b)` that goes with it
        rows = np.ones(len(pieces), bool)
        through = _pieces(grid, ufl.dot(terms.carried, normal), rows, degree, box)
        stretching = found["carried"] @ incidence(grid.dim) + found["source"] - found["net"]
        stretching = with_boundary(grid, stretching, through)
        faces = found["flux"] + found["carried"]
        balance = DualBalance(grid, faces, found["net"], pieces + through, stretching)
    drained = drain(grid, balance.defects, equation.dirichlet, conductance)
    return replace(balance, boundary=balance.boundary + drained)


def _pieces(grid: Grid, density: Expr, rows: np.ndarray, degree: int, box: bool) -> np.ndarray:
    """(facet, vertex) An outflow's integrals against the test functions."""
    if is_zero(density):
        return np.zeros((rows.sum(), grid.dim))
    outer = grid.boundary
    sampler = Sampler(grid, {"": density}, rule(grid.dim - 1, degree).points)
    values = sampler(*outer.facets(rows), in_cell_order=True)[""]
    own = _weighted(values, dual_weights(grid.dim - 1, degree, box)[0]) * outer.areas[rows, None]
    return np.take_along_axis(
        own, outer.corners[rows] - (outer.corners[rows] > outer.sides[rows, None]), 1
    )
