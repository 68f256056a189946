"""Integrals that DOLFINx assembles."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx._jit import compile_form
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_sum


def integrate(grid: Grid, form: ufl.Form) -> float:
    """A UFL functional, summed over the ranks."""
    return 0.0 if form.empty() else global_sum(grid.comm, fem.assemble_scalar(compile_form(form)))


class CellIntegrals:
    """Several integrals over each owned cell, assembled as one form."""

    def __init__(self, grid: Grid, integrals: list[tuple[Expr, ufl.Measure]]) -> None:
        space = fem.functionspace(grid.mesh, ("DG", 0, (len(integrals),)))
        test = ufl.TestFunction(space)
        self._form = compile_form(sum(f * test[k] * dx for k, (f, dx) in enumerate(integrals)))
        rows = space.dofmap.list[: grid.count, 0]
        self._rows = slice(grid.count) if (rows == np.arange(grid.count)).all() else rows

    def __call__(self) -> np.ndarray:
        """(cell, integral) For the current values of the functions in them."""
        vector = fem.assemble_vector(self._form)
        return vector.array.reshape(-1, vector.block_size)[self._rows]
