"""From a file's contents to simplices with one tag each."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.domain import UNTAGGED, Key

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_PLURALS = {"hexahedron": "hexahedra", "wedge": "prisms", "pyramid": "pyramids"}


@dataclass(frozen=True)
class Simplices:
    """A whole mesh. `tags` (cell, 1 + sides) holds each cell's tag, then those of its facets."""

    x: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    names: dict[Key, Any]
    notices: list[str]


def clean(contents: Contents) -> Simplices:
    """Drop what is unused or repeated, flatten a plane mesh, and make every cell a simplex."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "it holds no triangles or tetrahedra; once Gmsh has physical groups it saves those "
            "alone, so the surface or volume needs one"
        )
    points = np.asarray(contents.points, dtype=float)
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError("an element refers to a node that it does not hold")
    notices: list[str] = []
    names: dict[Key, Any] = {name: list(pairs) for name, pairs in contents.names.items()}
    cells, cell_tags = _merge(*_simplices(blocks, dim, points, notices), dim, names)
    sides = [block for block in blocks if block.dim == dim - 1 and _family(block) != "quad"]
    facets, facet_tags = _merge(*_simplices(sides, dim - 1, points, []), dim - 1, names)
    tags = np.column_stack([cell_tags, _facet_table(cells, facets, facet_tags)])
    used, renumbered = np.unique(cells, return_inverse=True)
    x = _flatten(points[used], dim)
    if slit := _coincident(x):
        notices.append(slit)
    names = {key: pairs[0] if len(pairs) == 1 else pairs for key, pairs in names.items()}
    return Simplices(x, renumbered.reshape(cells.shape), tags, names, notices)


def _family(block: Block) -> str:
    return re.sub(r"\d+$", "", block.kind)


def _simplices(
    blocks: list[Block], dim: int, points: np.ndarray, notices: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    nodes, tags = [np.zeros((0, dim + 1), np.int64)], [np.zeros(0, np.int64)]
    remarks = set()
    for block in (block for block in blocks if block.dim == dim):
        family = _family(block)
        if family not in _CORNERS:
            kind = _PLURALS.get(family, f"cells of type {block.kind}")
            raise InputError(f"it holds {kind}; mesh it with triangles or tetrahedra")
        corners = block.nodes[:, : _CORNERS[family]].astype(np.int64)
        values = np.full(len(corners), UNTAGGED) if block.tags is None else block.tags
        if corners.shape != block.nodes.shape:
            remarks.add("second-order and higher cells were reduced to their corners")
        if family == "quad":
            remarks.add("quadrilaterals were split into triangles")
            corners, values = _halve(corners, points), np.repeat(values, 2)
        nodes.append(corners)
        tags.append(values)
    notices += sorted(remarks)
    return np.concatenate(nodes), np.concatenate(tags)


def _halve(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cut along a diagonal inside the cell: the shorter, whatever the order of the nodes."""
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[quads]
    turns = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
    total = turns.sum(axis=1, keepdims=True)
    reflex = (turns * total).sum(axis=2) <= 1e-9 * (total**2).sum(axis=2)
    diagonals = x - np.roll(x, 2, axis=1)
    tie_break = np.abs(diagonals @ [1, 0.7, 0.4])
    lengths = np.linalg.norm(diagonals, axis=2) - 1e-6 * tie_break
    start = np.where(reflex, -np.inf, lengths).argmin(axis=1)
    order = (start[:, None] + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(quads, order, axis=1).reshape(-1, 3)


def _number_rows(rows: np.ndarray) -> np.ndarray:
    """Equal numbers, from 0, for rows that hold the same nodes."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def _merge(
    nodes: np.ndarray, tags: np.ndarray, dim: int, names: dict[Key, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each element once. One in several groups gets a new tag, which `names` gives to all."""
    numbers = _number_rows(nodes)
    _, first = np.unique(numbers, return_index=True)
    merged = np.full(len(first), UNTAGGED, np.int64)
    np.maximum.at(merged, numbers, tags)
    ambiguous = np.unique(numbers[(tags != merged[numbers]) & (tags != UNTAGGED)])
    if len(ambiguous):
        listed = np.isin(numbers, ambiguous) & (tags != UNTAGGED)
        groups, columns = np.unique(tags[listed], return_inverse=True)
        member = np.zeros((len(ambiguous), len(groups)), bool)
        member[np.searchsorted(ambiguous, numbers[listed]), columns] = True
        combinations, which = np.unique(member, axis=0, return_inverse=True)
        declared = [tag for pairs in names.values() for _, tag in pairs]
        fresh = max([int(tags.max()), *declared]) + 1
        merged[ambiguous] = fresh + which.ravel()
        for offset, column in zip(*np.nonzero(combinations)):
            group = int(groups[column])
            names.setdefault(group, [])
            for key, pairs in names.items():
                if key == group or (dim, group) in pairs:
                    pairs.append((dim, fresh + int(offset)))
    order = np.argsort(first)
    return nodes[first[order]], merged[order]


def _facet_table(cells: np.ndarray, facets: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """(cell, side) The tag of the listed facet that matches each side."""
    dim = cells.shape[1] - 1
    sides = cells[:, simplex.facets(dim)].reshape(-1, dim)
    candidates = np.flatnonzero(np.isin(sides, facets).all(axis=1))
    numbers = _number_rows(np.concatenate([facets, sides[candidates]]))
    by_number = np.full(len(numbers), UNTAGGED, np.int64)
    by_number[numbers[: len(facets)]] = tags
    table = np.full(len(sides), UNTAGGED, np.int64)
    table[candidates] = by_number[numbers[len(facets) :]]
    return table.reshape(cells.shape)


def _flatten(x: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(x).all():
        raise InputError("a node has a coordinate that is NaN or infinite")
    if x.shape[1] == dim:
        return x
    ranges = np.ptp(x, axis=0)
    flat = 2 - int(np.argmin(ranges[::-1]))
    if ranges[flat] > 1e-7 * ranges.max() + 1e-14 * np.abs(x).max():
        raise InputError(
            "its triangles form a curved or tilted surface in 3D; a 2D mesh must lie in a plane "
            "of constant x, y or z, and a 3D mesh needs tetrahedra"
        )
    return np.delete(x, flat, axis=1)


def _coincident(x: np.ndarray) -> str:
    """A notice about distinct nodes in one place. A skew projection makes them neighbours."""
    ordered = x[np.argsort((x - x[0]) @ np.array([1, np.e, np.pi])[: x.shape[1]])]
    tolerance = 1e-11 * np.ptp(x, axis=0).max() + 1e-15 * np.abs(x).max()
    close = np.flatnonzero(np.abs(np.diff(ordered, axis=0)).max(axis=1) <= tolerance)
    if not len(close):
        return ""
    return (
        f"{len(close)} pairs of nodes are coincident, one at {point_text(ordered[close[0]])}; they "
        "leave a slit that nothing flows across, so merge them unless that is meant"
    )
