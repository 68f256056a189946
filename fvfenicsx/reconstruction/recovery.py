"""Patchwise quadratic recovery of P1 functions: (28) of Angermann's paper on functionals."""

import itertools

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid


def recover(grid: Grid, functions: list[np.ndarray], materials: np.ndarray) -> np.ndarray:
    """(function, edge) What a fitted quadratic adds to each function at the edges' midpoints.

    The P1 interpolant of a quadratic has kinks that are linear in its Hessian. A cell's Hessian is
    the one that best fits the kinks on the facets around its vertices, so quadratics are
    recovered exactly.

    Args:
        functions: Values at the nodes.
        materials: (cell,) A positive key; kinks between cells whose keys differ by over a tenth
            are physical, and are left out.
    """
    dim, pairs = grid.dim, list(itertools.combinations_with_replacement(range(grid.dim), 2))
    facets, halo = grid.entities(dim - 1)
    corners = grid.x[grid.cells] - grid.x[grid.cells[:, :1]]
    rows = np.zeros((halo.size, len(pairs) + len(functions)))
    for side, vertices in enumerate(simplex.facets(dim)):
        arms = corners - corners[:, vertices].mean(axis=1, keepdims=True)
        normals = grid.gradients[:, side] / np.linalg.norm(
            grid.gradients[:, side], axis=1, keepdims=True
        )
        slopes = np.einsum("kad,kd->ka", grid.gradients, normals)
        columns = [arms[:, :, i] * arms[:, :, j] for i, j in pairs]
        columns += [values[grid.cells] - values[grid.cells[:, :1]] for values in functions]
        for k, column in enumerate(columns):
            rows[:, k] += np.bincount(
                facets[:, side], np.einsum("ka,ka->k", slopes, column), halo.size
            )
    halo.sum(rows)
    own = np.repeat(materials[:, None], dim + 1, axis=1)
    rows[halo.flag(facets[np.abs(grid.across(own) - own) > 0.1 * own])] = 0
    sizes = np.linalg.norm(rows[:, : len(pairs)], axis=1, keepdims=True)
    rows /= np.where(sizes > 0, sizes, 1)

    systems = np.empty((grid.count, len(pairs), rows.shape[1]))
    around = 1 - np.eye(dim + 1)  # the sides at each corner
    for i, j in np.ndindex(systems.shape[1:]):
        at_nodes = grid.nodes.assemble(grid.cells, (rows[:, i] * rows[:, j]).take(facets) @ around)
        systems[:, i, j] = at_nodes.take(grid.cells) @ np.ones(dim + 1)
    matrices, loads = np.split(systems, [len(pairs)], axis=2)
    hessians = np.linalg.solve(matrices + 1e-9 * np.eye(len(pairs)), loads)

    vectors, (edges, halo) = grid.edge_vectors(), grid.entities(1)
    sags = np.stack([vectors[:, :, i] * vectors[:, :, j] for i, j in pairs], axis=2) @ hessians / -4
    return np.array([halo.assemble(edges, sag) for sag in np.moveaxis(sags, 2, 0)]) / halo.assemble(
        edges, 1.0
    )
