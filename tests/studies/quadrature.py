"""Gauss rules on simplices, cut exactly at parallel planes or concentric spheres.

Simplices are (n, k + 1, d) arrays. A rule is `(owners, points, weights)`, of shapes (m,),
(m, q, d) and (m, q): row i belongs to the simplex `owners[i]`.
"""

from functools import cache
from math import factorial

import numpy as np

# With vertices sorted by height, the edges that a plane meets between each two of them.
CUT_EDGES = {
    1: [[(0, 1)]],
    2: [[(0, 1), (0, 2)], [(1, 2), (0, 2)]],
    3: [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 2), (1, 3)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ],
}
FLAT = 1e-11


@cache
def gauss(count):
    """Points and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def panels(low, high, cuts, count):
    """Gauss points in each interval (low, high), between its sorted cuts: rows, points, weights."""
    ends = np.column_stack([low, np.clip(cuts, low[:, None], high[:, None]), high])
    rows, parts = np.nonzero(np.diff(ends) > FLAT)
    start, size = ends[rows, parts, None], np.diff(ends)[rows, parts, None]
    points, weights = gauss(count)
    return rows, start + size * points, size * weights


def measures(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / factorial(edges.shape[1])


def slab_rule(simplices, breaks, along, across):
    """Cut at `y[0] = breaks`. Each row lies in one plane, with `across` points to a direction."""
    k = simplices.shape[1] - 1
    order = np.argsort(simplices[:, :, 0], axis=1)
    simplices = np.take_along_axis(simplices, order[:, :, None], axis=1)
    heights = simplices[:, :, 0]
    edges = simplices[:, 1:] - simplices[:, :1]
    slopes = np.linalg.norm(np.linalg.pinv(edges) @ edges[:, :, :1], axis=(1, 2))
    rules = []
    for layer, cut in enumerate(CUT_EDGES[k]):
        rows, levels, steps = panels(*heights[:, layer : layer + 2].T, np.sort(breaks), along)
        owners = np.repeat(rows, along)
        low, high = (simplices[owners[:, None], ends] for ends in np.array(cut).T)
        share = (levels.reshape(-1, 1) - low[..., 0]) / (high[..., 0] - low[..., 0])
        points, weights = _section(low + share[..., None] * (high - low), across)
        rules.append((owners, points, weights * (steps.ravel() / slopes[owners])[:, None]))
    return tuple(map(np.concatenate, zip(*rules)))


def _section(corners, count):
    """Points and weights on (m, 1, d) points, (m, 2, d) segments or (m, 4, 3) quadrilaterals."""
    t, w = gauss(count)
    line = np.column_stack([1 - t, t])
    if corners.shape[1] == 1:
        return corners, np.ones((len(corners), 1))
    if corners.shape[1] == 2:
        return line @ corners, np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)[:, None] * w
    slope = np.tile([-1.0, 1.0], (count, 1))
    first, second = np.kron(slope, line) @ corners, np.kron(line, slope) @ corners
    area = np.abs(first[..., 1] * second[..., 2] - first[..., 2] * second[..., 1])
    return np.kron(line, line) @ corners, area * np.kron(w, w)


def cone_rule(simplices, centre, radii, count):
    """Cut at the spheres about `centre`.

    A simplex is the signed sum of the cones over its faces, from the point of its plane that is
    nearest to the centre. So points may lie outside it, and weights may be negative.
    """
    n, width, dim = simplices.shape
    if width == 1:
        return np.arange(n), simplices, np.ones((n, 1))
    edges = simplices[:, 1:] - simplices[:, :1]
    shares = ((centre - simplices[:, :1]) @ np.linalg.pinv(edges))[:, 0]
    shares = np.column_stack([1 - shares.sum(axis=1), shares])
    apexes = np.einsum("na,nad->nd", shares, simplices)
    others = [np.delete(np.arange(width), a) for a in range(width)]
    faces = simplices[:, others].reshape(-1, width - 1, dim)
    heights = (width - 1) * (shares * measures(simplices)[:, None]).ravel() / measures(faces)

    bases, ends, sizes = cone_rule(faces, centre, radii, count)
    bases = np.repeat(bases, sizes.shape[1])
    owners, sizes = bases // width, sizes.ravel() * heights[bases]
    rays = ends.reshape(-1, dim) - apexes[owners]
    room = np.maximum(radii**2 - ((apexes - centre) ** 2).sum(axis=1)[:, None], 0)
    cuts = np.sqrt(room[owners] / np.maximum((rays**2).sum(axis=1), FLAT**2)[:, None])
    rows, t, steps = panels(np.zeros(len(rays)), np.ones(len(rays)), cuts, count)
    points = apexes[owners[rows], None] + t[..., None] * rays[rows, None]
    return owners[rows], points, sizes[rows, None] * steps * t ** (width - 2)
