"""XDMF files, from DOLFINx, meshio and OpenGeoSys. h5py reads their data.

meshio reads neither several grids nor the slices that OpenGeoSys writes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.readers.elements import SHAPES, block
from fvfenicsx.formats.readers.numbers import miscount, runs, whole
from fvfenicsx.formats.readers.pieces import concatenated, joined
from fvfenicsx.formats.readers.vtk import parsed_xml
from fvfenicsx.formats.readers.xdmf_items import Document, load

_SHAPES = {
    "polyv": "vertex",
    "polyl": "line",
    "polyg": "polygon",
    "edge": "line",
    "tri": "triangle",
    "quad": "quad",
    "tet": "tetra",
    "pyr": "pyramid",
    "wedge": "wedge",
    "hex": "hexahedron",
}
# The codes of a Mixed topology. The first three are followed by their number of nodes.
_LAST_COUNTED = 3
_CODES = dict(enumerate(["polyvertex", "polyline", "polygon", "tri3", "quad4", "tet4"], 1))
_CODES |= {7: "pyr5", 8: "wedge6", 9: "hex8", 34: "edge3", 35: "quad9", 36: "tri6", 37: "quad8"}
_CODES |= {38: "tet10", 39: "pyr13", 40: "wedge15", 41: "wedge18", 48: "hex20", 50: "hex27"}


@dataclass
class _Grid:
    """The DataItems of a grid. Arrays are keyed by their name and center."""

    name: str
    geometry: Element
    coordinates: list[Element]
    topology: Element
    cells: Element
    collection: Element | None
    arrays: dict[tuple[str, str], Element] = field(default_factory=dict)

    def source(self) -> tuple[str, ...]:
        """Equal for grids that name the same data for their mesh."""
        return tuple("".join(item.itertext()).strip() for item in [*self.coordinates, self.cells])


def read_xdmf(data: bytes, path: Path) -> Contents:
    """The first mesh, with the tags and arrays that any grid gives on its points."""
    root = parsed_xml(data)
    document, notices = Document(root), list[str]()
    by_source: dict[tuple[str, ...], _Grid] = {}
    for domain in root.findall("Domain"):
        for grid in _grids(document, domain, None, notices):
            by_source.setdefault(grid.source(), grid).arrays.update(grid.arrays)
    grids = list(by_source.values())
    if not grids:
        raise InputError("it has no grid with a Geometry and a Topology")
    items = [item for g in grids for item in (*g.coordinates, g.cells, *g.arrays.values())]
    values = load(items, path.resolve().parent)
    (first, *rest), others = [_contents(grid, values) for grid in grids], []
    pieces = [first]
    for grid, mesh in zip(grids[1:], rest):
        if np.array_equal(mesh.points, first.points, equal_nan=True):
            first.blocks.extend(mesh.blocks)
            first.point_arrays.update(mesh.point_arrays)
        elif grid.collection is not None and grid.collection is grids[0].collection:
            pieces.append(mesh)
        else:
            others.append(f'"{grid.name}"')
    if others:
        notices.append(
            f'it holds several meshes: "{grids[0].name}" was read, and not {", ".join(others)}'
        )
    mesh = replace(concatenated(pieces), notices=list(dict.fromkeys(notices)))
    return joined(mesh, [len(piece.points) for piece in pieces])


def _grids(
    document: Document, parent: Element, collection: Element | None, notices: list[str]
) -> Iterator[_Grid]:
    """The grids under an element. A series gives the steps that are on its last mesh."""
    for element in parent.findall("Grid"):
        if element.get("CollectionType", "").lower() == "temporal":
            steps = [_step(document, step, notices) for step in element.findall("Grid")]
            last = {grid.source() for grid in steps[-1]} if steps else set()
            yield from (grid for step in steps for grid in step if grid.source() in last)
            if len(steps) > 1:
                notices.append(f"it holds {len(steps)} times; each array was read at its last")
        elif element.find("Grid") is not None:
            yield from _grids(document, element, element, notices)
        else:
            geometry, topology = (document.children(element, t) for t in ("Geometry", "Topology"))
            if not geometry or not topology:
                continue
            cells = document.children(topology[0], "DataItem")
            if not cells:
                raise InputError("its grid is structured; save it as an unstructured one")
            name = element.get("Name", "unnamed")
            coordinates = document.children(geometry[0], "DataItem")
            grid = _Grid(name, geometry[0], coordinates, topology[0], cells[0], collection)
            for array in document.children(element, "Attribute"):
                center, items = array.get("Center", "Node"), document.children(array, "DataItem")
                if center in ("Node", "Cell") and len(items) == 1:
                    grid.arrays[array.get("Name", name), center] = items[0]
            yield grid


def _step(document: Document, step: Element, notices: list[str]) -> list[_Grid]:
    holder = Element("step")
    holder.append(step)
    return list(_grids(document, holder, None, notices))


def _contents(grid: _Grid, values: dict[Element, np.ndarray]) -> Contents:
    layout = grid.geometry.get("GeometryType", grid.geometry.get("Type", "XYZ")).upper()
    columns = [values[item] for item in grid.coordinates]
    if layout in ("XY", "XYZ") and len(columns) == 1:
        # Some writers declare XYZ for two columns.
        width = 2 if columns[0].shape[1:] == (2,) else len(layout)
        points = columns[0].reshape(-1, width).astype(float, copy=False)
    elif layout in ("X_Y", "X_Y_Z") and len(columns) == len(layout.split("_")):
        points = np.column_stack([column.ravel() for column in columns]).astype(float)
    else:
        raise InputError(f"its Geometry of type {layout} does not list the points")
    parts = _topology(grid.topology, whole(values[grid.cells], "its Topology"))
    counts = {"Node": len(points), "Cell": sum(len(cells.nodes) for cells, _ in parts)}
    arrays: dict[str, dict[str, np.ndarray]] = {"Node": {}, "Cell": {}}
    for (name, center), item in grid.arrays.items():
        array, count = values[item], counts[center]
        if count and array.size % count:
            raise miscount("it", count, f"{center.lower()}s", f'{array.size} values of "{name}"')
        if count and array.size:
            arrays[center][name] = array.reshape((count, -1) if array.size > count else count)
    blocks = [
        replace(cells, arrays={name: array[rows] for name, array in arrays["Cell"].items()})
        for cells, rows in parts
    ]
    return Contents(points, blocks, point_arrays=arrays["Node"])


def _shape(kind: str) -> str:
    for start, shape in _SHAPES.items():
        if kind.startswith(start):
            return shape
    raise InputError(f"it holds cells of the type {kind}; triangulate it")


def _block(kind: str, nodes: np.ndarray) -> Block:
    shape = _shape(kind)
    if nodes.shape[1] < SHAPES[shape][1]:
        raise InputError(f"a cell of the shape {shape} has only {nodes.shape[1]} nodes")
    return block(shape, nodes)


def _topology(topology: Element, nodes: np.ndarray) -> list[tuple[Block, np.ndarray | slice]]:
    """Blocks, and which of the grid's cells each holds."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    base = int(topology.get("BaseOffset", 0))
    if kind != "mixed":
        declared = re.search(r"\d*$", topology.get("NodesPerElement", kind))
        width = int(declared[0]) if declared and declared[0] else 0
        width = width or (nodes.shape[-1] if nodes.ndim > 1 else SHAPES[_shape(kind)][1])
        return [(_block(kind, nodes.reshape(-1, width) - base), slice(None))]

    def layout(record: np.ndarray) -> tuple[int, list[int]]:
        if record[0] not in _CODES:
            raise InputError(f"it holds cells of the XDMF type {record[0]}; triangulate it")
        if record[0] <= _LAST_COUNTED:
            return (2 + int(record[1]) if record[1] > 0 else 0), [0, 1]
        return 1 + int(re.sub(r"\D", "", _CODES[record[0]])), [0]

    found, start = defaultdict(list), 0
    for table in runs(nodes.ravel(), layout, "its Topology"):
        code = int(table[0, 0])
        cells = table[:, 2 if code <= _LAST_COUNTED else 1 :] - base
        found[_CODES[code], cells.shape[1]].append((cells, start + np.arange(len(cells))))
        start += len(cells)
    merged = {kind: [np.concatenate(part) for part in zip(*found[kind])] for kind in found}
    return [(_block(kind, cells), rows) for (kind, _), (cells, rows) in merged.items()]
