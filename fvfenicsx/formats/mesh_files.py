"""Mesh files by their suffix: Gmsh, XDMF, VTU and Medit."""

import contextlib
import copy
import io
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents
from fvfenicsx.formats.gmsh import read_gmsh
from fvfenicsx.formats.text import read_unmarked

_SUFFIXES = (".msh", ".msh2", ".msh4", ".xdmf", ".xmf", ".vtu", ".mesh", ".meshb")
_READ_XDMF = """if True:
    import pickle, sys, meshio
    sys.stdout.buffer.write(pickle.dumps([meshio.xdmf.read(path) for path in sys.argv[1:]]))
"""
_TAG_NAMES = re.compile("physical|medit.ref|material|tag|marker|region|domain|entityids", re.I)


def read_contents(path: Path) -> Contents:
    """Read a file; every fault in it becomes an `InputError`."""
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f'its suffix "{path.suffix}" is none of {", ".join(_SUFFIXES)}')
    data = read_unmarked(path)
    if not data.strip():
        raise InputError("it is empty")
    try:
        # meshio prints its own remarks about parts of a file that do not matter here.
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            plain = Path(folder) / f"plain{suffix}"
            if suffix.startswith(".msh"):
                return read_gmsh(data)
            if suffix in (".xdmf", ".xmf"):
                return _read_xdmf(data, path.resolve().parent, plain)
            plain.write_bytes(data)
            return _contents((meshio.vtu if suffix == ".vtu" else meshio.medit).read(plain))
    except InputError:
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(
            f"it is truncated or damaged, or holds less than its header claims ({detail})"
        ) from error


def _contents(mesh: meshio.Mesh) -> Contents:
    """Tags come from the cell array that is named like tags, or else from the only integer one."""
    whole = [
        name
        for name, parts in mesh.cell_data.items()
        if all(part.size == len(part) and np.array_equal(part, np.rint(part)) for part in parts)
    ]
    named = [name for name in whole if _TAG_NAMES.search(name)]
    chosen = named or (whole if len(whole) == 1 else [])
    tags = mesh.cell_data[chosen[0]] if chosen else [None] * len(mesh.cells)
    blocks = [
        Block(cells.type, cells.dim, cells.data, None if t is None else t.ravel().astype(np.int64))
        for cells, t in zip(mesh.cells, tags)
    ]
    groups = {name: np.ravel(entry) for name, entry in mesh.field_data.items()}
    names = {name: [(int(g[1]), int(g[0]))] for name, g in groups.items() if len(g) == 2}
    return Contents(mesh.points, blocks, names)


def _read_xdmf(data: bytes, folder: Path, plain: Path) -> Contents:
    """DOLFINx writes the mesh and each set of tags as a grid; meshio reads one grid at a time."""
    root = ElementTree.fromstring(data)
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF":
            file, dataset = (item.text or "").strip().rsplit(":", 1)
            if not (folder / file).is_file():
                raise InputError(f"its data file {folder / file} does not exist")
            item.text = f"{folder / file}:{dataset}"
    geometry = root.find(".//Geometry")
    if geometry is None:
        raise InputError("it has no Geometry")
    grids: list[Path] = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        if topology.get("TopologyType") == "PolyLine":  # meshio knows one spelling
            topology.set("TopologyType", "Polyline")
        single = ElementTree.Element("Xdmf", Version="3.0")
        holder = ElementTree.SubElement(single, "Domain")
        tags = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
        ElementTree.SubElement(holder, "Grid").extend(copy.deepcopy([geometry, topology, *tags]))
        grids.append(plain.with_stem(f"grid{len(grids)}"))
        ElementTree.ElementTree(single).write(grids[-1])
    # h5py cannot be loaded beside the HDF5 library of the binary DOLFINx.
    done = subprocess.run([sys.executable, "-c", _READ_XDMF, *grids], capture_output=True)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip().splitlines()[-1])
    found = [_contents(mesh) for mesh in pickle.loads(done.stdout)]
    return Contents(found[0].points, [block for part in found for block in part.blocks])
