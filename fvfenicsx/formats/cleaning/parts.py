"""Groups that have files of their own, as the boundaries and subdomains of OpenGeoSys do."""

import itertools
from dataclasses import replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.cleaning.elements import by_shape, corners
from fvfenicsx.formats.cleaning.rows import find_rows
from fvfenicsx.formats.cleaning.search import in_boxes
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.mesh.checks import point_text

_NEAR = 0.05  # of an element's size: how far rounding may have moved a node
_ROUNDING = 1e-5  # of a coordinate that was printed with six digits
_TIE = 1e-9  # of an element's size: nodes that differ by less in distance are coincident
_KINDS = {(1, 2): "line", (3, 4): "tetra", (3, 5): "pyramid", (3, 6): "wedge", (3, 8): "hexahedron"}


def with_part(contents: Contents, dim: int, name: str, part: Contents) -> Contents:
    """The contents with the elements of `part` as a new group."""
    if name in contents.names:
        raise InputError("the mesh has a group of that name already")
    level = max((block.dim for block in part.blocks), default=0)
    if level < dim - 1:
        notice = f'the part "{name}" holds no cells and no sides of cells, and was dropped'
        return replace(contents, notices=[*contents.notices, notice])
    own = [block for block in part.blocks if block.dim == level]
    tags = [block.tags.max() for block in contents.blocks if block.tags is not None]
    tag = 1 + int(max([0, *tags, *(t for pairs in contents.names.values() for _, t in pairs)]))
    twins, blocks = _bulk_nodes(contents.points, part, own), []
    cells = [shape.nodes for shape in by_shape([b for b in contents.blocks if b.dim == dim])]
    for block in own:
        nodes, rows = _in_cells(twins[corners(block)], cells, whole=level == dim)
        if len(lost := np.setdiff1d(np.arange(len(block.nodes)), rows)):
            place = point_text(part.points[corners(block)[lost[0]]].mean(axis=0)[:dim])
            raise InputError(f"{len(lost):,} of its elements are not in the mesh, one at {place}")
        kind = _KINDS.get((level, nodes.shape[1]), "polygon")
        blocks.append(Block(kind, level, nodes, np.full(len(nodes), tag)))
    names = contents.names | {name: [(level, tag)]}
    return replace(contents, blocks=contents.blocks + blocks, names=names)


def _bulk_nodes(points: np.ndarray, part: Contents, blocks: list[Block]) -> np.ndarray:
    """(point, 2) The mesh's node at each corner of a part; two differ where both are there."""
    sizes = np.full(len(part.points), np.inf)
    for nodes in map(corners, blocks):
        extents = np.ptp(part.points[nodes], axis=1).max(axis=1)
        np.minimum.at(sizes, nodes[extents > 0], extents[extents > 0, None])
    used = np.unique(np.concatenate([corners(block) for block in blocks], axis=None))
    x, sizes = part.points[used], np.where(np.isinf(sizes), 0, sizes)[used]
    reach = np.minimum(_NEAR * sizes, _ROUNDING * np.abs(x).max())[:, None]
    twins = np.zeros((len(part.points), 2), np.int64)

    # The numbers are stale once the mesh has been renumbered, so they count only where they fit.
    if (ids := part.point_arrays.get("bulk_node_ids")) is not None:
        twins[used] = ids.reshape(len(ids), -1)[used, :1].astype(np.int64).clip(0, len(points) - 1)
        if (np.abs(points[twins[used, 0]] - x) <= reach).all():
            return twins
    nodes, boxes = map(np.concatenate, zip(*in_boxes(points, x - reach, x + reach)))
    distances, least = np.linalg.norm(points[nodes] - x[boxes], axis=1), np.full(len(x), np.inf)
    np.minimum.at(least, boxes, distances)
    if len(lost := np.flatnonzero(np.isinf(least))):
        raise InputError(
            f"{len(lost):,} of its points are no nodes of the mesh, one at {point_text(x[lost[0]])}"
        )
    nearest = distances <= least[boxes] + _TIE * sizes[boxes]
    twins[used] = len(points), -1
    np.minimum.at(twins[:, 0], used[boxes[nearest]], nodes[nearest])
    np.maximum.at(twins[:, 1], used[boxes[nearest]], nodes[nearest])
    return twins


def _in_cells(
    twins: np.ndarray, cells: list[np.ndarray], *, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The elements that (element, corner, 2) nodes can stand for, and the row that gave each.

    With `whole` they must be among `cells`. Others are checked as all facets are, but one at a
    slit takes the nodes that share a cell: those of both faces, if it lies in the slit.
    """
    width, rows = twins.shape[1], np.arange(len(twins))
    doubt = (twins[..., 0] != twins[..., 1]).any(axis=1)
    nodes, rows, open_rows = twins[~doubt, :, 0], rows[~doubt], rows[doubt]
    if len(open_rows):
        choices = np.array(list(itertools.product([0, 1], repeat=min(width, 8))))
        choices = np.pad(choices, ((0, 0), (0, width - choices.shape[1])))
        tried = twins[doubt][:, np.arange(width), choices].reshape(-1, width)
        real = _within(tried, cells)
        nodes = np.concatenate([nodes, tried[real]])
        rows = np.append(rows, np.repeat(open_rows, len(choices))[real])
    if whole:
        alike = [table for table in cells if table.shape[1] == width]
        real = find_rows(nodes, alike[0] if alike else nodes[:0]) >= 0
        nodes, rows = nodes[real], rows[real]
    return nodes, rows


def _within(elements: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
    """A mask of the elements whose nodes are all corners of one cell."""
    width, found = elements.shape[1], np.zeros(len(elements), bool)
    for table in (table for table in cells if table.shape[1] >= width):
        near = table[np.isin(table, elements).sum(axis=1) >= width]
        subsets = list(itertools.combinations(range(table.shape[1]), width))
        found |= find_rows(elements, near[:, subsets].reshape(-1, width)) >= 0
    return found
