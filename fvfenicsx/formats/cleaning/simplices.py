"""The steps from a file's contents to simplices with one tag each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.cleaning import groups
from fvfenicsx.formats.cleaning.centres import Centres, with_centres
from fvfenicsx.formats.cleaning.conformity import conformity_notices
from fvfenicsx.formats.cleaning.elements import Elements, by_shape, corners, joined, welded
from fvfenicsx.formats.cleaning.parts import with_part
from fvfenicsx.formats.cleaning.polygons import triangles
from fvfenicsx.formats.cleaning.rows import distinct
from fvfenicsx.formats.cleaning.solids import SOLIDS, tetrahedra
from fvfenicsx.formats.cleaning.tags import LARGEST_TAG, with_tags
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.mesh.arrays import Tables
from fvfenicsx.mesh.checks import point_text
from fvfenicsx.mesh.domain import UNTAGGED, Key


@dataclass(frozen=True)
class Simplices:
    """A whole mesh. `tags` (cell, 1 + sides) holds each cell's tag, then those of its facets."""

    x: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    names: dict[Key, Any]
    notices: list[str]
    arrays: Tables


def clean(
    contents: Contents, tags: Sequence[str] = (), parts: Mapping[str, Contents] | None = None
) -> Simplices:
    """Drop what is unused or repeated, flatten a plane mesh, and make every cell a simplex.

    Args:
        tags: The arrays that hold the tags, if they are not to be guessed.
        parts: Named groups from other files.
    """
    contents = _checked(contents)
    dim = max((block.dim for block in contents.blocks), default=0)
    if dim < 2:
        raise InputError(
            "it holds no triangles or tetrahedra; once Gmsh has physical groups it saves those "
            "alone, so the surface or volume needs one"
        )
    contents = with_tags(contents, dim, list(tags))
    for name, part in (parts or {}).items():
        try:
            contents = with_part(contents, dim, name, _checked(part))
        except InputError as error:
            raise InputError(f'the part "{name}" does not fit: {error}') from error
    names: groups.Names = {name: list(pairs) for name, pairs in contents.names.items()}
    blocks = [block for block in contents.blocks if block.dim == dim]
    sides = [b for b in contents.blocks if b.dim == dim - 1 and b.tags is not None]
    shapes, outlines = welded(by_shape(blocks), by_shape(sides), contents.points, dim)
    shapes, kept = _once(shapes, dim, names)
    cells, facets, centres = _split(shapes, outlines, contents.points, dim)
    facets = facets[(facets.tags != UNTAGGED) & distinct(facets.nodes)]
    (facets,), _ = _once([facets], dim - 1, names, renumber=False)
    table, stray = groups.tag_table(cells, facets)

    points = with_centres(contents.points, centres)
    used = np.zeros(len(points), bool)
    used[cells.nodes] = True
    nodes = cells.nodes if used.all() else (np.cumsum(used) - 1).take(cells.nodes)
    x, axes = _flatten(points if used.all() else points[used], dim)
    notices = [
        *contents.notices,
        *_changes(blocks, shapes, cells, dim),
        *groups.dropped_notices(contents, dim),
        *groups.stray_notices(stray, points[:, [*axes, *{0, 1, 2}.difference(axes)]], names),
        *conformity_notices(x, nodes),
    ]
    at_nodes = {name: with_centres(a, centres)[used] for name, a in contents.point_arrays.items()}
    arrays = Tables.of(x, nodes, cells.rows, _cell_arrays(blocks, kept), at_nodes, axes)
    short = {key: pairs[0] if len(pairs) == 1 else pairs for key, pairs in names.items()}
    return Simplices(x, nodes, table, short, notices, arrays)


def _checked(contents: Contents) -> Contents:
    """The contents without empty blocks, and with three coordinates."""
    points = np.asarray(contents.points, dtype=float)
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError("an element refers to a node that it does not hold")
    if not blocks:
        return Contents(points, [])
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"its points have the shape {points.shape}; each needs 2 or 3 coordinates")
    if not np.isfinite(points).all():
        if any(not np.isfinite(points[block.nodes]).all() for block in blocks):
            raise InputError("a node has a coordinate that is NaN or infinite")
        points = np.where(np.isfinite(points), points, 0)
    for name, values in contents.point_arrays.items():
        if len(values) != len(points):
            raise InputError(f'its array "{name}" has {len(values)} rows for {len(points)} points')
    for block in blocks:
        for name, values in block.arrays.items():
            if len(values) != (count := len(block.nodes)):
                raise InputError(f'its array "{name}" has {len(values)} rows for {count} cells')
    if points.shape[1] < 3:
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return replace(contents, points=points, blocks=blocks)


