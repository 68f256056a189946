"""Which points lie in which boxes."""

from collections.abc import Iterator

from mpi4py import MPI

import basix.ufl
import dolfinx.geometry
import dolfinx.mesh
import numpy as np
import ufl

_BATCH = 20_000  # points; it bounds the memory where boxes overlap much


def in_boxes(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, the numbers of a point and of a box that holds it. All have three columns."""
    # DOLFINx builds its trees over cells, so each box is given as its diagonal.
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(3,)))
    ends = np.stack([lower, upper], axis=1).reshape(-1, 3)
    cells = np.arange(len(ends)).reshape(-1, 2)
    diagonals = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, ends)
    tree, boxes = dolfinx.geometry.bb_tree(diagonals, 1), diagonals.topology.original_cell_index
    for start in range(0, len(points), _BATCH):
        batch = np.ascontiguousarray(points[start : start + _BATCH])
        hits = dolfinx.geometry.compute_collisions_points(tree, batch)
        yield start + np.repeat(np.arange(len(batch)), np.diff(hits.offsets)), boxes[hits.array]
