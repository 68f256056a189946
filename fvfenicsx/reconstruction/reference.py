"""Polynomial fields of any degree on the reference simplex, as matrices.

A field is held by its (d, n) coefficients in an orthonormal basis that is ordered by degree. Each
cell is mapped with its vertices in the order of their global numbers. Neighbours then agree on the
orientation of all that they share, and one table serves every cell.
"""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.simplex import legendre, polynomial_count


@functools.cache
def from_lagrange(dim: int, degree: int, order: int = 0) -> np.ndarray:
    """(dof, n) From values in `simplex.lagrange` to coefficients, for one of `simplex.orders`."""
    rule = simplex.rule(dim, 2 * degree)
    values = simplex.basis(degree, rule.points @ np.eye(dim + 1)[simplex.orders(dim)[order]])
    return values.T * rule.weights @ legendre(degree, rule.points)[0].T


@functools.cache
def _on_facets(dim: int, degree: int) -> np.ndarray:
    """(side, k, n) The coefficients on each facet of each basis function."""
    rule = simplex.rule(dim - 1, 2 * degree)
    tests = legendre(degree, rule.points)[0] * rule.weights
    frames = np.eye(dim + 1)[simplex.facets(dim)]
    return np.array([tests @ legendre(degree, rule.points @ frame)[0].T for frame in frames])


@functools.cache
def _derivatives(dim: int, degree: int) -> np.ndarray:
    """(d, one degree less, n)"""
    rule = simplex.rule(dim, 2 * degree)
    table = legendre(degree, rule.points)
    return (
        table[0, : polynomial_count(dim, degree - 1)] * rule.weights @ table[1:].transpose(0, 2, 1)
    )


def _regular(dim: int, count: int, power: int) -> np.ndarray:
    """The norm on a regular simplex of flat fields: fluxes for `power` 1, and gradients for -1."""
    return np.kron(np.linalg.matrix_power(1 + np.eye(dim), power), np.eye(count))


def _orthonormal(blocks: np.ndarray, fields: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Recombine the (entity, dof, ...) functions of all entities alike, so that on a regular
    simplex their `fields` are orthonormal."""
    gram = (fields @ metric @ fields.transpose(0, 2, 1)).mean(axis=0)
    return np.linalg.inv(np.linalg.cholesky(gram)) @ blocks if len(gram) else blocks


@dataclass(frozen=True)
class FluxTables:
    """For fields t of some degree, mapped by `J t / signed volume`. Fields are flat, (d n,).

    Attributes:
        outflows: (side, k, field) The moments of `t . n`, outward if the volume is positive.
        divergence: (j, field) Those of `div t`.
        extension: (moment, field) The least field with given outflows, and `divergence[1:]`.
        curls: For the ridges, the facets and the cell, (entity, dof, field) the fields without
            divergence that belong to them. A ridge is a vertex in 2D, and an edge in 3D.
    """

    outflows: np.ndarray
    divergence: np.ndarray
    extension: np.ndarray
    curls: list[np.ndarray]


@functools.cache
def flux_tables(dim: int, degree: int) -> FluxTables:
    count, slopes = polynomial_count(dim, degree), simplex.gradients(dim)
    outflows = -dim * np.einsum("sc,skn->skcn", slopes, _on_facets(dim, degree))
    outflows = outflows.reshape(dim + 1, -1, dim * count)
    divergence = _derivatives(dim, degree).transpose(1, 0, 2).reshape(-1, dim * count)
    moments, metric = np.vstack([*outflows, divergence[1:]]), _regular(dim, count, 1)
    directions = moments @ np.linalg.inv(metric)
    extension = np.linalg.solve(directions @ moments.T, directions)

    ends = slopes[simplex.edges(dim)]
    constant = slopes @ [[0, -0.5], [0.5, 0]] if dim == 2 else np.cross(ends[:, 0], ends[:, 1])
    ridges = np.kron(constant, np.eye(1, count))[:, None]
    facets = extension[: outflows[..., 0].size].reshape(outflows.shape)[:, 1:]
    facets = facets * orientations(dim)[:, None, None]
    bubbles = np.linalg.svd(moments)[2][None, len(moments) :]
    curls = [ridges, *(_orthonormal(block, block, metric) for block in (facets, bubbles))]
    return FluxTables(outflows, divergence, extension, curls)


def orientations(dim: int) -> np.ndarray:
    """For each side, the sign that makes its outflow the same for both cells."""
    return (-1.0) ** np.arange(dim + 1)


@dataclass(frozen=True)
class PotentialTables:
    """The continuous functions of some degree, for the entities of each dimension in turn.

    Attributes:
        gradients: Blocks (entity, dof, field).
        values: (dof, n) All of them.
        traces: (side, dof, k) The same on the facets.
    """

    gradients: list[np.ndarray]
    values: np.ndarray
    traces: np.ndarray


@functools.cache
def potential_tables(dim: int, degree: int) -> PotentialTables:
    cell, variant = basix.CellType[simplex.NAMES[dim]], basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
    rule = simplex.rule(dim, 2 * degree)
    table = element.tabulate(0, np.ascontiguousarray(rule.points[:, 1:]))[0, :, :, 0]
    table[:, : dim + 1] = rule.points
    functions = table.T * rule.weights @ legendre(degree, rule.points)[0].T
    gradient = _derivatives(dim, degree).reshape(-1, polynomial_count(dim, degree)).T
    metric = _regular(dim, polynomial_count(dim, degree - 1), -1)
    hats, *others = (functions[np.array(dofs, int)] for dofs in element.entity_dofs)
    inner = _orthonormal(others[-1], others[-1] @ gradient, metric)
    blocks = [hats]
    for block in others[:-1]:  # made orthogonal to the cell's own functions
        block = block - block @ gradient @ metric @ (inner[0] @ gradient).T @ inner[0]
        blocks.append(_orthonormal(block, block @ gradient, metric))
    blocks.append(inner)
    values = np.vstack(list(itertools.chain(*blocks)))
    traces = values @ _on_facets(dim, degree).transpose(0, 2, 1)
    return PotentialTables([block @ gradient for block in blocks], values, traces)


@functools.cache
def hat_moments(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each `l_a`: (n, a) on the cell, and (side and k, a) on the facets."""
    cell = from_lagrange(dim, 1).T
    return cell, (_on_facets(dim, 1) @ cell).reshape(-1, dim + 1)
