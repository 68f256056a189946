"""Multigrid for thin layers, in which each unknown is tied to those above and below it.

Point smoothers stall there. So each *column* of strongly coupled nodes is solved exactly, and the
coarse level has one unknown for each. Columns are found in the matrix, so they follow a strong
anisotropy too, and end at an aquitard.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from fvfenicsx._mpi import lasting
from fvfenicsx.parallel import count_before, global_any, global_sum

type Keep = Callable[[Any], Any]

# A row is thin if all but its two strongest couplings sum to less than this share of its diagonal,
# as in cells 8 times wider than high. Below that, point smoothers are as fast.
_THIN = 0.03
_SAMPLES = 200  # rows that each rank looks at
_THIN_ROWS = 0.25  # the share of them that must be thin; all others may end in one costly column
# A coupling is strong from this share of the two diagonals' geometric mean. Less makes columns
# that cost more to factorize; more takes more iterations.
_STRONG = 0.03
# Columns that each hold this share of the nodes, and together most, cost as much to factorize as
# the whole matrix does.
_MERGED = 0.1


def is_thin(matrix: PETSc.Mat) -> bool:
    """Whether columns suit a matrix on P1 nodes. This is collective."""
    first, last = matrix.owner_range
    thin = count = 0
    for row in np.random.default_rng(0).integers(first, last, _SAMPLES) if last > first else ():
        sizes = np.sort(np.abs(matrix.getRow(row)[1]))
        if np.count_nonzero(sizes) > 3:
            count += 1
            thin += sizes[:-3].sum() < _THIN * min(sizes[-1], sizes[:-1].sum())
    thin, count = lasting(matrix.comm.tompi4py()).allreduce(np.array([thin, count]))
    return bool(thin > _THIN_ROWS * count)


def have_merged(aggregation: PETSc.Mat) -> bool:
    """Whether local refinement has tied most nodes into a few columns. This is collective."""
    sizes, ones = aggregation.createVecs()
    ones.set(1)
    aggregation.multTranspose(ones, sizes)
    total, own = aggregation.size[0], sizes.array_r.copy()
    sizes.destroy()
    ones.destroy()
    comm = lasting(aggregation.comm.tompi4py())
    return global_sum(comm, own[own > _MERGED * total]) > total / 2


class Couplings:
    """The entries of a square matrix in its owned `rows`, with their global `columns`."""

    def __init__(self, matrix: PETSc.Mat, keep: Keep) -> None:
        starts, self.columns, self.values = matrix.getValuesCSR()
        self.matrix, self._keep = matrix, keep
        self.rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

    def _fetching(self, columns: np.ndarray, stack: ExitStack) -> Callable[..., np.ndarray]:
        """A function from a value for each owned row, to those of some global `columns`."""
        source = self.matrix.createVecRight()
        target = PETSc.Vec().createSeq(len(columns), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(columns, PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(source, wanted, target, None)
        for thing in source, target, wanted, scatter:
            stack.callback(thing.destroy)

        def fetch(values: np.ndarray) -> np.ndarray:
            source.array[:] = values
            scatter.scatter(source, target)
            return target.array_r.copy()

        return fetch

    def labels(self) -> np.ndarray:
        """For each owned row, the least global row that strong couplings connect it to."""
        comm = lasting(self.matrix.comm.tompi4py())
        roots = np.sqrt(np.abs(self._keep(self.matrix.getDiagonal()).array_r))
        labels = np.arange(*self.matrix.owner_range, dtype=float)
        with ExitStack() as stack:
            scales = roots[self.rows] * self._fetching(self.columns, stack)(roots)
            strong = np.abs(self.values) >= _STRONG * scales
            rows, fetch = self.rows[strong], self._fetching(self.columns[strong], stack)
            while global_any(comm, lower := (found := fetch(labels)) < labels[rows]):
                np.minimum.at(labels, rows[lower], found[lower])
        return labels.astype(PETSc.IntType)

    def within(self, keys: np.ndarray) -> PETSc.Mat:
        """The matrix without its couplings between rows that have different keys."""
        with ExitStack() as stack:
            same = keys[self.rows] == self._fetching(self.columns, stack)(keys)
        counts = np.bincount(self.rows[same], minlength=len(keys))
        return self._rows(self.matrix.sizes[1], counts, self.columns[same], self.values[same])

    def aggregation(self, labels: np.ndarray) -> PETSc.Mat:
        """The prolongation from one unknown for each label to all rows that have it."""
        comm = lasting(self.matrix.comm.tompi4py())
        # Without symmetry, a label's own row may have taken a lower one; so ask which are in use.
        with ExitStack() as stack:
            used = self._keep(self.matrix.createVecRight())
            used.set(0)
            used.setValues(labels, np.ones(len(labels)))
            used.assemble()
            count = int(used.array_r.sum())
            numbers = np.cumsum(used.array_r) - 1 + count_before(comm, count)
            columns = self._fetching(labels, stack)(numbers)
        ones = np.ones(len(labels))
        return self._rows((count, None), ones, columns, ones)

    def keys_of(self, prolongation: PETSc.Mat, aggregation: PETSc.Mat) -> np.ndarray:
        """For each owned row, a number that stands for the set of columns it is interpolated from.

        So the unknowns over one vertex, edge or triangle of the plan have the same key.
        """
        product = self._keep(prolongation.matMult(aggregation))
        starts, columns, values = product.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        # Whole numbers that add exactly. Two sets with the same sum only share a larger block.
        codes = (columns.astype(np.uint64) + 1) ** 3 * np.uint64(0x9E3779B97F4A7C15) >> 20
        return np.bincount(rows, codes * (np.abs(values) > 1e-12), len(starts) - 1)

    def _rows(
        self, width: Any, counts: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> PETSc.Mat:
        """A matrix with as many rows, and `counts` entries in each."""
        starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
        csr, sizes = (starts, columns.astype(PETSc.IntType), values), (self.matrix.sizes[0], width)
        return self._keep(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.matrix.comm))


def column_levels(
    finest: PETSc.Mat, nodal: list[tuple[PETSc.Mat, PETSc.Mat]], keep: Keep
) -> tuple[list[tuple[PETSc.Mat, PETSc.Mat]], list[PETSc.Mat]]:
    """The coarse levels, and the matrix that each level's smoother inverts; finest first.

    Args:
        nodal: The level on P1 nodes of the `finest` matrix, or none if it is on them itself.
    """
    nodes = Couplings(nodal[0][0] if nodal else finest, keep)
    labels = nodes.labels()
    aggregation, blocks = nodes.aggregation(labels), [nodes.within(labels)]
    if nodal:
        fine = Couplings(finest, keep)
        blocks.insert(0, fine.within(fine.keys_of(nodal[0][1], aggregation)))
    return [*nodal, (keep(nodes.matrix.ptap(aggregation)), aggregation)], blocks
