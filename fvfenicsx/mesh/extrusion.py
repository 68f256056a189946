"""Layers of tetrahedra over a mesh in plan view.

Each triangle gives a prism in each layer, and each prism three tetrahedra, one for each of its
vertical edges. Where a layer has no thickness at a vertex, that edge's tetrahedron is left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.building import build_mesh, input_rows
from fvfenicsx.mesh.domain import UNTAGGED, Domain, Key, as_domain, set_tags
from fvfenicsx.parallel import count_before, global_any

type Names = dict[Key, list[tuple[int, int]]]

# (tetrahedron, vertex) The corner of the triangle, and 0 or 1 for below or above. With the corners
# in one order over the whole plan, neighbouring prisms agree on their diagonals.
_CORNERS = np.array([[0, 1, 2, 0], [0, 1, 2, 1], [0, 1, 2, 2]])
_ABOVE = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 0, 1, 0]])
_RENAMED = {"bottom": "front", "top": "back"}  # the plan's sides, as a box in 3D calls them


def layered(plan: Domain, heights: np.ndarray, names: Sequence[str], tags: Sequence[int]) -> Domain:
    """The domain between (node, surface) `heights` that never fall from one surface to the next.

    Args:
        names, tags: For each layer, from the bottom up.
    """
    grid, halo = plan.grid, plan.grid.nodes
    distinct = np.diff(heights, axis=1, prepend=-np.inf) > 0
    own = distinct[: halo.owned]
    numbers = np.zeros(heights.shape, np.int64)
    numbers[: halo.owned] = (np.cumsum(own) - 1).reshape(own.shape)
    numbers = halo.share(numbers + count_before(grid.comm, int(own.sum())))
    x = np.column_stack([grid.x[np.nonzero(own)[0]], heights[: halo.owned][own]])

    order = np.lexsort(grid.x[grid.cells].transpose(2, 0, 1), axis=1)
    nodes = np.take_along_axis(grid.cells, order, axis=1)
    triangles, kinds, layers = np.nonzero(distinct[nodes, 1:])
    columns = nodes[triangles[:, None], _CORNERS[kinds]]
    cells = numbers[columns, layers[:, None] + _ABOVE[kinds]]

    facets, parts = _plan_facets(plan)
    strata, named = np.asarray(tags)[layers], dict(zip(names, tags))
    # The facet opposite a vertex that has its corner alone stands over the side opposite that.
    sides = np.take_along_axis(facets, order, axis=1)[triangles[:, None], _CORNERS[kinds]]
    sides[_CORNERS[kinds] == kinds[:, None]] = UNTAGGED
    sides, groups = _walls(plan, sides, strata, parts, named)
    present, zones = plan.present(2), _zones(plan, triangles)
    for name, surface, apex in ("top", -1, np.full(len(kinds), 3)), ("bottom", 0, kinds):
        first = max([0, *(tag for pairs in groups.values() for _, tag in pairs)]) + 1
        on = (cells == numbers[columns, surface]).sum(axis=1) == 3
        sides[on, apex[on]] = first + zones[on]
        groups[name] = [(2, first + k) for k in range(len(present) + 1)]
        for key in [*plan.names, *present]:
            if len(inside := np.flatnonzero(np.isin(present, plan.tags_of(key, 2)))):
                groups[f"{name}/{key}"] = [(2, first + int(k)) for k in inside]

    regions, volumes = _regions(plan, zones, strata, named)
    for key, pairs in volumes.items():
        groups[key] = groups.get(key, []) + pairs
    domain = as_domain(Domain(build_mesh(grid.comm, cells, x, ghosted=True), names=groups))
    pull = input_rows(domain.mesh, len(cells))
    domain.arrays = plan.arrays.moved(domain.grid, replace(pull, rows=triangles[pull.rows]))
    rows = pull(np.column_stack([regions, sides]).astype(np.int32))
    set_tags(domain, rows[:, 0], rows[:, 1:])
    return domain


def _plan_facets(plan: Domain) -> tuple[np.ndarray, Names]:
    """(cell, side) The plan's tags, with one for its untagged boundary; and their names."""
    grid, values, present = plan.grid, plan.facet_values.copy(), plan.present(1)
    names: Names = {}
    for key in plan.names:
        if tags := plan.tags_of(key, 1):
            new = _RENAMED.get(key, key) if isinstance(key, str) else key
            if new != key and plan.tags_of(new, 1):
                raise InputError(
                    f'the plan has the parts "{key}" and "{new}"; rename one, as its "{key}" '
                    f'becomes the side "{new}" in 3D'
                )
            names[new] = [(2, tag) for tag in tags]
    bare = (values == UNTAGGED) & (grid.neighbours < 0)
    if global_any(grid.comm, bare) and "sides" not in names:
        values[bare] = tag = max([0, *present]) + 1
        names["sides"] = [(2, tag)]
    return values, names


def _walls(
    plan: Domain, sides: np.ndarray, layers: np.ndarray, parts: Names, names: dict[str, int]
) -> tuple[np.ndarray, Names]:
    """A tag for each (cell, side), from the plan's and its layer's; and the names of the groups."""
    parts = {tag: [(2, tag)] for tag in plan.present(1)} | parts
    present = sorted({tag for pairs in parts.values() for _, tag in pairs})
    count = max(names.values())
    table = max(0, *present) + 1 + np.arange(len(present) * count).reshape(-1, count)
    groups: Names = {}
    for key, pairs in parts.items():
        own = table[np.isin(present, [tag for _, tag in pairs])]
        groups[key] = [(2, int(tag)) for tag in own.ravel()]
        groups |= {f"{key}/{n}": [(2, int(t)) for t in own[:, k - 1]] for n, k in names.items()}
    cells, corners = np.nonzero(sides != UNTAGGED)
    result = sides.copy()
    result[cells, corners] = table[
        np.searchsorted(present, sides[cells, corners]), layers[cells] - 1
    ]
    return result, groups


def _zones(plan: Domain, triangles: np.ndarray) -> np.ndarray:
    """The place of each triangle's tag among those present, or their number if it has none."""
    present, values = plan.present(2), plan.cell_values[triangles]
    return np.where(values == UNTAGGED, len(present), np.searchsorted(present, values))


def _regions(
    plan: Domain, zones: np.ndarray, layers: np.ndarray, names: dict[str, int]
) -> tuple[np.ndarray, Names]:
    """A tag for each cell, from its triangle's and its layer's; and the names of their groups."""
    present, count = plan.present(2), max(names.values())
    if not present:
        return layers, {name: [(3, tag)] for name, tag in names.items()}
    # Above the plan's own tags, which name the groups. The last row is for its untagged cells.
    table = max(0, *present) + 1 + np.arange((len(present) + 1) * count).reshape(-1, count)
    groups: dict[Key, np.ndarray] = {name: table[:, tag - 1] for name, tag in names.items()}
    for key in [*plan.names, *present]:
        if (inside := np.isin(present, plan.tags_of(key, 2))).any():
            if key in names:
                raise InputError(f'the layer "{key}" has the name of a region of the plan')
            groups[key] = (own := table[:-1][inside]).ravel()
            groups |= {f"{key}/{name}": own[:, tag - 1] for name, tag in names.items()}
    return table[zones, layers - 1], {k: [(3, int(t)) for t in v] for k, v in groups.items()}
