"""MED files, as Salome and Gmsh write them.

h5py reads them. meshio fails on a family without groups, and on a file with several meshes.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents
from fvfenicsx.formats.readers import libraries
from fvfenicsx.formats.readers.elements import block, rows_by_value, subset, with_sets
from fvfenicsx.formats.readers.isolation import isolated
from fvfenicsx.formats.readers.numbers import COMPRESSION, decoded, miscount

_TYPE_LISTS = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {name: shape for shape, names in _TYPE_LISTS.items() for name in names.split()}
_NAME_LENGTH = 80
_Tree = dict[str, Any]


def read_med(data: bytes, path: Path) -> Contents:
    """The first mesh, with its groups, and its fields at their last time."""
    if b"\x89HDF" not in data:
        raise InputError("it is no HDF5 file, so it is no MED file")
    file = isolated(libraries.hdf5_tree, str(path), COMPRESSION)
    meshes = _members(file.get("ENS_MAA", {}))
    if not meshes:
        raise InputError("it holds no MED mesh")
    name, *others = meshes
    notices = [f'of its meshes "{name}" was read, and not {", ".join(others)}'] if others else []
    mesh = meshes[name]
    step: _Tree = mesh if "NOE" in mesh else next(iter(_members(mesh).values()), {})
    if "COO" not in step.get("NOE", {}) or "MAI" not in step:
        raise InputError(f'its mesh "{name}" is structured, or has no cells')
    families = mesh.get("FAS") or file.get("FAS", {}).get(name, {})
    fields = {
        title: list(_members(field).values())[-1]
        for title, field in _members(file.get("CHA", {})).items()
        if _members(field) and decoded(bytes(field.get("@MAI", name.encode()))) == name
    }
    points = _table(step["NOE"]["COO"], int(mesh["@ESP"]), "nodes")
    blocks, element_sets, node_sets = [], defaultdict(list), defaultdict(list)
    groups = _groups(families.get("ELEME", {}))
    for kind, cells in _members(step["MAI"]).items():
        if kind not in _SHAPES or "NOD" not in cells:
            raise InputError(f"it holds cells of the MED type {kind}; triangulate it")
        width = int(kind.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
        nodes = _table(cells["NOD"], width, "elements").astype(np.int64) - 1
        blocks.append(block(_SHAPES[kind], nodes, None, _arrays(fields, f"MAI.{kind}", len(nodes))))
        for family, rows in _families(cells).items():
            for group in groups.get(family, []):
                element_sets[group].append(subset(blocks[-1], rows))
    groups = _groups(families.get("NOEUD", {}))
    for family, rows in _families(step["NOE"]).items():
        for group in groups.get(family, []):
            node_sets[group].append(rows)
    return with_sets(
        Contents(points, blocks, {}, _arrays(fields, "NOE", len(points)), notices),
        dict(sorted(element_sets.items())),
        {group: np.concatenate(rows) for group, rows in node_sets.items()},
    )


def _members(tree: _Tree) -> _Tree:
    return {name: member for name, member in tree.items() if not name.startswith("@")}


def _table(dataset: _Tree, width: int, what: str) -> np.ndarray:
    count, values = int(dataset["@NBR"]), dataset["values"]
    if count * width != values.size:
        raise miscount("it", count, what, values.size // max(width, 1))
    return values.reshape(width, count).T


def _families(entities: _Tree) -> dict[int, np.ndarray]:
    return rows_by_value(entities["FAM"]["values"]) if "FAM" in entities else {}


def _groups(families: _Tree) -> dict[int, list[str]]:
    """The names of the groups that each family belongs to."""
    return {
        int(family["@NUM"]): [
            decoded(name.tobytes().split(b"\0")[0]).strip()
            for name in family["GRO"]["NOM"]["values"].view(np.uint8).reshape(-1, _NAME_LENGTH)
        ]
        for family in _members(families).values()
        if "GRO" in family
    }


def _arrays(fields: _Tree, support: str, count: int) -> dict[str, np.ndarray]:
    """The fields with one value, or one vector, on each of these entities."""
    arrays = {}
    for title, step in fields.items():
        found = step.get(support, {}).get("MED_NO_PROFILE_INTERNAL")
        if found and count and found.get("@NGA", 1) == 1:
            values = found["CO"]["values"].reshape(-1, count).T
            arrays[title] = values[:, 0] if values.shape[1] == 1 else values
    return arrays
