"""VTU, PVTU, PVD and legacy VTK files. VTK reads them, once their counts are found credible."""

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.readers import libraries
from fvfenicsx.formats.readers.elements import SHAPES, block, rows_by_value
from fvfenicsx.formats.readers.isolation import isolated
from fvfenicsx.formats.readers.numbers import COMPRESSION, miscount
from fvfenicsx.formats.readers.pieces import concatenated, joined
from fvfenicsx.formats.text import read_unmarked

_EMPTY, _POLYHEDRON, _TYPE_COUNT = 0, 42, 256
_TYPE_LISTS = {
    "vertex": [1, 2],
    "line": [3, 4, 21, 35, 68, 75],
    "triangle": [5, 6, 22, 34, 69, 76],
    "polygon": [7],
    "quad": [8, 9, 23, 28, 30, 70, 77],
    "tetra": [10, 24, 71, 78],
    "hexahedron": [11, 12, 25, 29, 33, 72, 79],
    "wedge": [13, 26, 31, 32, 73, 80],
    "pyramid": [14, 27, 37, 74, 81],
}
_SHAPES = {number: shape for shape, numbers in _TYPE_LISTS.items() for number in numbers}
_CHAINS = (2, 4, 6)  # several vertices, lines or triangles in one cell
_GRID_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_GHOST, _HIDDEN = 1, 32  # bits of vtkGhostType
_GLOBAL_LABELS = ("vtkOriginalPointIds", "GlobalNodeIds", "GlobalPointIds")
_MOST_IMPLICIT_POINTS = 10**7  # of a structured grid, whose file need not list them


def read_vtu(data: bytes, path: Path) -> Contents:
    """A VTU file, all those of a PVTU file, or the last data set of a PVD file."""
    notices: list[str] = []
    sizes, files = [], _files(data, path, notices, set())
    with tempfile.TemporaryDirectory() as folder:
        copies = [str(Path(folder) / f"{k}.vtu") for k in range(len(files))]
        for (name, text), copy in zip(files, copies):
            sizes.append(_piece_sizes(text, "it" if name == path else f"its piece {name.name}"))
            # Coordinates in text keep all their digits, whatever precision they declare.
            single = rb'(<Points>\s*<DataArray(?=[^<>]*"ascii")[^<>]*)Float32'
            Path(copy).write_bytes(re.sub(single, rb"\1Float64", text))
        grids = isolated(libraries.vtu_grids, copies)
    kept = [size for grid, listed in zip(grids, sizes) if grid for size in listed]
    return _contents([grid for grid in grids if grid], kept, notices)


def read_legacy_vtk(data: bytes, path: Path) -> Contents:
    """A .vtk file, as text or binary."""
    data = data.lstrip()
    if not data.lower().startswith(b"# vtk datafile"):
        if b"<VTKFile" in data:
            return read_vtu(data, path)
        raise InputError('it does not start with "# vtk DataFile", so it is no VTK file')
    counted = rb"\n(POINTS|CELLS|POLYGONS|LINES|CELL_TYPES|CELL_DATA|POINT_DATA|DIMENSIONS)"
    for word, listed in re.findall(counted + rb"((?: +\d{1,30})+)", data):
        counts, implicit = list(map(int, listed.split())), word == b"DIMENSIONS"
        claimed = math.prod(counts) if implicit else max(counts)
        if claimed > max(len(data), _MOST_IMPLICIT_POINTS * implicit):
            raise miscount(f"its line {word.decode()}", claimed, "items", f"{len(data)} bytes")
    if re.match(rb"[^\n]*\n[^\n]*\n\s*ASCII", data, re.I):
        data = re.sub(rb"(\n(?:POINTS|[XYZ]_COORDINATES) +\d+ +)float", rb"\1double", data)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "plain.vtk"
        copy.write_bytes(data + b"\n")
        grid = isolated(libraries.legacy_grid, str(copy))
    return _contents([grid] if grid else [], [], [])


def _files(
    data: bytes, path: Path, notices: list[str], seen: set[Path]
) -> list[tuple[Path, bytes]]:
    """The VTU files that a file is or lists, with their bytes."""
    where = f"its piece {path.name}" if seen else "it"
    if path.resolve() in seen:
        raise InputError(f"it lists {path.name} twice")
    seen.add(path.resolve())
    kind = re.search(rb"<VTKFile\s[^<>]*?\btype\s*=\s*[\"'](\w+)", data)
    if not kind:
        raise InputError(f"{where} has no VTKFile element, so it is no VTK file")
    if data.rfind(b"</VTKFile") < 0:
        raise InputError(f"{where} is truncated: it does not end with </VTKFile>")
    if kind[1] == b"UnstructuredGrid":
        return [(path, data.lstrip())]
    if kind[1] == b"PUnstructuredGrid":
        names = [piece.get("Source", "") for piece in parsed_xml(data).iter("Piece")]
    elif kind[1] == b"Collection":
        listed = list(parsed_xml(data).iter("DataSet"))
        last = [s for s in listed if s.get("timestep") == listed[-1].get("timestep")]
        names = [data_set.get("file", "") for data_set in last]
        if len(last) < len(listed):
            notices.append(f"it lists {len(listed)} data sets; those of the last time were read")
    else:
        raise InputError(f"{where} holds a {kind[1].decode()}; save it as an UnstructuredGrid")
    files = []
    for source in (path.parent / name.replace("\\", "/") for name in names):
        if not source.is_file():
            raise InputError(f"its piece {source} does not exist")
        files += _files(read_unmarked(source), source, notices, seen)
    return files


