"""A nonlinear system, its linearization, and the scale in which each of its rows is judged."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.parallel import global_any, global_max, global_range, global_sum
from fvfenicsx.solvers.assembly import add_diagonal, line_sums
from fvfenicsx.solvers.linear import LinearSolver

# Of each linear solve; a looser one would spoil the quadratic convergence.
STEP_RTOL = 1e-8
# A row with no flow is judged by the flow that this share of the solution's variation would drive.
# Less would ask for digits of values that are as good as zero.
_STAGNANT = 1e-3
# What the last digits of the unknowns do to a row, over its diagonal times its unknown.
_ROUND_OFF = 16 * np.finfo(float).eps
# A column sum below this share of the diagonal is the round-off of fluxes that cancel.
_CANCELLED = 1e-11
_FLOATING = 1e-14  # the same, where a weak exchange must not be mistaken for none
# A stable system answers a source with a rise. A scheme that is not monotone may undershoot by
# this share of it; more would hide a mode that grows.
_UNDERSHOOT = 0.5
# Unknowns that have grown by this factor must have shed all but this share of the first residual.
# Otherwise only their round-off makes the rows look balanced.
RUNAWAY, _SHED = 1e3, 1e-2


def _unlimited(x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, str | None]:
    return step, None


@dataclass(frozen=True)
class System:
    """The steady state of `capacities * dx/dt + residual(x) = 0`, on this rank's owned unknowns.

    Attributes:
        fixed: A mask of the unknowns that keep their first value.
        capacities: Positive weights, such as the volume that belongs to each unknown.
        residual: Moves to a point. Returns each row's outflow less its source, 0 if it is fixed,
            and the sum of the absolute values of the row's terms.
        jacobian: The matrix at the current point, without boundary conditions.
        solver: Takes over such a matrix.
        limit: Shortens the entries of a step from a point that would leave the range in which
            the equations hold. If it did so on any rank, it also says what would have happened.
        frozen: Picard's matrix at the current point, if the operator's coefficients depend on it.
    """

    comm: MPI.Comm
    fixed: np.ndarray
    capacities: np.ndarray
    residual: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    jacobian: Callable[[], PETSc.Mat]
    solver: Callable[[PETSc.Mat], LinearSolver]
    limit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, str | None]] = _unlimited
    frozen: Callable[[], PETSc.Mat] | None = None

    def at(self, x: np.ndarray) -> "Iterate":
        """Move to a point."""
        return Iterate(self.comm, x, *self.residual(x))


@dataclass(frozen=True)
class Iterate:
    """A point, with what `System.residual` gave there."""

    comm: MPI.Comm
    x: np.ndarray
    residual: np.ndarray
    gross: np.ndarray

    @property
    def norm(self) -> float:
        return safe_norm(self.comm, self.residual)

    @property
    def size(self) -> float:
        return global_max(self.comm, np.abs(self.x))

    @property
    def variation(self) -> float:
        low, high = global_range(self.comm, self.x)
        return high - low

    def ran_away(self, first: "Iterate") -> bool:
        """Whether the unknowns have grown far beyond the first, and the net residual remains."""
        net, load = (global_sum(self.comm, r) for r in (self.residual, np.abs(first.residual)))
        return self.size > RUNAWAY * first.size and abs(net) > _SHED * load

    def imbalance(self, diagonal: np.ndarray) -> float:
        """The largest residual beyond round-off, each relative to the terms of its own row."""
        stagnant = _STAGNANT * diagonal * self.variation
        scales = np.minimum(self.gross + stagnant, global_max(self.comm, self.gross))
        excess = np.abs(self.residual) - _ROUND_OFF * diagonal * np.abs(self.x)
        return global_max(self.comm, np.maximum(excess, 0) / np.where(scales > 0, scales, 1))


def safe_norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """The Euclidean norm, also where squares would overflow or vanish; infinite for NaN."""
    largest = global_max(comm, np.abs(values))
    if not 0 < largest < np.inf:
        return largest
    return largest * float(np.sqrt(global_sum(comm, (values / largest) ** 2)))


class Linearization(ExitStack):
    """The Jacobian at the system's current point, plus `rate` times its capacities.

    Attributes:
        diagonal: The size of the Jacobian's diagonal.
        growth: How fast the net source rises with each unknown, or 0.
        floating: Whether no unknown changes the net residual, so that nothing fixes their level.
        shift: What was added to the diagonal.
    """

    def __init__(self, system: System, rate: float = 0.0) -> None:
        super().__init__()
        self._comm, matrix = system.comm, system.jacobian()
        diagonal, rows, columns = line_sums(matrix)
        self._finite = not global_any(self._comm, ~np.isfinite(rows) & ~system.fixed)
        self.diagonal = np.abs(np.nan_to_num(diagonal, posinf=0, neginf=0))
        growing = ~system.fixed & (-columns > _CANCELLED * self.diagonal)
        self.growth = np.where(growing, -columns, 0)
        anchors = system.fixed | (np.abs(columns) > _FLOATING * self.diagonal)
        self.floating, self._rate = not global_any(self._comm, anchors), rate
        self.shift = rate * system.capacities
        # An unknown on which nothing depends, as in a dry region, must not make a singular matrix.
        idle = (
            (self.diagonal + self.shift == 0) * _CANCELLED * global_max(self._comm, self.diagonal)
        )
        add_diagonal(matrix, self.shift + idle)
        self.solver = self.enter_context(system.solver(matrix))

    def solve(self, rhs: np.ndarray, rtol: float = STEP_RTOL) -> np.ndarray:
        """Raises `ConvergenceError` if the matrix is singular or not finite."""
        if not self._finite:
            raise ConvergenceError("a coefficient has no finite derivative with respect to u")
        if self.floating and self._rate == 0:
            raise ConvergenceError("nothing fixes the level of u")
        return self.solver.solve(rhs, rtol)

    def is_stable(self) -> bool:
        """Whether every disturbance grows more slowly than the `rate`."""
        if not global_any(self._comm, self.growth):
            return True
        rise = self.solve(self.growth)
        return global_max(self._comm, -rise) < _UNDERSHOOT * global_max(self._comm, rise)
