"""Compilation of Numba kernels and UFL forms, both cached on disk."""

import contextlib
import fcntl
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import numba
import numpy as np
import ufl
from dolfinx import fem
from numba.core import cgutils, event
from numba.extending import intrinsic

from fvfenicsx._mpi import lasting

_PREPARED: set[Path] = set()


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep other processes out. The system releases the lock however this process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as handle:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _prepare(thing: Any, name: str, comm: MPI.Comm) -> dict[str, Any]:
    """Have rank 0 compile a form or an expression, and return the options that load it.

    FFCx lists its whole cache to find a form, so each gets a folder. It also waits in vain for a
    C file that an interrupted run left behind; under the lock, any unfinished one is such a file.
    """
    folder = dolfinx.jit.get_options()["cache_dir"] / "fvfenicsx" / name
    # By default FFCx rounds a tabulated 0.999999 to 1, which moves points close to a vertex.
    tables = {"table_rtol": 1e-14, "table_atol": 1e-14, "scalar_type": np.float64}
    options = {"form_compiler_options": tables, "jit_options": {"cache_dir": folder}}
    if comm.rank == 0 and folder not in _PREPARED:
        # DOLFINx meets any failure again, and then raises it on all ranks.
        with contextlib.suppress(Exception), _locked(folder / "lock"):
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, thing, **options)
        if isinstance(thing, ufl.Form):
            _PREPARED.add(folder)
    return options


def compile_form(form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, with exact tables."""
    comm = lasting(form.ufl_domain().ufl_cargo().comm)
    return fem.form(form, jit_comm=comm, **_prepare(form, form.signature()[:16], comm))


def compile_expression(expression: Any, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """`dolfinx.fem.Expression`, with exact tables."""
    options = _prepare((expression, points), "expressions", comm)
    return fem.Expression(expression, points, comm, **options)


@functools.cache
def _announce() -> None:
    message = "fvfenicsx: compiling kernels; later runs load them from the cache"
    print(message, file=sys.stderr, flush=True)


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _announce()

    def on_end(self, _: event.Event) -> None:
        pass


def kernel(function: Callable[..., Any], *, fused: bool = False) -> Callable[..., Any]:
    """Compile a function with Numba on first use.

    One process at a time compiles it and writes its cache, so ranks that start cold together
    find each other's work. A kernel must not call another: its helpers are `inline` or
    `subroutine`, in the same file, as the cache notices changes to that file alone.

    Kernels take the dimension as the length of a tuple, `axes`. That makes it a constant at
    compile time, so the short loops are unrolled.

    Args:
        fused: Allow fused multiply-adds, and ignore the sign of zero.
    """
    flags = {"contract", "nsz"} if fused else False
    dispatcher = numba.njit(cache=True, error_model="numpy", fastmath=flags)(function)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        lock = Path(tempfile.gettempdir()) / f"fvfenicsx-{os.getuid()}" / function.__qualname__
        dispatcher.targetctx.refresh()  # slow the first time, and ranks must not queue for it
        with _locked(lock), event.install_listener("numba:compile", _Announcer()):
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher


inline = numba.njit(inline="always", error_model="numpy")
# For a long helper of a kernel, which would be slow to compile at each call.
subroutine = numba.njit(error_model="numpy")


@intrinsic
def _stack_memory(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=20)

    return numba.types.CPointer(numba.float64)(), generate


@inline
def scratch() -> np.ndarray:
    """An uninitialized (5, 4) array on a kernel's stack, which can live in registers."""
    return numba.carray(_stack_memory(), (5, 4))
