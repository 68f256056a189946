"""Mesh files by their suffix."""

from collections.abc import Callable
from pathlib import Path

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Contents
from fvfenicsx.formats.readers.abaqus import read_abaqus
from fvfenicsx.formats.readers.exodus import read_exodus
from fvfenicsx.formats.readers.gmsh import read_gmsh
from fvfenicsx.formats.readers.med import read_med
from fvfenicsx.formats.readers.medit import read_binary_medit, read_medit
from fvfenicsx.formats.readers.triangle import read_triangle
from fvfenicsx.formats.readers.vtk import read_legacy_vtk, read_vtu
from fvfenicsx.formats.readers.xdmf import read_xdmf
from fvfenicsx.formats.text import read_unmarked

_SUFFIXES: dict[Callable[[bytes, Path], Contents], str] = {
    read_gmsh: ".msh .msh1 .msh2 .msh22 .msh3 .msh4 .msh40 .msh41",
    read_vtu: ".vtu .pvtu .pvd",
    read_legacy_vtk: ".vtk",
    read_xdmf: ".xdmf .xmf",
    read_exodus: ".e .exo .ex2 .exii .g .gen",
    read_abaqus: ".inp",
    read_med: ".med .rmed",
    read_medit: ".mesh",
    read_binary_medit: ".meshb",
    read_triangle: ".node .ele",
}
READERS = {suffix: read for read, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}


def read_contents(path: Path) -> Contents:
    """Read a file; every fault in it becomes an `InputError`."""
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    if path.suffix.lower() not in READERS:
        raise InputError(f'its suffix "{path.suffix}" is none of {", ".join(READERS)}')
    try:
        data = read_unmarked(path)
        if not data or data.isspace():
            raise InputError("it is empty")
        return READERS[path.suffix.lower()](data, path)
    except InputError:
        raise
    except UnicodeDecodeError as error:
        raise InputError(f"its {error.encoding} text is truncated or damaged") from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"its parts do not fit together ({type(error).__name__}: {error})"
        ) from error
