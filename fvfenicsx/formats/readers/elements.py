"""Blocks of elements, and tags from the named sets that some formats have in their place."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fvfenicsx.formats.cleaning.rows import first_copies
from fvfenicsx.formats.contents import Block, Contents

# For each shape, its dimension and its number of corners.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 3),  # or more
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# The corners of each side, in the order in which Abaqus numbers the sides.
_SIDES = {
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "031", "132", "230"],
    "pyramid": ["0123", "041", "142", "243", "340"],
    "wedge": ["012", "354", "0341", "1452", "2530"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_SIDE_SHAPES = {2: "line", 3: "triangle", 4: "quad"}


def block(
    shape: str,
    nodes: np.ndarray,
    tags: np.ndarray | None = None,
    arrays: dict[str, np.ndarray] | None = None,
) -> Block:
    """Elements of one shape and any order."""
    dim, corners = SHAPES[shape]
    kind = shape if nodes.shape[1] == corners else f"{shape}{nodes.shape[1]}"
    return Block(kind, dim, nodes, tags, arrays or {})


def subset(elements: Block, rows: np.ndarray) -> Block:
    """Some of a block's elements, with their arrays and without tags."""
    arrays = {name: values[rows] for name, values in elements.arrays.items()}
    return replace(elements, nodes=elements.nodes[rows], tags=None, arrays=arrays)


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """For each integer, the rows that hold it."""
    order = np.argsort(values, kind="stable")
    starts = np.flatnonzero(np.diff(values[order])) + 1
    return {int(values[rows[0]]): rows for rows in np.split(order, starts) if len(rows)}


def sides(elements: Block) -> list[Block]:
    """A block for the first side of all the elements, one for the second, and so on."""
    return [
        block(_SIDE_SHAPES[len(side)], elements.nodes[:, list(map(int, side))])
        for side in _SIDES.get(elements.kind.rstrip("0123456789"), [])
    ]


def outer_sides(blocks: list[Block]) -> list[Block]:
    """The sides that belong to one cell only."""
    dim = max((cells.dim for cells in blocks), default=0)
    by_shape = defaultdict(list)
    for side in (side for cells in blocks if cells.dim == dim for side in sides(cells)):
        by_shape[side.kind].append(side.nodes)
    outer = []
    for shape, parts in by_shape.items():
        nodes = np.concatenate(parts)
        first = first_copies(nodes)
        outer.append(block(shape, nodes[np.bincount(first)[first] == 1]))
    return outer


def with_sets(
    mesh: Contents,
    element_sets: dict[str, list[Block]],
    node_sets: dict[str, np.ndarray],
    numbers: dict[str, int] | None = None,
) -> Contents:
    """Add named groups to untagged elements. They are tagged by `numbers`, or else in order.

    A set of nodes stands for the outer sides whose corners are all in it, unless it only repeats
    the nodes of the elements with the same name.
    """
    groups = {name: [b for b in blocks if len(b.nodes)] for name, blocks in element_sets.items()}
    outer, dropped = None, []
    for name, nodes in node_sets.items():
        namesakes = groups.setdefault(name, [])
        if namesakes and all(np.isin(b.nodes, nodes).all() for b in namesakes):
            continue
        outer = outer_sides(mesh.blocks) if outer is None else outer
        covered = [subset(b, np.isin(b.nodes, nodes).all(axis=1)) for b in outer]
        namesakes += [b for b in covered if len(b.nodes)]
        if not namesakes:
            dropped.append(f'"{name}"')
    blocks, names, numbers = list(mesh.blocks), {}, numbers or {}
    last = max(numbers.values(), default=0)
    for name, members in groups.items():
        if members:
            tag = numbers[name] if name in numbers else (last := last + 1)
            blocks += [replace(b, tags=np.full(len(b.nodes), tag)) for b in members]
            names[name] = [(dim, tag) for dim in sorted({b.dim for b in members})]
    notice = f"the node sets {', '.join(dropped)} cover no side of the boundary, and were left out"
    return replace(mesh, blocks=blocks, names=names, notices=mesh.notices + [notice] * any(dropped))
