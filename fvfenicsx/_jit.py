"""Compilation of Numba kernels and UFL forms, both cached on disk."""

import fcntl
import functools
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import ufl
from dolfinx import fem
from numba.core import cgutils, event
from numba.extending import intrinsic

from fvfenicsx._mpi import lasting


def _form_options() -> dict[str, Any]:
    # By default FFCx rounds a tabulated 0.999999 to 1, which moves points close to a vertex.
    return {"table_rtol": 1e-14, "table_atol": 1e-14}


# Another process may be compiling the same form; FFCx waits for it only this many seconds.
_JIT_OPTIONS = {"timeout": 120}


def compile_form(form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, with exact tables."""
    comm = lasting(form.ufl_domain().ufl_cargo().comm)
    return fem.form(
        form, jit_comm=comm, form_compiler_options=_form_options(), jit_options=_JIT_OPTIONS
    )


def compile_expression(expression: Any, points: np.ndarray, comm: Any) -> fem.Expression:
    """`dolfinx.fem.Expression`, with exact tables."""
    return fem.Expression(
        expression, points, comm, form_compiler_options=_form_options(), jit_options=_JIT_OPTIONS
    )


@functools.cache
def _announce() -> None:
    message = "fvfenicsx: compiling kernels; later runs load them from the cache"
    print(message, file=sys.stderr, flush=True)


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _announce()

    def on_end(self, _: event.Event) -> None:
        pass


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with Numba on first use.

    One process at a time compiles and writes the cache, so ranks that start cold together
    find each other's work. A kernel must not call another: use `inline` for helpers, in the
    same file, as the cache notices changes to that file alone.

    Kernels take the dimension as the length of a tuple, `axes`. That makes it a constant at
    compile time, so the short loops are unrolled.
    """
    dispatcher = numba.njit(cache=True, error_model="numpy")(function)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        lock = Path(tempfile.gettempdir()) / f"fvfenicsx-{os.getuid()}.lock"
        with lock.open("a") as handle, event.install_listener("numba:compile", _Announcer()):
            fcntl.flock(handle, fcntl.LOCK_EX)
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher


inline = numba.njit(inline="always", error_model="numpy")


@intrinsic
def _stack_memory(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=20)

    return numba.types.CPointer(numba.float64)(), generate


@inline
def scratch() -> np.ndarray:
    """An uninitialized (5, 4) array on a kernel's stack, which can live in registers."""
    return numba.carray(_stack_memory(), (5, 4))
