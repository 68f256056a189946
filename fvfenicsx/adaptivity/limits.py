"""The limits on levels, unknowns and cell sizes."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fvfenicsx.adaptivity.history import Level
from fvfenicsx.mesh.grid import Grid

MAX_LEVELS = 300
# By dimension: the default for the unknowns of a rank, and the bytes that each of them needs. Above
# degree 1 an unknown has a smaller share of a cell, and so of the mesh's and the bound's arrays.
_MOST_DOFS = {2: 2_000_000, 3: 500_000}
_BYTES = {2: 2_500, 3: 15_000}
_MOST_HIGHER_DOFS = {2: 2_000_000, 3: 1_000_000}
_HIGHER_BYTES = {2: 2_000, 3: 6_000}
# The smallest cell, over the size of its coordinates and over the domain's. Smaller cells would
# lose their shape to round-off, or their volume to underflow.
_PRECISION, _UNDERFLOW = 1e-13, 1e-40
# The smallest cell at a singularity of infinite energy, over the domain's size. A smaller one
# costs levels, and changes only the values beside the singularity.
_SINGULAR_CELL = 1e-3
# A bound has stalled if it keeps this share while the unknowns grow by this factor. At the best
# rate it would keep 0.5 in 2D and 0.63 in 3D.
_STALLED_SHARE, _STALLED_GROWTH = 0.8, 4


def default_max_dofs(grid: Grid, degree: int = 1) -> int:
    """A fixed number for each rank, or what half of the memory holds."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup") / limit
        if path.exists() and (text := path.read_text().strip()).isdigit():
            memory = min(memory, int(text))
    machine = grid.comm.Split_type(MPI.COMM_TYPE_SHARED)
    most, size = _MOST_DOFS[grid.dim], _BYTES[grid.dim]
    if degree > 1:
        most, size = _MOST_HIGHER_DOFS[grid.dim], _HIGHER_BYTES[grid.dim]
    share = min(most, memory // (2 * machine.size * size))
    machine.Free()
    return grid.comm.size * grid.comm.allreduce(share, MPI.MIN)


def headroom(grid: Grid, singular: bool) -> np.ndarray:
    """How often each cell's edges may still be halved; it is frozen at 0 or less.

    The limit is the precision of its coordinates. At a singularity of infinite energy, whose
    indicator never falls, it is a thousandth of the domain's size.
    """
    slopes = np.sqrt(np.einsum("kad,kad->k", grid.gradients, grid.gradients))
    precision = np.abs(grid.x) @ np.full(grid.dim, _PRECISION) + _UNDERFLOW * grid.extent
    room = -np.log2(slopes * precision.take(grid.cells[:, 0]))
    if singular:
        return np.minimum(room, np.log2(grid.diameters / (_SINGULAR_CELL * grid.extent)))
    return room


def stalled(history: Sequence[Level]) -> bool:
    """Whether the estimate has fallen by less than a fifth while the mesh grew fourfold."""
    earlier = [level for level in history if _STALLED_GROWTH * level.dofs <= history[-1].dofs]
    if not earlier:
        return False
    before, now = (level.error or level.estimate for level in (earlier[-1], history[-1]))
    return now > _STALLED_SHARE * before
