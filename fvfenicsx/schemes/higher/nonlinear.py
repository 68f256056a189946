"""The equations of a scheme of higher degree as a nonlinear `System`."""

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.schemes.higher.system import HigherSystem
from fvfenicsx.solvers.nonlinear import solve_nonlinear
from fvfenicsx.solvers.options import Options
from fvfenicsx.solvers.system import System


def settle(scheme: HigherSystem, outer: Options, inner: Options) -> tuple[list[float], bool]:
    """Move the scheme's `u` from near a root to that root; returns as `solve_nonlinear`."""
    unknowns, u = scheme.unknowns, scheme.u
    grid, halo, owned = unknowns.grid, unknowns.halo, slice(unknowns.halo.owned)
    fixed = scheme.fixed[owned]
    scheme.take_matrix().destroy()

    def spread(amounts: np.ndarray) -> np.ndarray:
        return halo.assemble(unknowns.cells, amounts[:, None] / unknowns.cells.shape[1])[owned]

    def residual(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            defects = scheme.move_to(x)
            return np.where(fixed, 0, -defects[owned]), spread(scheme.balance.gross().sum(axis=1))

    def frozen() -> PETSc.Mat:
        return scheme.jacobian(u.copy())

    system = System(
        grid.comm,
        fixed,
        spread(grid.volumes),
        residual,
        scheme.jacobian,
        lambda matrix: scheme.solver(matrix, inner),
        frozen=frozen,
    )
    try:
        return solve_nonlinear(system, u.x.array[owned].copy(), outer, cold=False)
    except ConvergenceError as error:
        error.add_note(
            f"It did converge at degree 1. At degree {unknowns.degree}, u may overshoot to values "
            "at which the data makes no sense, as at a dry toe or a sharp front; use degree 1 there"
        )
        raise
