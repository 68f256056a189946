"""`meshfiles.layers` in the formats beside Gmsh's. A writer takes a path and a dimension."""

import struct

import meshio
import numpy as np
import pyvista

from meshfiles import layers

_KINDS = {1: "line", 2: "triangle", 3: "tetra"}
# The corners of each side of a cell, in the order of Abaqus, and in that of Exodus.
_ABAQUS_SIDES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
_EXODUS_SIDES = {2: _ABAQUS_SIDES[2], 3: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]}


def model(dim):
    """Points; the facets of "in" and "out"; the cells of "sand" and "clay"."""
    sketch = layers(dim)
    inlet, outlet, _, sand, clay = (rows for *_, rows in sketch.entities)
    return sketch.points, [inlet, outlet], [sand, clay]


def _tagged(groups):
    return np.vstack(groups), np.repeat([1, 2], [len(rows) for rows in groups])


def as_meshio(dim, *keys):
    points, *groups = model(dim)
    rows, tags = zip(*map(_tagged, groups))
    blocks = list(zip((_KINDS[dim - 1], _KINDS[dim]), rows))
    return meshio.Mesh(points, blocks, cell_data={key: list(tags) for key in keys})


def _sides(cells, facets, order):
    """(cell, side) of each facet, both counted from 1."""
    sides = np.sort(cells[:, order], axis=2)
    return np.array([np.argwhere((sides == f).all(axis=2))[0] for f in np.sort(facets)]) + 1


def _lines(*columns, start=1, separator=" "):
    rows = zip(*(np.reshape(column, (len(column), -1)).tolist() for column in columns))
    words = ([number, *sum(row, [])] for number, row in enumerate(rows, start))  # noqa: RUF017
    return "".join(separator.join(map(str, row)) + "\n" for row in words)


def vtk_grid(dim):
    return pyvista.from_meshio(as_meshio(dim, "MaterialIDs"))


def vtu(mode, compressor="None", header="UInt32", encoded=True):
    def write(path, dim):
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

        writer = vtkXMLUnstructuredGridWriter()
        for option in f"DataModeTo{mode}", f"CompressorTypeTo{compressor}", f"HeaderTypeTo{header}":
            getattr(writer, f"Set{option}")()
        writer.SetEncodeAppendedData(encoded)
        writer.SetFileName(str(path))
        writer.SetInputData(vtk_grid(dim))
        writer.Write()

    return write


def _pieces(path, dim):
    grid, files = vtk_grid(dim), [path.with_name(f"piece{k}.vtu") for k in range(2)]
    for k, file in enumerate(files):
        piece = grid.extract_cells(np.arange(k, grid.n_cells, 2), pass_cell_ids=False)
        piece.save(file, binary=False)
    return files


def pvtu(path, dim):
    listed = "".join(f'<Piece Source="{file.name}"/>' for file in _pieces(path, dim))
    body = f"<PUnstructuredGrid>{listed}</PUnstructuredGrid>"
    path.write_text(f'<VTKFile type="PUnstructuredGrid">{body}</VTKFile>')


def two_pieces(path, dim):
    first, second = (file.read_text() for file in _pieces(path, dim))
    piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
    path.write_text(first.replace("</Piece>", f"</Piece>{piece}"))


def xdmf(path, dim):
    """By hand, because meshio's writer loads h5py, which clashes with the binary DOLFINx."""

    def item(values, kind):
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        start = f'<DataItem DataType="{kind}" Precision="8" Dimensions="{shape}" Format="XML">'
        return f"{start}{text}</DataItem>"

    mesh = as_meshio(dim, "tags")
    names = {"line": "Polyline", "triangle": "Triangle", "tetra": "Tetrahedron"}
    geometry = f'<Geometry GeometryType="XYZ">{item(mesh.points, "Float")}</Geometry>'
    grids = [
        f'<Grid>{geometry}<Topology TopologyType="{names[block.type]}">{item(block.data, "Int")}'
        f'</Topology><Attribute Name="tags" Center="Cell">{item(tags, "Int")}</Attribute></Grid>'
        for block, tags in zip(mesh.cells, mesh.cell_data["tags"])
    ]
    path.write_text(f'<Xdmf Version="3.0"><Domain>{"".join(grids)}</Domain></Xdmf>')


def abaqus(path, dim):
    """A part and its instance, with "in" as a surface and "out" as a set of nodes."""
    points, (inlet, outlet), (sand, clay) = model(dim)
    cells = np.vstack([sand, clay])
    faces = _sides(cells, inlet, _ABAQUS_SIDES[dim])
    path.write_text(
        "*Heading\n** A comment\n*Part, name=Site\n*Node\n"
        + _lines(points[:, :dim] - 5, separator=", ")
        + f"*Element, type=DC{dim}D{dim + 1}\n{_lines(cells + 1, separator=', ')}"
        + f"*Elset, elset=sand, generate\n1, {len(sand)}, 1\n"
        + f"*Elset, elset=clay, generate\n{len(sand) + 1}, {len(cells)}\n*End Part\n"
        + f"*Assembly, name=A\n*Instance, name=Site-1, part=Site\n5, 5, {5 * (dim - 2)}\n"
        + "*End Instance\n*Surface, type=ELEMENT, name=in\n"
        + "".join(f"Site-1.{cell}, S{side}\n" for cell, side in faces)
        + f"*Nset, nset=out, instance=Site-1\n{', '.join(map(str, np.unique(outlet) + 1))}\n"
        + "*End Assembly\n"
    )


