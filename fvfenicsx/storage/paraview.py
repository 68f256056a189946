"""The VTK files of one level or time."""

from pathlib import Path

import basix.ufl
import dolfinx.io
import numpy as np
from dolfinx import fem

from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.domain import UNTAGGED
from fvfenicsx.storage.frame import Frame

NO_REGION = -1.0
_TAIL = 32  # bytes, which hold a file's closing tag


def vtk_functions(frame: Frame) -> list[fem.Function]:
    """What ParaView shows."""
    domain = frame.domain
    regions = np.where(domain.cell_values == UNTAGGED, NO_REGION, domain.cell_values)
    fields = {"flux": domain.grid.read(frame.flux)[:, 0], "region": regions}
    if frame.estimate is not None:
        fields["indicators"] = domain.grid.read(frame.estimate.indicators)[:, 0]
    on_cells = (domain.grid.cell_function(values, name) for name, values in fields.items())
    return [_evenly_spaced(frame.u), *on_cells]


def _evenly_spaced(u: fem.Function) -> fem.Function:
    """The same polynomials by the nodes of VTK's cells, which differ from ours from degree 3."""
    if degree_of(u) < 3:
        return u
    mesh, even = u.function_space.mesh, basix.LagrangeVariant.equispaced
    broken = u.ufl_element().discontinuous
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree_of(u), even, discontinuous=broken
    )
    result = fem.Function(fem.functionspace(mesh, element), name=u.name)
    result.interpolate(u)
    result.x.scatter_forward()
    return result


def write_vtk(functions: list[fem.Function], folder: Path, stem: str) -> None:
    """The writer must not outlive this call: it writes its index again when it is destroyed."""
    comm = functions[0].function_space.mesh.comm
    with dolfinx.io.VTKFile(comm, folder / f"{stem}.pvd", "w") as file:
        file.write_function(functions, 0.0)


def finish_vtk(folder: Path, stems: list[str]) -> list[str]:
    """Check the files, since DOLFINx does not report a full disk; name each stem's `.pvtu`."""
    for piece in folder.glob("*vtu"):
        with piece.open("rb") as file:
            file.seek(max(piece.stat().st_size - _TAIL, 0))
            if b"</VTKFile>" not in file.read():
                raise OSError(f"could not write all of {piece}; is the disk full?")
    for stem in stems:
        (folder / f"{stem}.pvd").unlink()
    names = {file.name.partition("_")[0] + "_": file.name for file in folder.glob("*.pvtu")}
    return [names[stem] for stem in stems]
