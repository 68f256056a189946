"""`read_mesh`."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.formats.cleaning import clean
from fvfenicsx.formats.mesh_files import read_contents
from fvfenicsx.mesh.building import build_mesh, input_rows
from fvfenicsx.mesh.domain import UNTAGGED, Domain, as_domain, set_tags
from fvfenicsx.parallel import together


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh, XDMF, VTU or Medit file, with its groups and their names.

    Rank 0 reads the file, and the cells are then spread over `comm`. A plane mesh keeps the two
    coordinates that vary, in their order: one in the xz plane has `x[0]` = x and `x[1]` = z.
    """
    whole, summary = None, None
    with together(comm):
        if comm.rank == 0:
            try:
                whole = clean(read_contents(Path(path)))
            except InputError as error:
                raise InputError(f"cannot read the mesh {path}: {error}") from error
            tagged = (whole.tags != UNTAGGED).any(axis=0)
            summary = whole.x.shape[1], whole.names, whole.notices, tagged[0], tagged[1:].any()
    dim, names, notices, has_regions, has_parts = comm.bcast(summary)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, stacklevel=2)
    x = whole.x if whole else np.zeros((0, dim))
    cells = whole.cells if whole else np.zeros((0, dim + 1), np.int64)
    tags = whole.tags if whole else np.zeros((0, dim + 2), np.int64)
    domain = as_domain(Domain(build_mesh(comm, cells, x, ghosted=True), names=names))
    tags = input_rows(domain.mesh, len(cells))(tags).astype(np.int32)
    set_tags(domain, tags[:, 0] if has_regions else None, tags[:, 1:] if has_parts else None)
    return domain
