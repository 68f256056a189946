"""The equations of a scheme of higher degree as a nonlinear `System`."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.admissible import Admissible
from fvfenicsx.schemes.higher.forms import rule
from fvfenicsx.schemes.higher.system import HigherSystem
from fvfenicsx.solvers.linear import LinearSolver
from fvfenicsx.solvers.nonlinear import solve_nonlinear
from fvfenicsx.solvers.options import Options
from fvfenicsx.solvers.system import System


class _Admissible(Admissible):
    """The barriers at the points of the scheme's rule. A cell's unknowns are held back together."""

    def __init__(self, equation: Equation, unknowns: Unknowns, in_time: bool) -> None:
        super().__init__(equation, unknowns.space, in_time=in_time)
        self._unknowns = unknowns

    def _points(self, dim: int) -> np.ndarray:
        return rule(dim, self._unknowns.degree).points

    def _counted(self, facets: np.ndarray | None) -> np.ndarray:
        return np.array(True)

    def _by_unknown(self, shares: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        dofs = self._unknowns.cells if facets is None else self._unknowns.boundary[facets]
        least = np.broadcast_to(shares.min(axis=1, keepdims=True), dofs.shape)
        return -self._unknowns.halo.largest(dofs, -least, -1.0)


def as_system(
    equation: Equation,
    scheme: HigherSystem,
    solver: Callable[[PETSc.Mat], LinearSolver],
    *,
    in_time: bool = False,
) -> System:
    """Its `residual` moves the scheme's `u`."""
    unknowns, u = scheme.unknowns, scheme.u
    grid, halo, owned = unknowns.grid, unknowns.halo, slice(unknowns.halo.owned)
    fixed = scheme.fixed[owned]

    def spread(amounts: np.ndarray) -> np.ndarray:
        return halo.assemble(unknowns.cells, amounts[:, None] / unknowns.cells.shape[1])[owned]

    def residual(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            defects = scheme.move_to(x)
            return np.where(fixed, 0, -defects[owned]), spread(scheme.balance.gross().sum(axis=1))

    def frozen() -> PETSc.Mat:
        return scheme.jacobian(u.copy())

    return System(
        grid.comm,
        fixed,
        spread(grid.volumes),
        residual,
        scheme.jacobian,
        solver,
        _Admissible(equation, unknowns, in_time).limit,
        frozen,
    )


def settle(
    equation: Equation, scheme: HigherSystem, outer: Options, inner: Options
) -> tuple[list[float], bool]:
    """Move the scheme's `u` from near a root to that root; returns as `solve_nonlinear`."""
    scheme.take_matrix().destroy()
    system = as_system(equation, scheme, lambda matrix: scheme.solver(matrix, inner))
    unknowns = scheme.unknowns
    try:
        start = scheme.u.x.array[: unknowns.halo.owned].copy()
        return solve_nonlinear(system, start, outer, cold=False)
    except ConvergenceError as error:
        error.add_note(
            f"It did converge at degree 1. At degree {unknowns.degree}, u may overshoot to values "
            "at which the data makes no sense, as at a dry toe or a sharp front; use degree 1 there"
        )
        raise
