"""Exodus II files, which VTK reads. meshio would drop their side sets and the blocks' numbers."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents
from fvfenicsx.formats.readers import libraries
from fvfenicsx.formats.readers.elements import with_sets
from fvfenicsx.formats.readers.isolation import isolated
from fvfenicsx.formats.readers.netcdf import check_length
from fvfenicsx.formats.readers.vtk import grid_blocks


def read_exodus(data: bytes, path: Path) -> Contents:
    """Blocks and side sets keep their numbers and names. Node sets become parts of the boundary."""
    check_length(data)
    objects = isolated(libraries.exodus_sets, str(path))
    if not objects:
        raise InputError("it holds no elements")
    blocks, node_sets, numbers = [], {}, {}
    names: dict[str, list[tuple[int, int]]] = {}
    for kind, number, name, grid in objects:
        unnamed = name.startswith("Unnamed ")
        if kind == "nodes":
            name = f"node set {number}" if unnamed else name
            node_sets[name], numbers[name] = grid["nodes"], number
            continue
        for found in grid_blocks(grid if kind == "block" else grid | {"cell_arrays": {}}):
            blocks.append(replace(found, tags=np.full(len(found.nodes), number)))
            if not unnamed and (found.dim, number) not in names.setdefault(name, []):
                names[name].append((found.dim, number))
    # A node set keeps its number unless a side set has it, and yields to one with its name.
    taken = {number for kind, number, *_ in objects if kind == "sides"}
    free = max([*taken, *numbers.values()], default=0) + 1
    numbers = {name: free + k if n in taken else n for k, (name, n) in enumerate(numbers.items())}
    repeated = {name for kind, _, name, _ in objects if kind == "sides"}
    node_sets = {name: nodes for name, nodes in node_sets.items() if name not in repeated}
    shared = objects[0][3]
    mesh = Contents(shared["points"].astype(float), blocks, point_arrays=shared["point_arrays"])
    mesh = with_sets(mesh, {}, node_sets, numbers)
    for name, pairs in mesh.names.items():
        names.setdefault(name, []).extend(pairs)
    return replace(mesh, names=names)
