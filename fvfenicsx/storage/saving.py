"""`save`. An earlier file is replaced only by a complete one."""

import shutil
from dataclasses import asdict
from numbers import Real
from pathlib import Path

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_choice
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.request import SAME_TIME
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.output.files import FilePath, Subject, unpack
from fvfenicsx.parallel import together
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.storage.folder import (
    SERIES_STEM,
    checksums,
    level_stem,
    mesh_stem,
    write_piece,
    write_record,
)
from fvfenicsx.storage.frame import Facts, Frame, pack_domain, pack_values
from fvfenicsx.storage.index import new_folder, own_folders, write_index
from fvfenicsx.storage.paraview import finish_vtk, vtk_functions, write_vtk

# A solution and its estimate, with its level of an adaptive run or its time.
type _Step = tuple[Solution, Estimate | None, int | None, float | None]


def save(subject: Subject, path: FilePath, *, levels: str = "last") -> None:
    """Save a result as a `.pvd` file with a folder beside it, for ParaView and for `load`.

    ParaView shows "u", "flux", "region" and "indicators". An `Evolution` is a time series: each of
    its `times`, and its last solution. All of them have the estimate of the whole run.

    Args:
        levels: "last", or "all" as time steps, for a result of `adapt(..., keep_levels=True)`.
    """
    check_choice("levels", levels, ("last", "all"))
    steps, path = _steps(subject, levels), Path(path)
    if path.suffix.lower() != ".pvd":
        raise InputError(f'save writes ParaView\'s .pvd format, so "{path}" must end in .pvd')
    comm, folder, earlier = unpack(subject)[0].problem.domain.grid.comm, Path(), set()
    with together(comm):
        if comm.rank == 0:
            earlier, folder = own_folders(path), new_folder(path)
    try:
        _write(subject, steps, path, comm.bcast(folder))
    finally:
        if comm.rank == 0:  # an interrupt may have come before or after the file was replaced
            for name in earlier if folder.name in own_folders(path) else [folder.name]:
                shutil.rmtree(path.parent / name, ignore_errors=True)
    comm.barrier()


def _steps(subject: Subject, levels: str) -> list[_Step]:
    """What to save. Of times that differ by round-off, the last stands for all."""
    last, estimate = unpack(subject)
    if levels == "all":
        if not isinstance(subject, Result) or not subject.levels:
            raise InputError('levels="all" needs the result of adapt(..., keep_levels=True)')
        return [(*level, number, None) for number, level in enumerate(subject.levels)]
    if isinstance(subject, Result):
        return [(last, estimate, max(len(subject.history) - 1, 0), None)]
    if not isinstance(subject, Evolution):
        return [
            (last, None, 0, None) if last.time is None else (last, None, None, float(last.time))
        ]
    times = np.array([*subject.times, subject.steps[-1]])
    distinct = np.diff(times, append=np.inf) > SAME_TIME * times
    frames = zip(times.tolist(), (*subject.solutions, last), distinct)
    return [(solution, estimate, None, time) for time, solution, kept in frames if kept]


def _write(subject: Subject, steps: list[_Step], path: Path, folder: Path) -> None:
    domains = list(dict.fromkeys(solution.problem.domain for solution, *_ in steps))
    comm, stems = domains[0].grid.comm, [level_stem(number) for number in range(len(steps))]
    record = {"pieces": comm.size} | _outcome(subject)
    record["meshes"] = [_write_mesh(d, folder, mesh_stem(k)) for k, d in enumerate(domains)]
    record["frames"] = [
        {"level": level, "time": time, "mesh": domains.index(solution.problem.domain)}
        | _write_frame(solution, estimate, folder, stem)
        for (solution, estimate, level, time), stem in zip(steps, stems)
    ]
    with together(comm):
        if comm.rank == 0:
            data_sets = finish_vtk(folder, stems)
            if isinstance(subject, Evolution):
                table = np.array([subject.steps, *subject.observed.values()], float)
                write_piece(folder, SERIES_STEM, 0, {"steps": table[0], "observed": table[1:]})
    record["files"] = checksums(comm, folder)
    with together(comm):
        if comm.rank == 0:
            times = [number if time is None else time for number, (*_, time) in enumerate(steps)]
            write_index(path, folder, zip(times, data_sets), write_record(folder, record))


def _outcome(subject: Subject) -> Facts:
    """What holds for a whole run."""
    if not isinstance(subject, Result | Evolution):
        return {}
    facts: Facts = {"converged": subject.converged, "reason": subject.reason}
    if isinstance(subject, Evolution):
        facts["observed"] = [k if isinstance(k, str | Real) else str(k) for k in subject.observed]
    return facts | {"history": [asdict(level) for level in subject.history]}


def _write_mesh(domain: Domain, folder: Path, stem: str) -> Facts:
    facts, arrays = pack_domain(domain)
    with together(comm := domain.grid.comm):
        write_piece(folder, stem, comm.rank, arrays)
    return facts


def _write_frame(solution: Solution, estimate: Estimate | None, folder: Path, stem: str) -> Facts:
    domain = solution.problem.domain
    flux = domain.grid.cell_function(solution.linear_flux()[1].mean(axis=1), "flux")
    frame = Frame(domain, solution.u, flux, estimate)
    functions, (facts, arrays) = vtk_functions(frame), pack_values(frame)
    with together(comm := domain.grid.comm):
        write_vtk(functions, folder, stem)
        write_piece(folder, stem, comm.rank, arrays)
    thin = any(screen.thin for screen in solution.problem.equation.screens)
    return facts | {"thin_wells": thin and solution.detail is not None}
