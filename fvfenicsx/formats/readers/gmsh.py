"""Gmsh files, versions 1 to 4.1.

meshio is not used: it keeps one group for each entity, allocates by the largest node number, and
fails on parametric nodes, partitions and the incomplete elements of high order.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents
from fvfenicsx.formats.readers import gmsh_sections as sections
from fvfenicsx.formats.readers.elements import SHAPES, block
from fvfenicsx.formats.readers.gmsh_sections import Elements, Entities, Format
from fvfenicsx.formats.readers.numbers import Labels, node_labels
from fvfenicsx.formats.text import read_unmarked

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_Data = dict[str, list[tuple[np.ndarray, np.ndarray]]]


@dataclass
class _Model:
    """What one file holds, or the files of all partitions."""

    nodes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    entities: Entities = field(default_factory=Entities)
    names: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    node_data: _Data = field(default_factory=dict)
    element_data: _Data = field(default_factory=dict)

    def owned(self) -> list[Elements]:
        """The elements that are no ghosts."""
        dim = max((SHAPES[part.shape][0] for part in self.elements), default=0)
        ghosts = {(dim, tag) for tag in self.entities.ghosts}
        return [part for part in self.elements if part.entity not in ghosts]


def read_gmsh(data: bytes, path: Path) -> Contents:
    """The mesh, with its physical groups and its views."""
    model = _Model()
    _add_file(model, data)
    notices = _add_other_partitions(model, path)
    labels, points = (np.concatenate(column) for column in zip(*model.nodes))
    nodes = node_labels(labels, points)
    element_data, blocks = _lookups(model.element_data), []
    for part in model.owned():
        rows, arrays = nodes.nodes(part.nodes), _values(element_data, part.labels)
        groups = model.entities.groups.get(part.entity, []) if part.entity else []
        columns: list[np.ndarray | None] = [np.full(len(rows), group) for group in groups]
        blocks += [block(part.shape, rows, tags, arrays) for tags in columns or [part.tags]]
    names, tagged = model.names, [b.tags for b in blocks if b.tags is not None]
    named = {tag for pairs in names.values() for _, tag in pairs}
    if names and tagged and 0 not in named and not any(tags.any() for tags in tagged):
        notices.append(
            f"the groups {', '.join(f'{name!r}' for name in names)} have no elements: Gmsh's "
            "SaveAll dropped them, as it does in version 2; set Mesh.SaveAll = 0, or save as 4.1"
        )
        names = {}
    return Contents(points, blocks, names, _values(_lookups(model.node_data), labels), notices)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while opening := _OPENING.search(data, position):
        name = opening[1].decode()
        closing = f"$END{name}" if name in ("NOD", "ELM") else f"$End{name}"
        end = data.find(closing.encode(), opening.end())
        if end < 0:
            raise InputError(f"it is truncated: ${name} has no {closing}")
        yield name, data[opening.end() : end]
        position = end + len(closing)


def _format(body: bytes) -> Format:
    header = re.match(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+(\d{1,2})[ \t\r]*\n(.{4})?", body, re.S)
    if not header:
        raise InputError("its $MeshFormat is not a version, 0 or 1, and a size")
    version = float(header[1])
    if not 2 <= version <= 4.1:
        raise InputError(f"it has Gmsh version {version:g}; save it as version 4.1")
    orders = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
    if header[2] == b"1" and header[4] not in orders:
        raise InputError("it is marked as binary, but is not; was it copied or saved as text?")
    order = orders[header[4]] if header[2] == b"1" else ""
    return Format(version, order, "u4" if header[3] == b"4" else "u8")


def _add_file(model: _Model, data: bytes) -> None:
    if b"$MeshFormat" not in data and b"$NOD" not in data:
        raise InputError("it has no $MeshFormat section, so it is no Gmsh file")
    form, seen = Format(1), set()
    for name, body in _sections(data):
        if name == "MeshFormat":
            form = _format(body)
        elif name == "PhysicalNames":
            model.names |= sections.read_names(body)
        elif name in ("Entities", "PartitionedEntities") and form.version >= 3:
            sections.read_entities(body, name, form, model.entities)
        elif name in ("Nodes", "ParametricNodes", "NOD"):
            model.nodes += sections.read_nodes(body, name, form)
            seen.add("Nodes")
        elif name in ("Elements", "ELM"):
            model.elements += sections.read_elements(body, name, form)
            seen.add("Elements")
        elif name in ("NodeData", "ElementData"):
            title, labels, values = sections.read_data(body, name, form)
            views = model.node_data if name == "NodeData" else model.element_data
            views.setdefault(title, []).append((labels, values))
    for name in ("Nodes", "Elements"):
        if name not in seen:
            raise InputError(f"it has no ${name} section; is it truncated?")
    if not model.nodes:
        raise InputError("it holds no nodes; mesh the model before saving it")


def _add_other_partitions(model: _Model, path: Path) -> list[str]:
    """Gmsh can write partition k to name_k.msh. Read the others, or say that they are missing."""
    held: set[int] = set()
    dim = max((SHAPES[part.shape][0] for part in model.elements), default=0)
    for part in model.owned():
        held.update(part.partitions)
        if part.entity and part.entity[0] == dim:
            held.update(model.entities.partitions.get(part.entity, []))
    total = model.entities.partition_count
    if len(held) != 1 or total == 1:
        return []
    stem, _, number = path.stem.rpartition("_")
    files = []
    if number == str(*held):
        files = list(takewhile(Path.is_file, (path.with_stem(f"{stem}_{k}") for k in count(1))))
    if len(files) < max(total, 2):
        return [f"it holds one of {total} partitions; the others' files are missing"] * (total > 1)
    files = files[: total or None]
    for other in files:
        if other != path:
            _add_file(model, read_unmarked(other))
    return [f"it holds one partition, so all of {files[0].name} to {files[-1].name} were read"]


def _lookups(data: _Data) -> dict[str, tuple[Labels, np.ndarray]]:
    """Each view's labels and values, the latest first, and then a row of NaN."""
    views = {}
    for name, steps in data.items():
        shape = steps[-1][1].shape[1:]
        labels, values = zip(*(step for step in steps[::-1] if step[1].shape[1:] == shape))
        missing = np.full((1, *shape), np.nan)
        views[name] = Labels(np.concatenate(labels)), np.concatenate([*values, missing])
    return views


def _values(
    views: dict[str, tuple[Labels, np.ndarray]], labels: np.ndarray
) -> dict[str, np.ndarray]:
    found = {name: (rows.find(labels), values) for name, (rows, values) in views.items()}
    return {name: values[rows] for name, (rows, values) in found.items() if (rows >= 0).any()}
