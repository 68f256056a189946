"""Places where cells touch without being joined: coincident nodes, hanging nodes, overlaps."""

import numpy as np

from fvfenicsx.formats.cleaning.elements import skew_projection
from fvfenicsx.formats.cleaning.rows import find_hashes, node_hashes
from fvfenicsx.formats.cleaning.search import in_boxes
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text

# Distances from a facet, over its size. A real gap, such as a thin wall, is wider than the first.
# The second allows for rounded coordinates, at a node that is joined to two of the facet's corners.
_ON, _NEAR = 1e-6, 2e-3
_CLEAR = 0.1  # of the least height of the cells at a point: nearer than this is no thin layer


def conformity_notices(x: np.ndarray, cells: np.ndarray) -> list[str]:
    """What keeps the cells from being a conforming mesh."""
    outer, crowded = _unpaired_sides(cells)
    twins, notices = _coincident(x), []
    places = np.zeros((0, x.shape[1]))
    if len(outer):
        with np.errstate(all="ignore"):  # flat cells are refused later
            places, twins = _hanging(x, cells, outer, twins)
    if len(twins):
        notices.append(
            f"{len(twins)} pairs of nodes are coincident, one at {point_text(x[twins[0, 0]])}; "
            "they leave a slit that nothing flows across, so merge them unless that is meant"
        )
    if len(places):
        notices.append(
            f"it has hanging nodes, or sides that touch and do not match, at {len(places):,} "
            f"places, one at {point_text(places[0])}; they leave a slit that nothing flows "
            "across, so make the mesh conforming unless that is meant"
        )
    if len(crowded):
        place = point_text(x[_side_nodes(cells, crowded[:1])[0]].mean(axis=0))
        notices.append(f"cells overlap: more than two share the side at {place}")
    return notices