def parsed_xml(data: bytes) -> ElementTree.Element:
    """The root of an XML text. Its declaration goes, as UTF-16 has been decoded by now."""
    try:
        return ElementTree.fromstring(re.sub(rb"(?i)^<\?xml[^>]*utf-16[^>]*>", b"", data.lstrip()))
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is truncated or malformed: {error}") from error


def _piece_sizes(data: bytes, where: str) -> list[int]:
    """Each piece's number of points. No count may exceed what the file can hold."""
    end = data.find(b"<AppendedData")
    markup = data[:end] if end >= 0 else data
    room = len(data) * (COMPRESSION if b"compressor" in markup else 1)
    sizes = []
    for what, digits in re.findall(rb"NumberOf(\w+)\s*=\s*[\"']\s*(-?\d{1,30})", markup):
        if not 0 <= int(digits) <= room:
            raise miscount(where, int(digits), what.decode().lower(), f"{len(data)} bytes")
        sizes += [int(digits)] * (what == b"Points")
    return sizes


def _contents(grids: list[dict[str, Any]], sizes: list[int], notices: list[str]) -> Contents:
    if not grids:
        raise InputError("it holds no cells")
    pieces, ghosts = [], 0
    for grid in grids:
        flags = grid["cell_arrays"].get("vtkGhostType", np.zeros(len(grid["types"]))).astype(int)
        ghosts += int(np.count_nonzero(flags & _GHOST))
        blocks = grid_blocks(grid, flags & (_GHOST | _HIDDEN) == 0)
        pieces.append(Contents(grid["points"].astype(float), blocks, {}, grid["point_arrays"]))
    if ghosts and len(sizes) < 2:
        notices.append(
            f"it is one piece of a larger mesh, and its {ghosts} ghost cells were left out; read "
            "the .pvtu file for the whole"
        )
    mesh = concatenated(pieces)
    labels = next((mesh.point_arrays[n] for n in _GLOBAL_LABELS if n in mesh.point_arrays), None)
    names = {  # meshio keeps Gmsh's names as fields of (tag, dimension)
        name: [(int(pair.flat[1]), int(pair.flat[0]))]
        for name, pair in grids[0]["fields"].items()
        if pair.size == 2 and pair.dtype.kind in "iu" and 0 <= pair.flat[1] <= 3
    }
    mesh = replace(mesh, names=names, point_arrays=_own(mesh.point_arrays), notices=notices)
    return joined(mesh, sizes, labels)


def _own(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without VTK's bookkeeping."""
    return {name: values for name, values in arrays.items() if not name.startswith("vtk")}


def grid_blocks(grid: dict[str, Any], kept: np.ndarray | bool = True) -> list[Block]:
    """The cells of a VTK grid, by their type and number of nodes."""
    types, offsets = grid["types"].astype(np.int64), grid["offsets"].astype(np.int64)
    widths, arrays = np.diff(offsets), _own(grid["cell_arrays"])
    if len(widths) != len(types) or widths.min() < 0 or offsets[-1] > len(grid["nodes"]):
        raise InputError("the offsets of its cells do not fit their types and nodes")
    for name, values in arrays.items():
        if len(values) != len(types):
            raise miscount("it", len(types), "cells", f'{len(values)} values of "{name}"')
    blocks, types = [], np.where(kept, types, _EMPTY)
    for rows in rows_by_value(types + _TYPE_COUNT * widths).values():
        number, width = int(types[rows[0]]), int(widths[rows[0]])
        if number == _EMPTY:
            continue
        if number not in _SHAPES:
            kind = "general polyhedra" if number == _POLYHEDRON else f"cells of VTK type {number}"
            raise InputError(f"it holds {kind}; save it with tetrahedra or triangles")
        corners = SHAPES[_SHAPES[number]][1]
        if width < corners:
            raise InputError(f"a cell of the shape {_SHAPES[number]} has only {width} nodes")
        nodes = grid["nodes"][offsets[rows, None] + _GRID_ORDER.get(number, np.arange(width))]
        if number in _CHAINS:
            nodes = np.lib.stride_tricks.sliding_window_view(nodes, corners, axis=1)
            nodes, rows = nodes.reshape(-1, corners), np.repeat(rows, nodes.shape[1])
        own = {name: array[rows] for name, array in arrays.items()}
        blocks.append(block(_SHAPES[number], nodes.astype(np.int64, copy=False), None, own))
    return blocks
