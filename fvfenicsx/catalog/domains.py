"""The domains of the test problems."""

from mpi4py import MPI

import numpy as np

from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.shapes import box, from_arrays


def acute_square(comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The unit square in eight acute triangles. Uniform refinement keeps them acute."""
    points = [(0, 0), (0.5, 0), (1, 0), (1, 1), (0.5, 1), (0, 1), (0.43, 0.2), (0.57, 0.2)]
    cells = [(0, 1, 6), (1, 7, 6), (1, 2, 7), (2, 3, 7), (3, 4, 7), (4, 6, 7), (4, 5, 6), (5, 0, 6)]
    return from_arrays(points, cells, comm)


def corner_domain(dim: int, count: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The L-shape or the Fichera corner, with `count` cells to a unit of length.

    That is `(-1, 1)^dim` less the part with x > 0, y < 0 (and z > 0).
    """
    cells, x = np.zeros((0, dim + 1), np.int64), np.zeros((0, dim))
    if comm.rank == 0:
        whole = box(*[2 * count] * dim, lower=[-1] * dim, comm=MPI.COMM_SELF).grid
        kept = whole.cells[~(whole.x[whole.cells].mean(axis=1) * [1, -1, 1][:dim] > 0).all(axis=1)]
        used, cells = np.unique(kept, return_inverse=True)
        cells, x = cells.reshape(kept.shape), np.rint(whole.x[used] * count) / count + 0.0
    return from_arrays(x, cells, comm)