def triangle(path, dim):
    """As Triangle writes in 2D, and TetGen in 3D."""
    points, facets, cells = model(dim)
    (facets, markers), (cells, regions) = _tagged(facets), _tagged(cells)
    texts = {
        ".node": f"{len(points)} {dim} 0 0\n{_lines(points[:, :dim])}",
        ".ele": f"{len(cells)} {dim + 1} 1\n{_lines(cells + 1, regions)}",
        ".edge" if dim == 2 else ".face": f"{len(facets)} 1\n{_lines(facets + 1, markers)}",
    }
    for suffix, text in texts.items():
        path.with_suffix(suffix).write_text(text + "# Generated by a test\n")


def _netcdf(variables, attributes, lengths):
    """A classic file. Each variable is (the names of its dimensions, values, attributes)."""
    kinds = {"S": (2, "S1"), "i": (4, ">i4"), "f": (6, ">f8")}

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def padded(data):
        return data + bytes(-len(data) % 4)

    def name(text):
        return ints(len(text)) + padded(text.encode())

    def packed(values):
        values = np.frombuffer(values.encode(), "S1") if isinstance(values, str) else values
        code, dtype = kinds[np.asarray(values).dtype.kind]
        return code, np.size(values), padded(np.asarray(values, dtype).tobytes())

    def listed(found):
        items = [name(key) + ints(*packed(v)[:2]) + packed(v)[2] for key, v in found.items()]
        return ints(12 * bool(found), len(found)) + b"".join(items)

    def header(start):
        text = b"CDF\1" + ints(0, 10, len(lengths))
        text += b"".join(name(key) + ints(length) for key, length in lengths.items())
        text += listed(attributes) + ints(11, len(variables))
        for key, (dimensions, values, own) in variables.items():
            code, _, data = packed(values)
            text += name(key) + ints(len(dimensions), *map(list(lengths).index, dimensions))
            text += listed(own) + ints(code, len(data), start)
            start += len(data)
        return text

    return header(len(header(0))) + b"".join(packed(v)[2] for _, v, _ in variables.values())


def exodus(path, dim):
    """Two named blocks and two named side sets."""
    points, facets, cells = model(dim)
    lengths = {"len_name": 33, "len_string": 33, "time_step": 0, "num_dim": dim}
    lengths |= {"num_nodes": len(points), "num_elem": sum(map(len, cells))}
    lengths |= {"num_el_blk": 2, "num_side_sets": 2}
    variables = {"time_whole": (["time_step"], np.zeros(0), {})}
    variables |= {f"coord{'xyz'[k]}": (["num_nodes"], points[:, k], {}) for k in range(dim)}
    for kind, count, names in ("eb", "num_el_blk", "sand clay"), ("ss", "num_side_sets", "in out"):
        variables[f"{kind}_status"] = [count], [1, 1], {}
        variables[f"{kind}_prop1"] = [count], [1, 2], {"name": "ID"}
        text = "".join(word.ljust(33, "\0") for word in names.split())
        variables[f"{kind}_names"] = [count, "len_name"], text, {}
    for k in 1, 2:
        rows = {f"num_el_in_blk{k}": len(cells[k - 1]), f"num_nod_per_el{k}": dim + 1}
        kind = {"elem_type": "TRI3" if dim == 2 else "TETRA4"}
        variables[f"connect{k}"] = list(rows), cells[k - 1] + 1, kind
        sides = _sides(np.vstack(cells), facets[k - 1], _EXODUS_SIDES[dim])
        lengths |= rows | {f"num_side_ss{k}": len(sides)}
        for key, column in zip(("elem", "side"), sides.T):
            variables[f"{key}_ss{k}"] = [f"num_side_ss{k}"], column, {}
    variables["time_whole"] = variables.pop("time_whole")  # a record variable comes last
    attributes = {"api_version": 5.1, "version": 5.1, "floating_point_word_size": 8}
    path.write_bytes(_netcdf(variables, attributes | {"file_size": 1, "title": "a"}, lengths))


def _by_meshio(write, *keys, **options):
    return lambda path, dim: write(path, as_meshio(dim, *keys), **options)


_GMSH = "gmsh:physical", "gmsh:geometrical"
# Those that our own code parses.
PARSED = {
    "binary2.msh": _by_meshio(meshio.gmsh.write, *_GMSH, fmt_version="2.2", binary=True),
    "a.xdmf": xdmf,
    "a.mesh": _by_meshio(meshio.medit.write, "medit:ref"),
    "a.meshb": _by_meshio(meshio.medit.write, "medit:ref"),
    "a.inp": abaqus,
    "a.ele": triangle,
}
WRITERS = PARSED | {
    "meshio.VTU": _by_meshio(meshio.vtu.write, "MaterialIDs"),
    "text.vtu": vtu("Ascii"),
    "lz4.vtu": vtu("Binary", "LZ4", "UInt64"),
    "lzma.vtu": vtu("Appended", "LZMA"),
    "raw.vtu": vtu("Appended", "ZLib", "UInt64", encoded=False),
    "pieces.vtu": two_pieces,
    "a.pvtu": pvtu,
    "text.vtk": _by_meshio(meshio.vtk.write, "MaterialIDs", fmt_version="4.2", binary=False),
    "binary.vtk": lambda path, dim: vtk_grid(dim).save(path),
    "a.exo": exodus,
}