def _unpaired_sides(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat (cell, side) numbers of the sides with one cell, and of those with over two."""
    hashes = node_hashes(cells)
    hashes = np.subtract(np.einsum("ka->k", hashes)[:, None], hashes, out=hashes).ravel()
    ordered = np.sort(hashes)
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    single, triple = ordered[~(same[1:] | same[:-1])], ordered[same[1:] & same[:-1]]
    return find_hashes(hashes, single), find_hashes(hashes, triple)


def _side_nodes(cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    rows, local = np.divmod(sides, cells.shape[1])
    return cells[rows[:, None], simplex.facets(cells.shape[1] - 1)[local]]


def _coincident(x: np.ndarray) -> np.ndarray:
    """(pair, 2) Distinct nodes in one place. A skew projection makes them neighbours."""
    along, tolerance = skew_projection(x)
    if not (np.diff(np.sort(along)) <= tolerance).any():
        return np.zeros((0, 2), np.int64)
    order = np.argsort(along)
    close = np.flatnonzero(np.diff(along[order]) <= tolerance)
    pairs = np.column_stack([order[close], order[close + 1]])
    return pairs[np.abs(x[pairs[:, 0]] - x[pairs[:, 1]]).max(axis=1) <= tolerance]


def _hanging(
    x: np.ndarray, cells: np.ndarray, outer: np.ndarray, twins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of `outer` sides that lie on other such sides; and `twins`, with the near ones.

    The two faces of a slit need not match, so the sides at coincident nodes are left out.
    """
    dim, facets = x.shape[1], _side_nodes(cells, outer)
    y = np.pad(x - x[0], ((0, 0), (0, 3 - dim)))
    nodes = np.flatnonzero(np.bincount(facets.ravel()))
    # A probe is the mean of a row of nodes. Centres find faces that differ in a diagonal alone.
    probes = np.repeat(nodes[:, None], dim, axis=1)
    if dim == 3:
        probes = np.concatenate([probes, facets[_folded(y, cells, outer, facets)]])
    at, corners = y[probes].mean(axis=1), y[facets.T]
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    sizes = np.linalg.norm(upper - lower, axis=1)
    found = []
    for p, f in in_boxes(at, lower - _NEAR * sizes[:, None], upper + _NEAR * sizes[:, None]):
        own = sum(facets[f, k] == probes[p, 0] for k in range(dim)) > 0
        foreign = np.where(p < len(nodes), ~own, (facets[f] != probes[p]).any(axis=1))
        p, f = p[foreign], f[foreign]
        gaps = _distances(at[p], y[facets[f]])
        near = gaps <= _NEAR * sizes[f]
        found.append((p[near], f[near], gaps[near]))
    p, f, gaps = map(np.concatenate, zip(*found))
    if not len(p):
        return x[:0], twins
    single = np.array_equal(x, x.astype(np.float32))
    tolerance = _ON * sizes[f] + 2 * np.spacing(np.abs(x).max().astype("f" if single else "d"))
    joined = _joined(probes[p, 0], facets[f], facets) & (p < len(nodes))
    real = (gaps <= tolerance) | joined
    real &= gaps <= _CLEAR * _least_heights(y, cells, probes[p])
    p, f = p[real], f[real]

    apart = np.linalg.norm(y[facets[f]] - at[p, None], axis=2)
    same = (apart.min(axis=1) <= _ON * sizes[f]) & (p < len(nodes))
    pairs = np.column_stack([probes[p, 0], facets[f, apart.argmin(axis=1)]])[same]
    pairs = pairs[~np.isin(pairs, twins).all(axis=1)]
    twins = np.concatenate([twins, np.unique(np.sort(pairs, axis=1), axis=0)])
    slit = np.isin(facets[f], twins).any(axis=1) | np.isin(probes[p], twins).any(axis=1)
    # A node beside a corner, across a narrow gap, does not hang.
    p = np.unique(p[~slit & (apart.min(axis=1) > 2 * gaps[real])])
    p = p[p < len(nodes)] if (p < len(nodes)).any() else p
    return x[probes[p]].mean(axis=1), twins


def _folded(y: np.ndarray, cells: np.ndarray, outer: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """A mask of the triangles that face away from the mean of the others at one of their nodes."""
    a, b, c = y[facets.T]
    normals = np.cross(b - a, c - a)
    inward = np.einsum("kd,kd->k", normals, y[cells.ravel()[outer]] - a)
    normals *= (np.sign(inward) / np.linalg.norm(normals, axis=1))[:, None]
    nodes = facets.ravel()
    sums = np.column_stack([np.bincount(nodes, np.repeat(column, 3)) for column in normals.T])
    agreement = np.einsum("kad,kd->ka", sums[facets], normals) / np.bincount(nodes)[facets]
    # On a plane it is 1. Of two triangles that lie face to face, one has at most 0.
    return (agreement < 0.25).any(axis=1)


def _distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """From each point to a point of its segment or triangle: the nearest, if it lies over that."""
    arms = corners - points[:, None]
    if corners.shape[1] == 2:
        weights = np.einsum("kad,kd->ka", arms[:, ::-1], arms[:, 1] - arms[:, 0]) * [1, -1]
    else:
        areas = np.cross(np.roll(arms, -1, axis=1), np.roll(arms, -2, axis=1))
        weights = np.einsum("kad,kd->ka", areas, areas.sum(axis=1))
    weights = np.maximum(weights, 0)
    return np.linalg.norm(np.einsum("ka,kad->kd", weights, arms), axis=1) / weights.sum(axis=1)


def _joined(nodes: np.ndarray, corners: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Whether edges of `facets` join each node to two of its `corners`."""
    count = facets.max() + 1
    near = facets[np.isin(facets, nodes).any(axis=1)]
    edges = near[:, :, None] * count + near[:, None, :]
    return np.isin(nodes[:, None] * count + corners, edges).sum(axis=1) >= 2


def _least_heights(y: np.ndarray, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each row of nodes, about the least height of any cell at them."""
    cells = cells[np.isin(cells, nodes).any(axis=1)]
    a, b, *c = (y[cells[:, 1:]] - y[cells[:, :1]]).transpose(1, 0, 2)
    normal = np.cross(a, b)
    if c:
        measures = np.abs(np.einsum("kd,kd->k", normal, c[0]))
        sides = [normal, np.cross(b, c[0]), np.cross(c[0], a)]
    else:
        measures, sides = np.abs(normal[:, 2]), [a, b]
    least = np.full(len(y), np.inf)
    np.fmin.at(least, cells, (measures / np.linalg.norm(sides, axis=2).max(axis=0))[:, None])
    return least[nodes].min(axis=1)
