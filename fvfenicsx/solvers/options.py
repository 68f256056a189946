"""Handing options to PETSc, and naming those that it never read."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fvfenicsx.errors import InputError, Notice

type Options = Mapping[str, Any]

_PREFIXES = (f"fvfenicsx{number}_" for number in itertools.count())
_USED: ContextVar[set[str] | None] = ContextVar("used", default=None)
_LINEAR_SOLVE = ""  # among the used options, says that there was a system to solve


def split_options(options: Options | None) -> tuple[Options, Options]:
    """Those for the nonlinear solver, and those for the linear one."""
    given = {key.lstrip("-"): value for key, value in (options or {}).items()}
    outer = {key: value for key, value in given.items() if key.startswith("snes_")}
    return outer, {key: value for key, value in given.items() if key not in outer}


def set_options(
    solver: Any, options: Options, stack: ExitStack, prepare: Callable[[], None] | None = None
) -> None:
    """Give a KSP or SNES options of its own. Inner solvers read them late, so `stack` removes them.

    Args:
        prepare: Makes inner solvers, once they can inherit the prefix.
    """
    if isinstance(solver, PETSc.KSP) and (used := _USED.get()) is not None:
        used.add(_LINEAR_SOLVE)
    solver.setOptionsPrefix(prefix := next(_PREFIXES))
    if prepare:
        prepare()
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
        stack.callback(_remove, database, key)
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses the petsc_options in {dict(options)}: {error}") from None


def _remove(database: PETSc.Options, key: str) -> None:
    if (used := _USED.get()) is not None and database.used(database.prefix + key):
        used.add(key)
    database.delValue(key)


@contextmanager
def naming_unused(comm: MPI.Comm, options: Options | None) -> Iterator[None]:
    """After the block, give one `Notice` of the options that no solver in it has read."""
    used: set[str] = set()
    token = _USED.set(used)
    try:
        yield
    finally:
        _USED.reset(token)
    if not options:
        return
    used = used.union(*comm.allgather(used))
    unused = ", ".join(repr(key) for key in options if key.lstrip("-") not in used)
    if unused and _LINEAR_SOLVE in used:
        warnings.warn(
            f"PETSc never used {unused} of petsc_options; check the spelling, and that the option "
            "belongs to the solver in use (those with `snes_` need a nonlinear problem)",
            Notice,
            stacklevel=4,
        )


def petsc_cause(error: PETSc.Error) -> str:
    """PETSc's own words for an error, without its call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    return "; ".join(line for line in lines if line and "() at " not in line) or str(error)
