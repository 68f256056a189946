"""`load`, and what it returns."""

import math
import os
import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fvfenicsx._mpi import lasting
from fvfenicsx.adaptivity.history import Level
from fvfenicsx.errors import InputError, Notice, check_type
from fvfenicsx.mesh.points import as_points, point_values
from fvfenicsx.output.files import FilePath
from fvfenicsx.parallel import together
from fvfenicsx.storage import first_format
from fvfenicsx.storage.folder import (
    SERIES_STEM,
    check_files,
    level_stem,
    mesh_stem,
    read_piece,
    read_record,
    read_share,
    without_rows,
)
from fvfenicsx.storage.frame import Arrays, Facts, Frame, unpack_domain, unpack_values
from fvfenicsx.storage.index import Index, read_index

_SAME_TIME = 1e-9  # relative; a time may be given as a message printed it
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Saved(Frame):
    """One level or time of a saved result.

    Attributes:
        domain: The mesh, with its tags and names.
        u: The solution, which serves as `guess` or `initial` of a problem on `domain`.
        flux: A DG0 `Function`, with each cell's mean of the conservative flux.
        estimate: That of this level, or of a whole run in time; or `None`.
        level: Its row of `history`; `None` in a run in time.
        time: Its time in a run, or `None` if it is steady.
        times: All times that the file holds.
        history, converged, reason, steps, observed: As the whole run had them; empty or `None`
            if the file has none.
    """

    level: int | None
    time: float | None
    times: tuple[float, ...]
    history: tuple[Level, ...]
    converged: bool | None
    reason: str | None
    steps: np.ndarray
    observed: dict[Any, np.ndarray]
    _thin_wells: bool

    def at(self, points: ArrayLike) -> Any:
        """The value of `u` at a point, or an array of the values at (n, d) points."""
        grid = self.domain.grid
        values = point_values(grid, self.u, as_points(points, grid.dim))
        if self._thin_wells:
            warnings.warn(
                "these are the values of u, without the detail that Solution.at adds near thin "
                "wells; solve the problem on .domain for that",
                Notice,
                stacklevel=2,
            )
        return float(values[0]) if np.ndim(points) == 1 else values

    def __repr__(self) -> str:
        place = f"level {self.level}" if self.time is None else f"t = {self.time:.6g}"
        parts = (f"  {part!r}" for part in (self.domain, self.estimate) if part)
        return "\n".join([f"Saved: {place}", *parts])


def load(
    path: FilePath,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    level: int | None = None,
    time: float | None = None,
) -> Saved:
    """Open what `save` wrote, on any number of ranks; by default its last level or time.

    Args:
        level: A row of the history, for a file saved with `levels="all"`. -1 is the last.
        time: One of the times of a run.

    Raises:
        InputError: If a file is missing or damaged, or has a later format.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r:.80}; it must be the name of a .pvd file")
    check_type("comm", comm, MPI.Comm, "an MPI communicator; level and time are keywords")
    try:
        saved, notices = _load(Path(path), comm, level, time)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except OSError as error:
        missing = isinstance(error, FileNotFoundError)
        cause = "is missing" if missing else f"cannot be read ({error.strerror or error})"
        name = Path(error.filename).name if error.filename else "a file"
        raise InputError(f"cannot load {path}: {name} {cause}") from None
    for notice in notices:
        warnings.warn(f"{path}: {notice}", Notice, stacklevel=2)
    return saved


def _load(path: Path, comm: MPI.Comm, level: Any, time: Any) -> tuple[Saved, list[str]]:
    own, opened = lasting(comm), None
    with together(own):
        if own.rank == 0:
            index = read_index(path)
            if index.format == 1:
                opened = index, first_format.infer_record(path, index)
            else:
                opened = index, read_record(index.folder, index.checksum or "")
    index, record = own.bcast(opened)
    number = _choose(record["frames"], level, time)
    read = _read_first_format if index.format == 1 else _read
    facts, mesh, values, series = read(own, index, record, number)
    domain, pull = unpack_domain(comm, record["meshes"][facts["mesh"]], mesh)
    frame = unpack_values(domain, facts, {name: pull(rows) for name, rows in values.items()})
    saved = Saved(
        **vars(frame),
        level=facts["level"],
        time=facts["time"],
        times=tuple(each["time"] for each in record["frames"] if each["time"] is not None),
        history=tuple(Level(**row) for row in record.get("history", ())),
        converged=record.get("converged"),
        reason=record.get("reason"),
        steps=series.get("steps", np.zeros(0)),
        observed=dict(zip(record.get("observed", ()), series.get("observed", ()))),
        _thin_wells=facts.get("thin_wells", False),
    )
    return saved, record.get("notices", [])


def _read(
    comm: MPI.Comm, index: Index, record: Facts, number: int
) -> tuple[Facts, Arrays, Arrays, Arrays]:
    """A frame's facts, this rank's share of its mesh and values, and the series of the run."""
    facts = record["frames"][number]
    stems = mesh_stem(facts["mesh"]), level_stem(number)
    check_files(comm, index.folder, record, (*stems, SERIES_STEM))
    mesh, values = (read_share(comm, index.folder, stem, record["pieces"]) for stem in stems)
    with together(comm):
        series = read_piece(index.folder, SERIES_STEM, 0) if "observed" in record else {}
    return facts, mesh, values, series


def _read_first_format(
    comm: MPI.Comm, index: Index, record: Facts, number: int
) -> tuple[Facts, Arrays, Arrays, Arrays]:
    """The same, with all rows on rank 0."""
    facts: Facts = {}
    mesh: Arrays = {}
    values: Arrays = {}
    with together(comm):
        if comm.rank == 0:
            facts, mesh, values = first_format.read_frame(index, record, number)
    shared, *empty = comm.bcast((facts, without_rows(mesh), without_rows(values)))
    return shared, mesh or empty[0], values or empty[1], {}


def _choose(frames: list[Facts], level: Any, time: Any) -> int:
    """The number of the frame that was asked for."""
    if level is None and time is None:
        return len(frames) - 1
    if level is not None and time is not None:
        raise InputError("give a level or a time, not both")
    kind = "level" if frames[0]["time"] is None else "time"
    held = [frame[kind] for frame in frames]
    if kind == "level" and isinstance(level, Integral):
        if (wanted := int(level) + (held[-1] + 1 if int(level) < 0 else 0)) in held:
            return held.index(wanted)
    elif kind == "time" and isinstance(time, Real):
        nearest = int(np.argmin(np.abs(np.array(held) - float(time))))
        if math.isclose(held[nearest], time, rel_tol=_SAME_TIME):
            return nearest
    texts = [f"{value:.12g}" for value in held]
    if len(texts) > _MOST_LISTED:
        texts[_MOST_LISTED // 2 : -_MOST_LISTED // 2] = ["..."]
    asked = f"level is {level!r:.40}" if time is None else f"time is {time!r:.40}"
    lone = kind == "level" and held[0] > 0
    hint = '; save(..., levels="all") keeps every level' if lone else ""
    raise InputError(
        f"{asked}, but it holds the {kind}{'s' * (len(held) > 1)} {', '.join(texts)}{hint}"
    )
