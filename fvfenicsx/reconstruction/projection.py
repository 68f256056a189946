"""Projections and norms of sampled data.

Data that varies is sampled with two rules. Results come from the finer one, and their
disagreement is the `quadrature_error` of the bound.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fvfenicsx._jit import kernel
from fvfenicsx.expressions.structure import Expr, contains, degree_of, may_jump
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.simplex import Rule


@dataclass(frozen=True)
class RulePair:
    """Two quadrature rules, sampled together."""

    fine: Rule
    coarse: Rule

    @property
    def points(self) -> np.ndarray:
        return np.vstack([self.fine.points, self.coarse.points])

    def split(self, values: np.ndarray) -> list[tuple[np.ndarray, Rule]]:
        """The values at each rule's points, fine first."""
        if values.shape[1] == 1:
            return [(values, self.fine), (values, self.coarse)]
        return list(
            zip(np.split(values, [len(self.fine.weights)], axis=1), (self.fine, self.coarse))
        )


def cell_rules(grid: Grid, fields: list[Expr]) -> RulePair:
    """Rules for these fields: dense ones on a coarse mesh, unless they are polynomials."""
    free_form = any(contains(field, ufl.SpatialCoordinate) for field in fields)
    splits = simplex.splits_for(grid.dim, grid.total) if free_form else 1
    return rule_pair(grid.dim, splits, fields)


def rule_pair(dim: int, splits: int, fields: list[Expr]) -> RulePair:
    """Two rules on a simplex. Where the fields may jump, the second reaches into the corners."""
    degree = max([2, *(degree_of(f) for field in fields for f in extract_coefficients(field))])
    fine = simplex.rule(dim, 2 * degree + 2, splits)
    if any(map(may_jump, fields)):
        return RulePair(fine, simplex.closed_rule(dim, max(splits, degree)))
    return RulePair(fine, simplex.rule(dim, 2 * degree, splits))


def project(values: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """(n, vertex) The L2 projection of (n, point) samples onto P1, and the rest's RMS (n,)."""
    if values.shape[1] == 1:
        return np.repeat(values, rule.points.shape[1], axis=1), np.zeros(len(values))
    linear = values @ rule.projection.T
    return linear, np.sqrt((values - linear @ rule.points.T) ** 2 @ rule.weights)


def project_twice(values: np.ndarray, rules: RulePair) -> tuple[np.ndarray, ...]:
    """`project` with the fine rule; then how the coarse one differs, in RMS and in the mean."""
    (linear, rest), (rough, rough_rest) = (project(*pair) for pair in rules.split(values))
    change = rough - linear
    return linear, rest, linear_rms(change) + np.abs(rest - rough_rest), change.mean(axis=1)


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
