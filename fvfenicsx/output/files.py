"""Files for ParaView. An earlier file is replaced only by a complete one."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import basix.ufl
import dolfinx.io
import numpy as np
from dolfinx import fem

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_choice, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.domain import UNTAGGED
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import Solution

type FilePath = str | os.PathLike[str]


def unpack(subject: Result | Solution) -> tuple[Solution, Estimate | None]:
    """The solution, and the estimate if there is one."""
    if isinstance(subject, Result):
        return subject.solution, subject.estimate
    check_type("the first argument", subject, Solution, "a Result or a Solution")
    return subject, None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name with the same suffix, which takes the place of `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        yield Path(folder) / path.name
        os.replace(Path(folder) / path.name, path)


def save(subject: Result | Solution, path: FilePath, *, levels: str = "last") -> None:
    """Save "u", "flux", "region" and "indicators" as a `.pvd` file, with a folder beside it.

    Args:
        levels: "last", or "all" as time steps, for a result of `adapt(..., keep_levels=True)`.
    """
    check_choice("levels", levels, ("last", "all"))
    steps, path = [unpack(subject)], Path(path)
    if levels == "all":
        if not isinstance(subject, Result) or not subject.levels:
            raise InputError('levels="all" needs the result of adapt(..., keep_levels=True)')
        steps = list(subject.levels)
    if path.suffix.lower() != ".pvd":
        raise InputError(f'save writes ParaView\'s .pvd format, so "{path}" must end in .pvd')
    comm, folder = steps[0][0].problem.domain.grid.comm, Path()
    with together(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{path.stem}-data-", dir=path.parent))
            folder.chmod(path.parent.stat().st_mode)
    folder = comm.bcast(folder)
    try:
        for number, (solution, estimate) in enumerate(steps):
            functions = _functions(solution, estimate)
            with together(comm):
                _write(functions, folder / f"level{number}_.pvd")
        with together(comm):
            if comm.rank == 0:
                _publish(path, folder, len(steps))
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _write(functions: list[fem.Function], path: Path) -> None:
    """The writer must not outlive this call: it writes its index again when it is destroyed."""
    with dolfinx.io.VTKFile(functions[0].function_space.mesh.comm, path, "w") as file:
        file.write_function(functions, 0.0)


def _functions(solution: Solution, estimate: Estimate | None) -> list[fem.Function]:
    domain = solution.problem.domain
    regions = np.where(domain.cell_values == UNTAGGED, -1.0, domain.cell_values)
    fields = {"flux": solution.linear_flux()[1].mean(axis=1), "region": regions}
    if estimate is not None:
        fields["indicators"] = domain.grid.read(estimate.indicators)[:, 0]
    on_cells = (domain.grid.cell_function(values, name) for name, values in fields.items())
    return [_evenly_spaced(solution.u), *on_cells]


def _evenly_spaced(u: fem.Function) -> fem.Function:
    """The same polynomials by the nodes of VTK's cells, which differ from ours from degree 3."""
    if degree_of(u) < 3:
        return u
    mesh, even = u.function_space.mesh, basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree_of(u), even)
    result = fem.Function(fem.functionspace(mesh, element), name=u.name)
    result.interpolate(u)
    result.x.scatter_forward()
    return result


def _publish(path: Path, folder: Path, count: int) -> None:
    """Point `path` at the new folder in one step, then remove the folder that it pointed at."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for piece in folder.glob("*.vtu"):  # DOLFINx does not report a full disk
        with piece.open("rb") as file:
            file.seek(max(piece.stat().st_size - 32, 0))
            if b"</VTKFile>" not in file.read():
                raise OSError(f"could not write all of {piece}; is the disk full?")
    for number in range(count):
        (index,) = folder.glob(f"level{number}_*.pvtu")
        (folder / f"level{number}_.pvd").unlink()
        name = f"{folder.name}/{index.name}"
        ElementTree.SubElement(collection, "DataSet", timestep=str(number), part="0", file=name)
    earlier = path.read_text(errors="replace") if path.is_file() else ""
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
    for name in set(re.findall(rf'file="({re.escape(path.stem)}-data-\w+)/level', earlier)):
        shutil.rmtree(path.parent / name, ignore_errors=True)
