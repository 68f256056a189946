"""When an adaptive run must stop short of its tolerance."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fvfenicsx.adaptivity.history import Level
from fvfenicsx.errors import InputError
from fvfenicsx.mesh.grid import Grid

MAX_LEVELS = 300
SMALLEST_RTOL = 1e-13


def check_tolerances(tol: float | None, rtol: float | None, max_dofs: int | None) -> None:
    if tol is None and rtol is None and max_dofs is None:
        raise InputError("adapt needs a tolerance, tol or rtol, or else max_dofs")
    for name, value in (("tol", tol), ("rtol", rtol), ("max_dofs", max_dofs)):
        if value is not None and not (isinstance(value, Real) and value > 0):
            raise InputError(f"{name} is {value!r}; it must be a positive number")
    if rtol is not None and rtol < SMALLEST_RTOL:
        raise InputError(f"rtol is {rtol}, below round-off; it must be at least {SMALLEST_RTOL}")


def default_max_dofs(grid: Grid) -> int:
    """2,000,000 for each rank in 2D and 500,000 in 3D, or what half of the memory holds."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup") / limit
        if path.exists() and (text := path.read_text().strip()).isdigit():
            memory = min(memory, int(text))
    machine = grid.comm.Split_type(MPI.COMM_TYPE_SHARED)
    most, size = (2_000_000, 2_500) if grid.dim == 2 else (500_000, 15_000)
    share = min(most, memory // (2 * machine.size * size))
    machine.Free()
    return grid.comm.size * grid.comm.allreduce(share, MPI.MIN)


def headroom(grid: Grid, singular: bool) -> np.ndarray:
    """How often each cell's edges may still be halved; it is frozen at 0 or less.

    The limit is the precision of its coordinates. At a singularity of infinite energy, whose
    indicator never falls, it is a thousandth of the domain's size.
    """
    slopes = np.sqrt(np.einsum("kad,kad->k", grid.gradients, grid.gradients))
    precision = np.abs(grid.x) @ np.full(grid.dim, 1e-13) + 1e-40 * grid.extent
    room = -np.log2(slopes * precision.take(grid.cells[:, 0]))
    return np.minimum(room, np.log2(1e3 * grid.diameters / grid.extent)) if singular else room


def stalled(history: Sequence[Level]) -> bool:
    """Whether the estimate has fallen by less than a fifth while the mesh grew fourfold."""
    earlier = [level for level in history if 4 * level.dofs <= history[-1].dofs]
    return bool(earlier) and history[-1].estimate > 0.8 * earlier[-1].estimate
