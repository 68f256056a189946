"""Norms and linear maps of fields that are given by their values on each cell."""

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid


def linear_rms(values: np.ndarray) -> np.ndarray:
    """The root mean square of linear functions, from their (n, vertex) values."""
    mass = simplex.mass(values.shape[1] - 1)
    return np.sqrt(np.einsum("ka,ka->k", values @ mass, values))


def squared_norms(
    grid: Grid, fields: np.ndarray, weights: np.ndarray, cells: slice | np.ndarray = slice(None)
) -> np.ndarray:
    """The integrals of `v . W v`, for (cell, vertex, d) linear fields and (cell, d, d) tensors."""
    return grid.volumes[cells] * _mean_squares(np.ascontiguousarray(fields), weights, grid.axes)


def weigh(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`matrix @ vectors` for (n, q, d) vectors, as a single matrix product."""
    count, size, dim = vectors.shape
    if matrix.size > 400:
        return np.moveaxis(np.tensordot(matrix, vectors, (1, 1)), 0, 1)
    return (vectors.reshape(count, size * dim) @ np.kron(matrix.T, np.eye(dim))).reshape(
        count, len(matrix), dim
    )


@kernel
def weighted_squares(
    vectors: np.ndarray, weights: np.ndarray, rule: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    """The mean of `v . W v`, for v (n, q, d), W (n, q or 1, d, d) and quadrature weights (q,)."""
    d = len(axes)
    result = np.empty(len(vectors))
    for k in range(len(vectors)):
        total = 0.0
        for q in range(len(rule)):
            at = min(q, weights.shape[1] - 1)
            for i in range(d):
                for j in range(d):
                    total += rule[q] * vectors[k, q, i] * weights[k, at, i, j] * vectors[k, q, j]
        result[k] = max(total, 0.0)
    return result


@kernel
def _mean_squares(fields: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    d = len(axes)
    result = np.empty(len(fields))
    for k in range(len(fields)):
        total = 0.0
        for i in range(d):
            for j in range(d):
                products, left, right = 0.0, 0.0, 0.0
                for a in range(d + 1):
                    products += fields[k, a, i] * fields[k, a, j]
                    left += fields[k, a, i]
                    right += fields[k, a, j]
                total += weights[k, i, j] * (products + left * right)
        result[k] = abs(total) / ((d + 1) * (d + 2))
    return result


@kernel
def transformed(tensors: np.ndarray, fields: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """`W v`, for W (n, d, d) and v (n, d + 1, d)."""
    d = len(axes)
    result = np.zeros_like(fields)
    for k in range(len(fields)):
        for a in range(d + 1):
            for i in range(d):
                for j in range(d):
                    result[k, a, i] += tensors[k, i, j] * fields[k, a, j]
    return result
