"""Patchwise quadratic recovery of P1 functions: (28) of Angermann's paper on functionals."""

import itertools

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid

# Cells whose keys differ by more than this share are of two materials. Less would take a smooth
# coefficient for an interface.
_JUMP = 0.1


def recover(grid: Grid, functions: list[np.ndarray], materials: np.ndarray) -> np.ndarray:
    """(function, edge) What a fitted quadratic adds to each function at the edges' midpoints.

    The P1 interpolant of a quadratic has kinks that are linear in its Hessian. Times `n n'` and the
    facets' areas, the kinks around a cell's vertices sum to a mean second derivative. The cell's
    Hessian is the one that gives the same sum. So quadratics are recovered exactly, and noise at
    the nodes, which least squares would turn into a bias, cancels.

    Args:
        functions: Values at the nodes.
        materials: (cell,) A positive key; kinks between cells whose keys differ by over a tenth
            are physical, and are left out.
    """
    dim, pairs = grid.dim, list(itertools.combinations_with_replacement(range(grid.dim), 2))
    facets, halo = grid.entities(dim - 1)
    corners = grid.x[grid.cells] - grid.x[grid.cells[:, :1]]
    rows = np.zeros((halo.size, len(pairs) + len(functions)))
    tests = np.zeros((halo.size, len(pairs)))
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
        for k, (i, j) in enumerate(pairs):
            tests[:, k] += np.bincount(
                facets[:, side], normals[:, i] * normals[:, j] * grid.areas[:, side], halo.size
            )
    halo.sum(rows)
    halo.sum(tests)
    own = np.repeat(materials[:, None], dim + 1, axis=1)
    rows[halo.flag(facets[np.abs(grid.across(own) - own) > _JUMP * own])] = 0

    systems = np.empty((grid.count, len(pairs), rows.shape[1]))
    around = 1 - np.eye(dim + 1)  # the sides at each corner
    for i, j in np.ndindex(systems.shape[1:]):
        at_nodes = grid.nodes.assemble(grid.cells, (tests[:, i] * rows[:, j]).take(facets) @ around)
        systems[:, i, j] = at_nodes.take(grid.cells) @ np.ones(dim + 1)
    # Near a corner of the domain the kinks may not determine a Hessian; take the smallest.
    sizes = np.abs(systems[:, :, : len(pairs)]).max(axis=(1, 2), keepdims=True)
    systems /= np.where(sizes > 0, sizes, 1)
    matrices, loads = np.split(
        systems[:, :, : len(pairs)].transpose(0, 2, 1) @ systems, [len(pairs)], axis=2
    )
    hessians = np.linalg.solve(matrices + 1e-12 * np.eye(len(pairs)), loads)

    vectors, (edges, halo) = grid.edge_vectors(), grid.entities(1)
    sags = np.stack([vectors[:, :, i] * vectors[:, :, j] for i, j in pairs], axis=2) @ hessians / -4
    return np.array([halo.assemble(edges, sag) for sag in np.moveaxis(sags, 2, 0)]) / halo.assemble(
        edges, 1.0
    )
