"""What a mesh must be before anything is computed on it."""

from typing import Any

import dolfinx
import dolfinx.mesh
import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum


def check_kind(mesh: Any, cell_tags: Any, facet_tags: Any) -> None:
    """Refuse all but straight triangles in the plane or tetrahedra, in real double precision."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(
            f"expected a Domain or a DOLFINx mesh, not {type(mesh).__name__}; "
            "read_mesh(path) reads a file"
        )
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise InputError(
            f"this DOLFINx and its PETSc are built for {np.dtype(dolfinx.default_scalar_type)}; "
            "fvfenicsx needs a real build in double precision"
        )
    dim, cell = mesh.topology.dim, mesh.topology.cell_type.name
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {cell} cells ({dim}D); it needs triangles or tetrahedra")
    if mesh.geometry.dim != dim:
        raise InputError(
            "the mesh is a surface in 3D; triangles need two coordinates, "
            "and read_mesh flattens a plane mesh"
        )
    if mesh.geometry.dofmaps[0].shape[1] != dim + 1:
        raise InputError(
            "the mesh has curved (higher-order) cells; it needs straight ones, of degree 1, "
            "which read_mesh makes from a file"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"the mesh is in single precision ({mesh.geometry.x.dtype}); it needs float64"
        )
    for name, tags, wanted in (("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1)):
        if tags is None:
            continue
        if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != wanted:
            raise InputError(f"{name} must be DOLFINx MeshTags of dimension {wanted}")
        if tags.topology.index_map(dim) is not mesh.topology.index_map(dim):
            raise InputError(f"{name} belong to another mesh")


def check_cells(grid: Grid) -> None:
    """Refuse cells that are flat up to round-off."""
    flat = ~(grid.volumes > 1e-13 * grid.diameters**grid.dim)
    if where := name_cells(grid, flat):
        raise InputError(f"the mesh has cells of zero volume: {where}")


def name_cells(grid: Grid, mask: np.ndarray) -> str:
    """How many cells the mask holds and where the first few lie; empty if it holds none."""
    count = round(global_sum(grid.comm, mask))
    if not count:
        return ""
    local = np.flatnonzero(mask)
    numbers = grid.mesh.topology.original_cell_index[local]
    first = np.argsort(numbers)[:3]
    centres = grid.x[grid.cells[local[first]]].mean(axis=1)
    found = sorted(grid.comm.allreduce(list(zip(numbers[first].tolist(), centres.tolist()))))
    places = [f"cell {number} at {point_text(centre)}" for number, centre in found[:3]]
    return ", ".join(places) + (f" and {count - 3:,} more" if count > 3 else "")


def point_text(point: Any) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"
