"""One tag for each cell and facet, and notices about the groups that get none."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fvfenicsx.formats.cleaning.elements import Elements
from fvfenicsx.formats.cleaning.rows import find_rows, first_copies, number_rows
from fvfenicsx.formats.contents import Contents
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.domain import UNTAGGED, Key

type Names = dict[Key, list[tuple[int, int]]]

_LISTED = 8  # groups in one notice
_NO_MEASURE = 1e-12  # of a facet, over what its longest edge could span


def merge(elements: Elements, dim: int, names: Names, highest: int) -> tuple[Elements, np.ndarray]:
    """Keep each element once. One in several groups gets a new tag, which `names` gives to all.

    Args:
        highest: The highest tag of this dimension in the file.

    Returns:
        Those kept, and for each that was listed the row of the one kept.
    """
    first, tags = first_copies(elements.nodes), elements.tags
    kept = first == np.arange(len(first))
    if kept.all():
        return elements, elements.rows
    merged = np.full(len(first), UNTAGGED, np.int64)
    np.maximum.at(merged, first, tags)
    shared = np.zeros(len(first), bool)
    shared[first[(tags != merged[first]) & (tags != UNTAGGED)]] = True
    if shared.any():
        listed = shared[first] & (tags != UNTAGGED)
        combinations, which = _combinations(first[listed], tags[listed])
        fresh = max([highest, *(tag for pairs in names.values() for _, tag in pairs)]) + 1
        merged[shared] = fresh + which
        _name(combinations, fresh, dim, names)
    return replace(elements, tags=merged)[kept], elements.rows[first]


def _combinations(owners: np.ndarray, tags: np.ndarray) -> tuple[list[list[int]], np.ndarray]:
    """The distinct sets of tags, and the set of each owner, in rising order."""
    order = np.lexsort([tags, owners])
    new = np.append(True, (np.diff(owners[order]) != 0) | (np.diff(tags[order]) != 0))
    owners, tags = owners[order[new]], tags[order[new]]
    _, starts, rows, counts = np.unique(owners, True, True, True)
    table = np.full((len(starts), counts.max()), UNTAGGED, np.int64)
    table[rows, np.arange(len(rows)) - starts[rows]] = tags
    numbers = number_rows(table)
    sets = [row[row != UNTAGGED].tolist() for row in table[np.unique(numbers, True)[1]]]
    ranked = sorted(range(len(sets)), key=lambda k: [-tag for tag in sets[k]])
    return [sets[k] for k in ranked], np.argsort(ranked)[numbers]


def _name(combinations: list[list[int]], fresh: int, dim: int, names: Names) -> None:
    """Add each combination's new tag to the names and the numbers of its groups."""
    keys = defaultdict(list)
    for key, pairs in names.items():
        for pair in pairs:
            keys[pair].append(key)
    for tag, groups in enumerate(combinations, fresh):
        for key in dict.fromkeys(key for group in groups for key in [group, *keys[dim, group]]):
            names.setdefault(key, []).append((dim, tag))


def tag_table(cells: Elements, facets: Elements) -> tuple[np.ndarray, Elements]:
    """(cell, 1 + side) The tag of each cell and of its sides; and the facets that match none."""
    dim = cells.nodes.shape[1] - 1
    table = np.full((len(cells.nodes), dim + 2), UNTAGGED, np.int32)
    table[:, 0] = cells.tags
    if not len(facets.nodes):
        return table, facets
    touched = np.zeros(max(cells.nodes.max(), facets.nodes.max()) + 1, np.uint8)
    touched[facets.nodes] = 1
    near = np.flatnonzero(np.einsum("ka->k", touched.take(cells.nodes)) >= dim)
    nodes = cells.nodes[near][:, simplex.facets(dim)]
    rows, sides = np.nonzero(touched[nodes].all(axis=2))
    found = find_rows(nodes[rows, sides], facets.nodes)
    table[near[rows], 1 + sides] = np.append(facets.tags, UNTAGGED)[found]
    stray = np.ones(len(facets.nodes), bool)
    stray[found[found >= 0]] = False
    return table, facets[stray]


def stray_notices(stray: Elements, points: np.ndarray, names: Names) -> list[str]:
    """About tagged elements that are no side of a cell. Those without measure are skipped."""
    dim, x = stray.nodes.shape[1], points[stray.nodes]
    edges = x[:, 1:] - x[:, :1]
    spans = np.linalg.norm(edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1]), axis=1)
    real = spans > _NO_MEASURE * np.abs(edges).max(axis=(1, 2)) ** (dim - 1)
    if not real.any():
        return []
    groups = _labels({(dim - 1, tag) for tag in np.unique(stray.tags[real]).tolist()}, names)
    return [
        f"{real.sum():,} {'lines' if dim == 2 else 'triangles'} of {groups} match no side of a "
        f"cell and were dropped, one at {point_text(x[real][0].mean(axis=0)[:dim])}; a line or "
        "surface inside the domain must be embedded in the mesh"
    ]


def dropped_notices(contents: Contents, dim: int) -> list[str]:
    """About named groups without cells or facets, and about groups of lines in 3D."""
    held = {
        (block.dim, tag)
        for block in contents.blocks
        if block.tags is not None and (contents.names or block.dim == dim - 2 == 1)
        for tag in block.tags[np.append(True, block.tags[1:] != block.tags[:-1])].tolist()
    }
    low = {pair for pair in held if pair[0] == dim - 2 == 1 and pair[1] not in (0, UNTAGGED)}
    empty = []
    for name, pairs in contents.names.items():
        if not any(pair in held and pair[0] >= dim - 1 for pair in pairs):
            low.update(pair for pair in pairs if pair in held)
            told = any(f'"{name}"' in notice for notice in contents.notices)
            if not told and not held.intersection(pairs):
                empty.append(f'"{name}"')
    notices = []
    if low:
        notices.append(
            f"the groups of {'points' if dim == 2 else 'points or lines'} "
            f"{_labels(low, dict(contents.names.items()))} were dropped; only cells and their "
            "sides keep tags, and a Well takes coordinates"
        )
    if empty:
        notices.append(f"the groups {_first_few(empty)} hold no elements, and were dropped")
    return notices


def _labels(pairs: set[tuple[int, int]], names: Names) -> str:
    named = {k: own for k, own in names.items() if isinstance(k, str) and pairs.intersection(own)}
    rest = pairs.difference(*named.values())
    return _first_few([f'"{name}"' for name in named] + [f"tag {tag}" for _, tag in sorted(rest)])


def _first_few(labels: list[str]) -> str:
    more = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(labels[:_LISTED]) + more
