"""Matrices from UFL forms."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from fvfenicsx._jit import compile_form
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.solvers.linear import LinearSolver
from fvfenicsx.solvers.options import Options

_SMALL_MESH = 20_000  # cells, below which loading a form takes longer than listing its entries


def assemble(form: ufl.Form | dolfinx.fem.Form) -> PETSc.Mat:
    """The matrix of a bilinear form, without boundary conditions."""
    compiled = compile_form(form) if isinstance(form, ufl.Form) else form
    matrix = dolfinx.fem.petsc.assemble_matrix(compiled)
    matrix.assemble()
    return matrix


def from_entries(
    comm: MPI.Comm, owned: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """The sum of entries given by global numbers; those in a negative column are ignored."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((owned, None), (owned, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(a.astype(PETSc.IntType).ravel() for a in (rows, columns)))
    matrix.setValuesCOO(np.ravel(values))
    matrix.assemble()
    return matrix


def add_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Add to the diagonal of the owned rows, in place."""
    diagonal = matrix.createVecLeft()
    diagonal.array[:] = values
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    diagonal.destroy()


def diffusion_solver(
    domain: Domain,
    tensors: np.ndarray,
    fixed: np.ndarray,
    shift: np.ndarray,
    options: Options | None = None,
) -> LinearSolver:
    """A solver for the P1 stiffness matrix of (cell, d, d) tensors, plus a diagonal `shift`."""
    grid = domain.grid
    if grid.total < _SMALL_MESH:
        numbers, width = grid.nodes.global_indices()[grid.cells], grid.dim + 1
        local = grid.volumes[:, None, None] * grid.gradients @ tensors @ grid.gradients.mT
        rows, columns = np.repeat(numbers, width, axis=1), np.tile(numbers, width)
        matrix = from_entries(grid.comm, grid.nodes.owned, rows, columns, local)
    else:
        u, v = ufl.TrialFunction(grid.space), ufl.TestFunction(grid.space)
        matrix = assemble(ufl.dot(grid.cell_function(tensors) * ufl.grad(u), ufl.grad(v)) * ufl.dx)
    add_diagonal(matrix, shift[: grid.nodes.owned])
    fixed = fixed[: grid.nodes.owned]
    return LinearSolver(
        matrix, fixed, symmetric=True, dim=grid.dim, hierarchy=domain.hierarchy, options=options
    )


def line_sums(matrix: PETSc.Mat) -> np.ndarray:
    """(3, owned row) The diagonal, the row sums and the column sums."""
    ones, result = matrix.createVecs()
    ones.set(1)
    sums = [matrix.getDiagonal(result).array_r.copy()]
    for product in (matrix.mult, matrix.multTranspose):
        product(ones, result)
        sums.append(result.array_r.copy())
    ones.destroy()
    result.destroy()
    return np.array(sums)
