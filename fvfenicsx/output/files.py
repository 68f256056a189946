"""What pictures and files are made from, and how a file takes the place of an earlier one."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fvfenicsx.adaptivity.history import Result
from fvfenicsx.errors import InputError, check_type
from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.evolution.result import Evolution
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
