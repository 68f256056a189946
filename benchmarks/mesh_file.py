"""A large mesh file, and the plain way to read it."""

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import meshio
import numpy as np
import ufl

import fvfenicsx as fv

KINDS = {2: "triangle", 3: "tetra"}
WRITERS = {
    "4.1-text.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1", binary=False),
    "4.1.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1"),
    "2.2.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2"),
    "zlib.vtu": meshio.vtu.write,
}


def write(folder, dim, count, kind):
    geometry, path = fv.box(*[count] * dim).mesh.geometry, folder / kind
    cells = np.array(geometry.dofmaps[0], np.int64)
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], (np.ones(len(cells), np.int32),))
    data = {name: list(blocks) for name, blocks in tags.items()}
    WRITERS[kind](path, meshio.Mesh(geometry.x, [(KINDS[dim], cells)], cell_data=data))
    return path


def read(path, dim):
    """Returns the number of cells. It neither checks the mesh nor keeps a tag."""
    found = meshio.read(path, "gmsh" if path.suffix == ".msh" else None)
    cells, shape = found.cells_dict[KINDS[dim]], "triangle" if dim == 2 else "tetrahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells.astype(np.int64), element, found.points[:, :dim])
    return len(cells)
