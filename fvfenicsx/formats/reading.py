"""`read_mesh`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.formats.cleaning.simplices import Simplices, clean
from fvfenicsx.formats.mesh_files import read_contents
from fvfenicsx.mesh.arrays import Arrays
from fvfenicsx.mesh.building import build_mesh, input_rows
from fvfenicsx.mesh.domain import UNTAGGED, Domain, as_domain, set_tags
from fvfenicsx.parallel import together

type File = str | os.PathLike[str]
type Parts = Mapping[str, File] | Iterable[File] | File


def read_mesh(
    path: File,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: str | Iterable[str] | None = None,
    parts: Parts | None = None,
) -> Domain:
    """Read a mesh file, with its groups, their names, and its arrays as `Domain.arrays`.

    Rank 0 reads the file, and the cells are then spread over `comm`. A plane mesh keeps the two
    coordinates that vary, in their order: one in the xz plane has `x[0]` = x and `x[1]` = z.

    Args:
        tags: The name of the cell array that holds the tags, or one for cells and one for facets.
        parts: Files that each hold a boundary part, an interior line or surface, or a region, as
            those of OpenGeoSys do: a dict by name, or a list, in which a file's stem is its name.
    """
    whole, summary = None, None
    with together(comm):
        if comm.rank == 0:
            whole = _read(path, _array_names(tags), _named_files(parts))
            tagged = [(t != UNTAGGED).any() for t in (whole.tags[:, 0], whole.tags[:, 1:])]
            nodal = dict.fromkeys(whole.arrays.on_cells, False)
            nodal |= dict.fromkeys(whole.arrays.on_nodes, True)
            summary = whole.x.shape[1], whole.names, whole.notices, nodal, *tagged
    dim, names, notices, nodal, has_regions, has_parts = comm.bcast(summary)
    x = whole.x if whole else np.zeros((0, dim))
    cells = whole.cells if whole else np.zeros((0, dim + 1), np.int64)
    domain = as_domain(Domain(build_mesh(comm, cells, x, ghosted=True), names=names))
    pull = input_rows(domain.mesh, len(cells))
    table = pull(whole.tags if whole else np.zeros((0, dim + 2), np.int32))
    set_tags(domain, table[:, 0] if has_regions else None, table[:, 1:] if has_parts else None)
    if nodal:
        origins = pull(np.arange(len(cells)))
        domain.arrays = Arrays(domain.grid, nodal, whole.arrays if whole else None, origins)
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, stacklevel=2)
    return domain


def _read(path: File, tags: list[str], files: dict[str, File]) -> Simplices:
    subject = f"the mesh {path}"
    try:
        contents, parts = read_contents(Path(path)), {}
        for name, file in files.items():
            subject = f'the part "{name}" from {file}'
            parts[name] = read_contents(Path(file))
        subject = f"the mesh {path}"
        return clean(contents, tags, parts)
    except InputError as error:
        raise InputError(f"cannot read {subject}: {error}") from error


def _array_names(tags: str | Iterable[str] | None) -> list[str]:
    if tags is None:
        return []
    names = list(tags) if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
    if isinstance(tags, Mapping) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"tags is {tags!r:.80}; it must be the name of an array, or a list of them"
        )
    return names


def _named_files(parts: Parts | None) -> dict[str, File]:
    if parts is None:
        return {}
    listed = parts.values() if isinstance(parts, Mapping) else parts
    files = (
        list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    )
    paths = [Path(file) for file in files if isinstance(file, str | os.PathLike)]
    names = list(parts) if isinstance(parts, Mapping) else [path.stem for path in paths]
    if len(paths) < len(files) or not all(isinstance(name, str) for name in names):
        raise InputError(f"parts is {parts!r:.80}; it must be a dict of files by name, or a list")
    if len(set(names)) < len(names):
        raise InputError("two files in parts have the same stem; give a dict of them by name")
    return dict(zip(names, paths))