def _once(
    shapes: list[Elements], dim: int, names: groups.Names, *, renumber: bool = True
) -> tuple[list[Elements], np.ndarray]:
    """Each element once; and with `renumber`, for each row of the file that of the copy kept."""
    highest = max(int(part.tags.max(initial=UNTAGGED)) for part in shapes)
    merged, kept = [], np.zeros(sum(len(part.rows) for part in shapes) * renumber, np.int64)
    for part in shapes:
        single, rows = groups.merge(part, dim, names, highest)
        if single.tags.max(initial=0) > LARGEST_TAG or single.tags.min(initial=0) < UNTAGGED:
            raise InputError("it has a tag that does not fit in 32 bits")
        merged.append(single)
        if renumber:
            kept[part.rows] = rows
    return merged, kept


def _split(
    shapes: list[Elements], outlines: list[Elements], points: np.ndarray, dim: int
) -> tuple[Elements, Elements, list[Centres]]:
    """Cells and facets as simplices, and the new nodes."""
    for nodes in (part.nodes for part in shapes if part.nodes.shape[1] == dim + 1):
        if not (proper := distinct(nodes)).all():
            place = point_text(points[nodes[~proper][0]].mean(axis=0))
            raise InputError(f"it has cells of zero volume: the cell at {place} repeats a node")
    if dim == 3:
        cells, facets, centres = tetrahedra(shapes, outlines, points)
    else:
        cells = joined([triangles(part, points) for part in shapes], 3)
        facets, centres = joined(outlines, 2), []
    if not len(cells.nodes):
        raise InputError("all of its cells have zero volume")
    return cells, facets, centres


def _changes(blocks: list[Block], shapes: list[Elements], cells: Elements, dim: int) -> list[str]:
    """Notices of what was done to the cells."""
    widths, notices = {part.nodes.shape[1] for part in shapes} - {dim + 1}, []
    if widths:
        kinds = [
            SOLIDS[w] if dim == 3 else "polygons" if w > 4 else "quadrilaterals" for w in widths
        ]
        pieces = "triangles" if dim == 2 else "tetrahedra"
        notices.append(f"{' and '.join(sorted(set(kinds)))} were split into {pieces}")
        left = np.count_nonzero(np.bincount(cells.rows))
        if gone := sum(len(part.rows) for part in shapes) - left:
            notices[-1] += f", but for {gone:,} that have collapsed to nothing"
    if any(corners(replace(b, nodes=b.nodes[:1])).size < b.nodes.shape[1] for b in blocks):
        notices.append("second-order and higher cells were reduced to their corners")
    return notices


def _cell_arrays(blocks: list[Block], kept: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays over all rows of the blocks. They are NaN where no copy of a cell has a value."""
    if len(blocks) == 1:
        return blocks[0].arrays
    arrays: dict[str, np.ndarray] = {}
    for block, end in zip(blocks, np.cumsum([len(block.nodes) for block in blocks])):
        for name, values in block.arrays.items():
            rows = values.reshape(len(values), -1)
            if name not in arrays:
                arrays[name] = np.full((len(kept), rows.shape[1]), np.nan)
            if arrays[name].shape[1] != rows.shape[1]:
                raise InputError(f'its arrays named "{name}" differ in their number of components')
            arrays[name][kept[end - len(rows) : end]] = rows
    return arrays


def _flatten(x: np.ndarray, dim: int) -> tuple[np.ndarray, list[int]]:
    """The coordinates that vary, and their axes."""
    if dim == 3:
        return np.ascontiguousarray(x), [0, 1, 2]
    ranges = np.array([np.ptp(column) for column in x.T])
    flat = 2 - int(np.argmin(ranges[::-1]))
    if ranges[flat] > 1e-7 * ranges.max() + 1e-14 * max(x.max(), -x.min()):
        raise InputError(
            "its triangles form a curved or tilted surface in 3D; a 2D mesh must lie in a plane "
            "of constant x, y or z, and a 3D mesh needs tetrahedra"
        )
    axes = [k for k in range(3) if k != flat]
    return x.take(axes, axis=1), axes
