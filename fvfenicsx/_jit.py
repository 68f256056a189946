"""Compilation of Numba kernels and UFL forms, both cached on disk."""

import contextlib
import functools
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import numba
import numpy as np
import ufl
from dolfinx import fem
from numba.core import caching, cgutils, event
from numba.extending import intrinsic

from fvfenicsx._folders import locked, spare_folder, writable
from fvfenicsx._mpi import lasting

_PREPARED: set[Path] = set()
# Of a 64-bit ELF file: its magic, and the offset, entry size and length of its section table.
_ELF_HEADER = struct.Struct("=5s35xQ10xHH2x")


@functools.cache
def _form_cache(wanted: Path) -> Path:
    return wanted if writable(wanted) else spare_folder() / "fenics" / "fvfenicsx"


def _is_whole(library: Path) -> bool:
    """Whether a library has its end. Loading one that was cut short would kill the process."""
    with library.open("rb") as handle:
        header = handle.read(_ELF_HEADER.size)
    if len(header) < _ELF_HEADER.size or not any(header):
        return False
    magic, offset, size, count = _ELF_HEADER.unpack(header)
    return magic != b"\x7fELF\x02" or offset + size * count <= library.stat().st_size


def _remove_broken(folder: Path) -> None:
    """Delete the files of each module that is unfinished or damaged."""
    modules: dict[str, dict[str, Path]] = {}
    for path in folder.glob("libffcx_*"):
        modules.setdefault(path.name.partition(".")[0], {})[path.suffix] = path
    for files in modules.values():
        if not ({".c", ".cached", ".so"} <= set(files) and _is_whole(files[".so"])):
            for path in files.values():
                path.unlink()


def _prepare(thing: Any, name: str, comm: MPI.Comm) -> dict[str, Any]:
    """Have rank 0 compile a form or an expression, and return the options that load it.

    FFCx lists its whole cache to find a form, so each gets a folder. It also waits in vain for a
    C file that an interrupted run left behind; under the lock, any unfinished one is such a file.
    """
    folder = _form_cache(dolfinx.jit.get_options()["cache_dir"] / "fvfenicsx") / name
    # By default FFCx rounds a tabulated 0.999999 to 1, which moves points close to a vertex.
    tables = {"table_rtol": 1e-14, "table_atol": 1e-14, "scalar_type": np.float64}
    options = {"form_compiler_options": tables, "jit_options": {"cache_dir": folder}}
    # Each machine has a spare folder of its own, which rank 0 cannot fill.
    if folder not in _PREPARED and (comm.rank == 0 or folder.is_relative_to(spare_folder())):
        # DOLFINx meets any failure again, and then raises it on all ranks.
        with contextlib.suppress(Exception), locked(folder / "lock"):
            _remove_broken(folder)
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


class _KernelCache(caching.FunctionCache):
    """Numba's cache, for which a damaged file or a full disk means only compiling again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def _kernel_cache(function: Callable[..., Any]) -> _KernelCache:
    """In the first of Numba's folders that is writable, and else in the spare one."""
    with contextlib.suppress(RuntimeError):
        return _KernelCache(function)
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(spare_folder() / "numba")
    try:
        return _KernelCache(function)
    finally:
        config.CACHE_DIR = usual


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
    dispatcher = numba.njit(error_model="numpy", fastmath=flags)(function)
    dispatcher._cache = _kernel_cache(function)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        lock = spare_folder() / function.__qualname__
        dispatcher.targetctx.refresh()  # slow the first time, and ranks must not queue for it
        with locked(lock), event.install_listener("numba:compile", _Announcer()):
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
