"""Finding point singularities, and how deeply to grade the mesh toward them.

Around a singularity r^a the squared error of a vertex's cells falls like h^(2a + d - 2), where
`Predictive` counts on h^(d + 2). Left to it, that vertex would lag behind on every level. So its
rate is measured between two levels, and it is refined ahead, while the mesh is still small.
"""

import numpy as np

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.parallel import global_any, global_norm


def singular_depths(
    grid: Grid,
    sizes: np.ndarray,
    target: float | None,
    notes: tuple[np.ndarray, ...],
    headroom: np.ndarray,
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """How often to halve the edges at each node, and the notes for the next level.

    Args:
        notes: From the level before, if any: the squared error and the volume around each node.
    """
    squares = grid.nodes.assemble(grid.cells, sizes[:, None] ** 2)
    volumes = grid.nodes.assemble(grid.cells, grid.volumes[:, None])
    depths, total = np.zeros(grid.nodes.size), global_norm(grid.comm, sizes)
    # On a large mesh each pass is dear, so only a singularity that matters is followed.
    small = grid.total < 20_000
    harmless = 0.003 * max(target or 0, total / 8) ** 2
    suspect = squares > (harmless if small else 0.01 * total**2)
    if not notes or not global_any(grid.comm, suspect):
        return depths, (squares, volumes)
    cells = np.flatnonzero(suspect[grid.cells].any(axis=1))
    around = squares[grid.cells[cells]]
    others = [np.delete(around, a, axis=1).max(axis=1) for a in range(grid.dim + 1)]
    rival = grid.nodes.largest(grid.cells[cells], np.stack(others, axis=1))
    room = -grid.nodes.largest(grid.cells[cells], -headroom[cells, None] + 0 * around, -np.inf)
    earlier, larger = notes
    nodes = np.flatnonzero(
        suspect & (squares > 1.3 * rival) & (larger > 1.3 * volumes) & (earlier > 0)
    )
    halvings = np.log2(larger[nodes] / volumes[nodes]) / grid.dim
    rates = np.log2(earlier[nodes] / squares[nodes]) / halvings
    needed = np.log2(squares[nodes] / harmless) / np.maximum(rates, 0.01)
    # Trust a rate only as far as a few times the range that it was seen over.
    allowed = np.minimum(np.minimum(12 * halvings, room[nodes] - 1), 36 if small else 6)
    depths[nodes] = np.where(
        rates < 1.9, np.floor(np.clip(needed, 0, np.maximum(allowed, 0)) + 1e-6), 0
    )
    return depths, (squares, volumes)
