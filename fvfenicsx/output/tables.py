"""CSV files: the levels of an adaptive run, or the observations of a run in time."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import check_type
from fvfenicsx.evolution.result import Evolution
from fvfenicsx.output.files import FilePath, replacing
from fvfenicsx.output.series import observations
from fvfenicsx.parallel import together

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
    names = ["dofs", "estimate", "lower", "guaranteed", "tolerance", "seconds"]
    header = ["level", *names, *(f"{phase}_seconds" for phase in result.history[0].phases)]
    rows = (
        [number, *(getattr(level, name) for name in names), *level.phases.values()]
        for number, level in enumerate(result.history)
    )
    return [header, *rows]


def _steps(run: Evolution) -> list[list[Any]]:
    observed, header = observations(run), ["time"]
    for name in observed:
        formula = isinstance(name, str) and name.lstrip().startswith(_FORMULA)
        title = f"'{name}" if formula else str(name)
        while title in header:  # a reader by name would lose one of the two columns
            title += "_"
        header.append(title)
    return [header, *np.column_stack([run.steps, *observed.values()]).tolist()]
