"""Geometric multigrid on the nested meshes that refinement leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fvfenicsx.mesh.refinement import Prolongation

COARSEST = 3000  # unknowns, below which a direct solve costs less than another level


def coarse_levels(
    matrix: PETSc.Mat,
    fixed: np.ndarray,
    hierarchy: Sequence[Prolongation],
    keep: Callable[[Any], Any],
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """(Galerkin operator, prolongation from it) for each coarser level, finest first.

    Refinements that add few nodes are merged, so that the work falls from level to level.

    Args:
        fixed: A mask of the owned Dirichlet rows of `matrix`.
        keep: Takes each PETSc object that is made, to destroy it later, and returns it.
    """
    levels, pending = [], None
    free = keep(matrix.createVecLeft())
    free.array[:] = ~fixed
    for number, step in enumerate(reversed(hierarchy), 1):
        if matrix.size[0] <= COARSEST:
            break
        single = keep(_interpolation(step, matrix.comm))
        pending = single if pending is None else keep(pending.matMult(single))
        fine, coarse = pending.size
        if fine < 2 * coarse and number < len(hierarchy):
            continue
        # A coarse node is fixed if its hat function reaches a fixed node.
        touched = keep(pending.createVecRight())
        fixed_nodes = keep(free.copy())
        fixed_nodes.array[:] = 1 - free.array_r
        pending.multTranspose(fixed_nodes, touched)
        free = keep(touched.copy())
        free.array[:] = touched.array_r == 0
        pending.diagonalScale(None, free)
        matrix = keep(matrix.ptap(pending))
        diagonal = keep(matrix.getDiagonal())
        diagonal.array[free.array_r == 0] = 1
        matrix.setDiagonal(diagonal)
        levels.append((matrix, pending))
        pending = None
    return levels


def _interpolation(step: Prolongation, comm: PETSc.Comm) -> PETSc.Mat:
    entries = np.diff(step.parents, axis=1, prepend=-1) > 0
    counts = entries @ np.ones(entries.shape[1], int)
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(PETSc.IntType)
    weights = np.repeat(1 / counts, counts) if step.weights is None else step.weights[entries]
    csr = starts, step.parents[entries].astype(PETSc.IntType), weights
    return PETSc.Mat().createAIJ(((len(counts), None), (step.coarse, None)), csr=csr, comm=comm)


def install(pc: PETSc.PC, levels: list[tuple[PETSc.Mat, PETSc.Mat]], keep: Any) -> None:
    """Give a `PCMG` its operators and prolongations."""
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    for level, (operator, prolongation) in enumerate(reversed(levels)):
        keep(pc.getMGSmoother(level)).setOperators(operator)
        pc.setMGInterpolation(level + 1, prolongation)
