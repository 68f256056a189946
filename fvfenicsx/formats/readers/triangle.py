"""The files of Triangle and TetGen: .node and .ele, with .edge, .poly or .face for the boundary.

meshio is not used: it reads neither triangles nor the markers of the boundary.
"""

import re
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.readers.elements import SHAPES, block, outer_sides
from fvfenicsx.formats.readers.numbers import Labels, Numbers, node_labels, whole
from fvfenicsx.formats.text import read_unmarked

_SHAPES = {(2, 3): "triangle", (2, 6): "triangle", (3, 4): "tetra", (3, 10): "tetra"}


def read_triangle(data: bytes, path: Path) -> Contents:
    """The mesh, given any of its files. The last attribute of the cells is their tag, if whole."""
    numbers, (count, dim, attributes, marked) = _opened(path, ".node", 4)
    if dim not in (2, 3):
        raise InputError(f"{numbers.where} gives the dimension {dim}, not 2 or 3")
    table = numbers.rows("f8", count, 1 + dim + attributes + bool(marked), "nodes")
    numbers.finish()
    points = table[:, 1 : 1 + dim]
    labels = node_labels(whole(table[:, 0], numbers.where), points)
    point_arrays = _attributes(table[:, 1 + dim : 1 + dim + attributes])
    markers = whole(table[:, -1], numbers.where) if marked else np.zeros(count, int)

    numbers, (count, width, attributes) = _opened(path, ".ele", 3)
    if (dim, width) not in _SHAPES:
        raise InputError(f"{numbers.where} gives {width} nodes to a cell in {dim}D")
    table = numbers.rows("f8", count, 1 + width + attributes, "cells")
    numbers.finish()
    nodes = labels.nodes(whole(table[:, 1 : 1 + width], numbers.where))
    try:
        tags = whole(table[:, -1], numbers.where) if attributes else None
    except InputError:
        tags = None
    cells = block(_SHAPES[dim, width], nodes, tags, _attributes(table[:, 1 + width :]))

    facets, notices = _marked_facets(path, cells, labels), []
    if not facets and markers.any():
        (outer,) = outer_sides([cells])
        found = markers[outer.nodes]
        alike = (found == found[:, :1]).all(axis=1)
        facets = [_marked(outer.kind, outer.nodes[alike], found[alike, 0])]
        if not alike.all():
            notices.append(
                f"only its nodes are marked, so {(~alike).sum()} sides between unlike markers have "
                f"no tag; keep the {'.poly or .edge' if dim == 2 else '.face'} file beside it"
            )
    return Contents(points, [cells, *facets], point_arrays=point_arrays, notices=notices)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _opened(path: Path, suffix: str, size: int) -> tuple[Numbers, list[int]]:
    """The numbers after a file's first line, and that line, filled with zeros to `size`."""
    path = _beside(path, suffix)
    if not path.is_file():
        raise InputError(f"its file {path} does not exist")
    text = re.sub(rb"#[^\n]*", b"", read_unmarked(path)).lstrip()
    head, _, rest = text.partition(b"\n")
    first = Numbers(head, path.name)
    header = first.integers("i4", min(size, first.room("i4")))
    if not header or min(header) < 0 or max(header[1:], default=0) > len(text):
        raise InputError(f"the first line of {path.name} does not hold its counts")
    return Numbers(rest, path.name), header + [0] * (size - len(header))


def _attributes(table: np.ndarray) -> dict[str, np.ndarray]:
    return {f"attribute {k}": column for k, column in enumerate(table.T, 1)}


def _marked(shape: str, nodes: np.ndarray, markers: np.ndarray) -> Block:
    return block(shape, nodes[markers != 0], markers[markers != 0])


def _marked_facets(path: Path, cells: Block, labels: Labels) -> list[Block]:
    shape, suffixes = ("line", [".edge", ".poly"]) if cells.dim == 2 else ("triangle", [".face"])
    corners = SHAPES[shape][1]
    for suffix in (suffix for suffix in suffixes if _beside(path, suffix).is_file()):
        numbers, (count, marked) = _opened(path, suffix, 2)
        if suffix == ".poly":
            if count:  # it lists nodes of its own, so it is the mesher's input
                continue
            count, marked = numbers.integers("i4", 2)
        if not (count and marked):
            continue
        column = 1 + (6 if cells.kind == "tetra10" else corners)
        # TetGen may add the neighbouring cells to each face.
        width = max(column + 1, numbers.room("i4") // count if suffix == ".face" else 0)
        table = numbers.rows("i4", count, width, "sides")
        if suffix != ".poly":
            numbers.finish()
        return [_marked(shape, labels.nodes(table[:, 1 : 1 + corners]), table[:, column])]
    return []
