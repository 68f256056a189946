"""Cutting and clipping many segments, triangles or tetrahedra at once.

Corners are (n, vertex, k) arrays of anything that is linear on a simplex. Each function returns
the new corners, and for each new simplex the number of the one that it came from.
"""

import numpy as np

# By the vertices in all and those that are inside, which come first: each new simplex, whose
# corners lie on edges (a, b), or at vertices (a, a).
_CUTS = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}
_CLIPS = {
    (2, 1): [[(0, 0), (0, 1)]],
    (3, 1): [[(0, 0), (0, 1), (0, 2)]],
    (3, 2): [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
}


def _by_table(
    table: dict, width: int, corners: np.ndarray, heights: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found, parents = [corners[:0, :width]], [np.zeros(0, int)]
    counts = inside.sum(axis=1)
    for (size, count), shapes in table.items():
        if size != corners.shape[1]:
            continue
        rows = np.flatnonzero(counts == count)
        order = rows[:, None], np.argsort(~inside[rows], axis=1, kind="stable")
        x, h = corners[order], heights[order]
        for a, b in np.moveaxis(np.array(shapes), 2, 1):
            along = (h[:, a] / np.where(a == b, np.inf, h[:, a] - h[:, b]))[..., None]
            new = np.where(along == 1, x[:, b], x[:, a] + along * (x[:, b] - x[:, a]))
            whole = (new != np.roll(new, 1, axis=1)).any(axis=2).all(axis=1)
            found.append(new[whole])
            parents.append(rows[whole])
    return np.concatenate(found), np.concatenate(parents)


def cut(corners: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (n, vertex) heights are 0. A face on that level is found from its positive side."""
    return _by_table(_CUTS, corners.shape[1] - 1, corners, heights, heights > 0)


def clip(corners: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the heights are not negative."""
    whole = np.flatnonzero((heights >= 0).all(axis=1))
    parts, parents = _by_table(_CLIPS, corners.shape[1], corners, heights, heights >= 0)
    return np.concatenate([corners[whole], parts]), np.concatenate([whole, parents])


def edges(triangles: np.ndarray) -> np.ndarray:
    """(3 n, 2, k)"""
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, triangles.shape[2])


def creases(triangles: np.ndarray, least: float = 0.9) -> np.ndarray:
    """The edges at which a surface in 3D ends, or bends by more than a cosine."""
    pairs = edges(triangles)
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    normals = np.repeat(normals / np.linalg.norm(normals, axis=1, keepdims=True), 3, axis=0)
    _, first, same, counts = np.unique(
        pairs.sum(axis=1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    bent = np.abs((normals * normals[first[same.ravel()]]).sum(axis=1)) < least
    return pairs[bent | (counts[same.ravel()] == 1)]
