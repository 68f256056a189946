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
from fvfenicsx.evolution.request import SAME_TIME
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.domain import UNTAGGED
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import Solution

type FilePath = str | os.PathLike[str]
type Subject = Result | Evolution | Solution


def unpack(subject: Subject) -> tuple[Solution, Estimate | None]:
    """The solution, and the estimate if there is one. Of a run in time, the last solution."""
    if isinstance(subject, Result | Evolution):
        return subject.solution, subject.estimate
    check_type("the first argument", subject, Solution, "a Result, an Evolution or a Solution")
    return subject, None


def estimate_of(subject: Result | Evolution) -> Estimate:
    """Refuse a run that has none."""
    if subject.estimate is None:
        raise InputError(
            "the run has no estimate; evolve gives one for a whole run with tol or rtol"
        )
    return subject.estimate


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name with the same suffix, which takes the place of `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        yield Path(folder) / path.name
        os.replace(Path(folder) / path.name, path)


def save(subject: Subject, path: FilePath, *, levels: str = "last") -> None:
    """Save "u", "flux", "region" and "indicators" as a `.pvd` file, with a folder beside it.

    An `Evolution` is a time series: each of its `times`, and its last solution. All of them have
    the indicators of the whole run.

    Args:
        levels: "last", or "all" as time steps, for a result of `adapt(..., keep_levels=True)`.
    """
    check_choice("levels", levels, ("last", "all"))
    steps, path = _in_time(subject), Path(path)
    if levels == "all":
        if not isinstance(subject, Result) or not subject.levels:
            raise InputError('levels="all" needs the result of adapt(..., keep_levels=True)')
        steps = dict(enumerate(subject.levels))
    if path.suffix.lower() != ".pvd":
        raise InputError(f'save writes ParaView\'s .pvd format, so "{path}" must end in .pvd')
    comm, folder = unpack(subject)[0].problem.domain.grid.comm, Path()
    with together(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{path.stem}-data-", dir=path.parent))
            folder.chmod(path.parent.stat().st_mode)
    folder = comm.bcast(folder)
    try:
        for number, (solution, estimate) in enumerate(steps.values()):
            functions = _functions(solution, estimate)
            with together(comm):
                _write(functions, folder / f"level{number}_.pvd")
        with together(comm):
            if comm.rank == 0:
                _publish(path, folder, list(steps))
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _in_time(subject: Subject) -> dict[float, tuple[Solution, Estimate | None]]:
    """What to save, by its time. Of times that differ by round-off, the last stands for all."""
    last, estimate = unpack(subject)
    if not isinstance(subject, Evolution):
        return {0 if last.time is None else float(last.time): (last, estimate)}
    times = np.array([*subject.times, subject.steps[-1]])
    distinct = np.diff(times, append=np.inf) > SAME_TIME * times
    frames = zip(times.tolist(), (*subject.solutions, last), distinct)
    return {time: (solution, estimate) for time, solution, kept in frames if kept}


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


def _publish(path: Path, folder: Path, times: list[float]) -> None:
    """Point `path` at the new folder in one step, then remove the folder that it pointed at."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for piece in folder.glob("*.vtu"):  # DOLFINx does not report a full disk
        with piece.open("rb") as file:
            file.seek(max(piece.stat().st_size - 32, 0))
            if b"</VTKFile>" not in file.read():
                raise OSError(f"could not write all of {piece}; is the disk full?")
    indices = {index.name.partition("_")[0]: index.name for index in folder.glob("*.pvtu")}
    for number, time in enumerate(times):
        (folder / f"level{number}_.pvd").unlink()
        name = f"{folder.name}/{indices[f'level{number}']}"
        ElementTree.SubElement(collection, "DataSet", timestep=str(time), part="0", file=name)
    earlier = path.read_text(errors="replace") if path.is_file() else ""
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
    for name in set(re.findall(rf'file="({re.escape(path.stem)}-data-\w+)/level', earlier)):
        shutil.rmtree(path.parent / name, ignore_errors=True)
