"""Finding point singularities, and how deeply to grade the mesh toward them.

Around a singularity r^a the squared error of a vertex's cells falls like h^(2a + d - 2), where
`Predictive` counts on h^(d + 2). Left to it, that vertex would lag behind on every level. So its
rate is measured between two levels, and it is refined ahead, while the mesh is still small.
"""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import global_any, global_norm

# Each halving is a pass over the whole mesh. Above this many cells passes are dear, so there are
# fewer, and only a singularity with a large share of the squared error is followed.
_SMALL_MESH, _LARGE_SHARE = 20_000, 0.01
_MOST_HALVINGS = {"small": 36, "large": 6}
# Grading leaves a vertex this share of the squared target. Less costs passes; with more, the
# singularity shows in the final error.
_HARMLESS_SHARE = 0.003
# It looks ahead to this part of the present error at most, since the target may never be reached.
_HORIZON = 1 / 8
# By this factor a singular vertex's error exceeds its neighbours', and its patch must have shrunk
# for a rate to be measured. Less mistakes noise for a singularity.
_DISTINCT = 1.3
# Singular rates lie between these, in halvings of the squared error for one of the edges.
_SLOWEST_RATE, _FASTEST_RATE = 0.01, 1.9
# A rate is trusted for this many times the halvings that it was seen over.
_EXTRAPOLATION = 12


@dataclass(frozen=True)
class PatchErrors:
    """The squared error and the volume of the cells around each node; 0 for a node made since."""

    squares: np.ndarray
    volumes: np.ndarray

    def moved(self, nesting: Nesting) -> "PatchErrors":
        return PatchErrors(nesting.nodal(self.squares, 0), nesting.nodal(self.volumes, 0))


def singular_depths(
    grid: Grid, errors: Errors, before: PatchErrors | None, headroom: np.ndarray
) -> tuple[np.ndarray, PatchErrors]:
    """How often to halve the edges at each node, and what the next level has as `before`."""
    squares = grid.nodes.assemble(grid.cells, errors.sizes[:, None] ** 2)
    volumes = grid.nodes.assemble(grid.cells, grid.volumes[:, None])
    depths, total = np.zeros(grid.nodes.size), global_norm(grid.comm, errors.sizes)
    small = grid.total < _SMALL_MESH
    harmless = _HARMLESS_SHARE * max(errors.target or 0, _HORIZON * total) ** 2
    suspect = squares > (harmless if small else _LARGE_SHARE * total**2)
    if before is None or not global_any(grid.comm, suspect):
        return depths, PatchErrors(squares, volumes)
    cells = np.flatnonzero(suspect[grid.cells].any(axis=1))
    around = squares[grid.cells[cells]]
    others = [np.delete(around, a, axis=1).max(axis=1) for a in range(grid.dim + 1)]
    rival = grid.nodes.largest(grid.cells[cells], np.stack(others, axis=1))
    room = -grid.nodes.largest(grid.cells[cells], -headroom[cells, None] + 0 * around, -np.inf)
    measurable = (before.volumes > _DISTINCT * volumes) & (before.squares > 0)
    nodes = np.flatnonzero(suspect & (squares > _DISTINCT * rival) & measurable)
    halvings = np.log2(before.volumes[nodes] / volumes[nodes]) / grid.dim
    rates = np.log2(before.squares[nodes] / squares[nodes]) / halvings
    needed = np.log2(squares[nodes] / harmless) / np.maximum(rates, _SLOWEST_RATE)
    allowed = np.minimum(_EXTRAPOLATION * halvings, room[nodes] - 1)
    allowed = np.clip(allowed, 0, _MOST_HALVINGS["small" if small else "large"])
    whole = np.floor(np.clip(needed, 0, allowed) + 1e-6)  # whatever the round-off
    depths[nodes] = np.where(rates < _FASTEST_RATE, whole, 0)
    return depths, PatchErrors(squares, volumes)
