"""CSV files: the levels of an adaptive run, or the observations of a run in time."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Level, Result
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.output.series import observations
from fvfenicsx.parallel import together

_COLUMNS = ("dofs", "estimate", "lower", "guaranteed", "tolerance", "seconds")
_FORMULA = ("=", "+", "-", "@")  # a spreadsheet evaluates a field that starts with one of these


def save_history(result: Result | Evolution, path: FilePath) -> None:
    """Write a CSV file, in UTF-8 and at full precision.

    A `Result` has a row for each level; a missing bound or tolerance is an empty field. An
    `Evolution` has one for each step, with its "time" and a column for each observation.
    """
    if isinstance(result, Evolution):
        rows = _steps(result)
    else:
        check_type("result", result, Result, "a Result or an Evolution")
        rows = _levels(result)
    comm = result.solution.problem.domain.grid.comm
    with together(comm):
        if comm.rank == 0:
            with (
                replacing(Path(path)) as draft,
                draft.open("w", encoding="utf-8", newline="") as file,
            ):
                csv.writer(file).writerows(rows)


def _levels(result: Result) -> list[list[Any]]:
    header = ["level", *_COLUMNS, *(f"{phase}_seconds" for phase in result.history[0].phases)]
    rows = (
        [number, *(getattr(level, name) for name in _COLUMNS), *level.phases.values()]
        for number, level in enumerate(result.history)
    )
    return [header, *rows]


def read_levels(path: Path) -> tuple[Level, ...]:
    """The history of a `Result`; none if the file is some other table."""
    header, *lines = path.read_text("utf-8-sig", errors="replace").splitlines() or [""]
    names = header.split(",")
    if tuple(names[: len(_COLUMNS) + 1]) != ("level", *_COLUMNS):
        return ()
    levels = []
    for number, line in enumerate(filter(None, lines)):
        try:
            levels.append(_level(dict(zip(names, line.split(","), strict=True))))
        except (KeyError, ValueError):
            raise InputError(
                f"the history {path.name} is damaged at level {number}; move it away to load "
                "the rest"
            ) from None
    return tuple(levels)


def _level(row: dict[str, str]) -> Level:
    lower, tolerance = (float(row[k]) if row[k] else None for k in ("lower", "tolerance"))
    guaranteed = {"true": True, "false": False}[row["guaranteed"].lower()]
    phases = {k.removesuffix("_seconds"): float(row[k]) for k in row if k.endswith("_seconds")}
    return Level(int(row["dofs"]), float(row["estimate"]), lower, guaranteed, tolerance, phases)


def _steps(run: Evolution) -> list[list[Any]]:
    observed, header = observations(run), ["time"]
    for name in observed:
        formula = isinstance(name, str) and name.lstrip().startswith(_FORMULA)
        title = f"'{name}" if formula else str(name)
        while title in header:  # a reader by name would lose one of the two columns
            title += "_"
        header.append(title)
    return [header, *np.column_stack([run.steps, *observed.values()]).tolist()]
