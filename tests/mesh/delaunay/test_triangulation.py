"""Any triangulation becomes Delaunay, and keeps its fixed edges."""

import numpy as np
import pytest

from fvfenicsx.mesh.delaunay.triangulation import Triangulation

pytestmark = pytest.mark.serial


def grid(count):
    index = np.arange((count + 1) ** 2).reshape(count + 1, -1)
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    cells = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, d, c])])
    return np.argwhere(index >= 0) / count, cells


def edges(cells):
    """The number of each (cell, side)'s edge, and each edge's number of cells."""
    ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    _, numbers, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
    return numbers.reshape(-1, 3), counts


def angles(corners):
    z = corners @ [1, 1j]
    return np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z))


def lengths(corners):
    return np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1), axis=2)


@pytest.mark.parametrize("seed", range(12))
def test_a_sheared_mesh_with_fixed_edges(seed):
    random, (x, cells) = np.random.default_rng(seed), grid(5)
    x += (np.abs(x - 0.5) < 0.49) * random.uniform(-0.05, 0.05, x.shape)
    x = x @ [[900, 0], [random.uniform(-900, 900), random.uniform(90, 900)]] + (5e5, 6e6)
    numbers, counts = edges(cells)
    fixed = ((counts == 1) | (random.random(len(counts)) < (0, 0.3, 1)[seed % 3]))[numbers]
    mesh = Triangulation.of(x, cells, fixed, np.zeros(len(x), bool))
    assert mesh.mend(strictly=False)

    found, (numbers, counts) = angles(mesh.x[mesh.cells]), edges(mesh.cells)
    assert found.min() > 0
    assert np.bincount(numbers.ravel(), found.ravel()).max() < np.pi + 1e-7
    assert found[mesh.sides >= 0].max() < np.pi / 2 + 1e-7
    assert (mesh.sides[counts[numbers] == 1] >= 0).all()
    kept = np.bincount(mesh.sides[mesh.sides >= 0], lengths(mesh.x[mesh.cells])[mesh.sides >= 0])
    assert kept[np.flatnonzero(fixed)] == pytest.approx(lengths(x[cells])[fixed], rel=1e-9)
    assert np.array_equal(mesh.x[: len(x)], x)


def test_ties_are_broken_only_on_request():
    x, cells = grid(6)
    numbers, counts = edges(cells)
    mesh = Triangulation.of(x, cells, counts[numbers] == 1, np.ones(len(x), bool))
    assert not mesh.mend(strictly=False)
    assert mesh.mend(strictly=True)
    opposite = np.bincount(edges(mesh.cells)[0].ravel(), angles(mesh.x[mesh.cells]).ravel())
    assert opposite.max() < np.pi - 1e-4
    assert lengths(mesh.x[mesh.cells])[mesh.sides >= 0].sum() == pytest.approx(4)
