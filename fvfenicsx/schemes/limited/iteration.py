"""Solving the limited equations, by steps of the monotone scheme that has all the diffusion."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

import numpy as np

from fvfenicsx.errors import ConvergenceError, Notice
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_max, global_range, middle_of
from fvfenicsx.schemes.limited.acceleration import Aitken, Anderson
from fvfenicsx.schemes.limited.limiter import Limiter
from fvfenicsx.solvers.correction import UNDERFLOW
from fvfenicsx.solvers.linear import LinearSolver

# The last change, over the range of the values. New extrema may be about ten times as large.
_TOLERANCE = 1e-10
_ROUND_OFF = 8 * np.finfo(float).eps
_SOLVE_RTOL = 1e-3  # of an iterative solver in one step; a looser one misleads the acceleration
_DEPTH = 30  # steps that are mixed; more cost memory, fewer cost steps
# Steps without halving the change, which end an attempt. Fewer would smear fronts that were about
# to settle.
_PATIENCE, _OUTER_PATIENCE = 60, 30
# Each fall of the change to this share earns another attempt on the same equations. Round-off
# decides whether the last digits stall, and more caution would move the values by some percent.
_GAIN = 1e-2
_BOLDNESS = (1.0, 0.5, 0.15, 0.04)  # in turn; then every edge has its full diffusion
# A direct solver is renewed after this many steps, with less diffusion on the edges that needed
# little: a multiple of that need plus a share of the full amount, and at least half the last.
# Renewing sooner costs factorizations; less diffusion makes a step overshoot.
_RENEWAL, _MULTIPLE, _SHARE = 30, 2.0, 0.02
_FORCING = 1e-2  # how far a nonlinear problem's linearization is solved; less wastes steps


@dataclass(frozen=True)
class Linearized:
    """The central scheme near some values. Arrays are over the nodes.

    Attributes:
        solver: For its Jacobian with all of the limiter's diffusion.
        solver_with: Makes one with another diffusion.
        defects: The source less the outflow of each dual cell.
        sources: The net source of each node's value, taken as a constant.
    """

    limiter: Limiter
    solver: LinearSolver
    solver_with: Callable[[np.ndarray], LinearSolver]
    defects: np.ndarray
    sources: np.ndarray


class _Progress:
    """The sizes of an iteration's changes."""

    def __init__(self, patience: int) -> None:
        self.sizes: list[float] = []
        self._patience, self._best, self._since = patience, np.inf, 0
        self._first, self._attempts = 0, 1  # on the present equations

    def stalls(self, size: float) -> bool:
        self.sizes.append(size)
        self._since += 1
        if size < self._best / 2:
            self._best, self._since = size, 0
        return self._since > self._patience

    def restart(self) -> bool:
        """Begin another attempt. Returns whether the present equations have earned it."""
        sizes, self._best = self.sizes[self._first :], np.inf
        if min(sizes) < _GAIN**self._attempts * sizes[0]:
            self._attempts += 1
            return True
        self._first, self._attempts = len(self.sizes), 1
        return False

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f'the iteration of upwind="limited" did not converge: after {len(self.sizes)} steps, u '
            f"still changes by {self.sizes[-1]:.1e}; the problem may be singular, or its "
            "nonlinearity too strong for this mesh",
            self.sizes,
        )


class Iteration:
    """One solve. If it keeps stalling, the limiter adds more diffusion, which is always safe."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._stage = grid, 0

    def _spread(self, owned: np.ndarray) -> np.ndarray:
        values = np.empty(self._grid.nodes.size)
        values[: len(owned)] = owned
        return self._grid.nodes.share(values)

    def _tolerance(self, values: np.ndarray) -> float:
        low, high = global_range(self._grid.comm, values)
        return max(_TOLERANCE * (high - low) + _ROUND_OFF * max(-low, high), UNDERFLOW)

    def _stall(self, progress: _Progress) -> None:
        if progress.restart():
            return
        self._stage += 1
        if self._stage > len(_BOLDNESS):
            raise progress.failure()
        if self._stage == len(_BOLDNESS):
            message = (
                'the limiter of upwind="limited" did not settle, so this solve has all of its '
                "diffusion and is of first order; refine the mesh, or take shorter steps"
            )
            warnings.warn(message, Notice, stacklevel=2)

    def _diffusion(self, limiter: Limiter, values: np.ndarray, sources: np.ndarray) -> np.ndarray:
        if self._stage == len(_BOLDNESS):
            return limiter.diffusion
        return limiter.needed(values, sources, _BOLDNESS[self._stage])

    def linear(
        self, system: Linearized, values: np.ndarray, forcing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the values that solves the system, and the limiter's flows there.

        Args:
            forcing: Ends the iteration at this share of its first change.
        """
        grid, limiter, solver = self._grid, system.limiter, system.solver
        edges, full, owned = limiter.edges, limiter.diffusion, grid.nodes.owned
        start = values - middle_of(grid.comm, values)  # a datum would cost the drops their digits
        x, mixer = np.zeros(owned), Anderson(grid.comm, owned, _DEPTH)
        progress, held, most = _Progress(_PATIENCE), full, 0 * full
        with ExitStack() as renewed:
            while True:
                moved = self._spread(x)
                sources = system.sources - limiter.losses * moved
                diffusion = self._diffusion(limiter, start + moved, sources)
                most = np.maximum(most, diffusion)
                if len(progress.sizes) % _RENEWAL == _RENEWAL - 1 and solver.direct:
                    held = np.clip(_MULTIPLE * most + _SHARE * full, held / 2, full)
                    renewed.close()
                    solver, most = renewed.enter_context(system.solver_with(held)), 0 * full
                    mixer.forget()
                flows = diffusion * edges.drops(start + moved)
                defects = system.defects - edges.outflows(flows - held * edges.drops(moved))
                change = solver.solve(defects[:owned] - solver.multiply(x), _SOLVE_RTOL)
                size = global_max(grid.comm, np.abs(change))
                if progress.stalls(size):
                    self._stall(progress)
                    mixer.forget()
                elif size > max(self._tolerance(values + moved), forcing * progress.sizes[0]):
                    x = mixer.step(x, change)
                else:
                    last = self._spread(change)
                    return moved + last, flows + held * edges.drops(last)

    def nonlinear(
        self,
        linearize: Callable[[np.ndarray], AbstractContextManager[Linearized]],
        values: np.ndarray,
        limit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, str | None]],
        balanced: Callable[[np.ndarray, np.ndarray], bool],
    ) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """From values near the solution, the solution, its flows, and the size of each change.

        Args:
            limit: As `System.limit`.
            balanced: Whether values and flows balance the dual cells.
        """
        grid, owned = self._grid, self._grid.nodes.owned
        relaxation, progress = Aitken(grid.comm), _Progress(_OUTER_PATIENCE)
        while True:
            with linearize(values) as system:
                change, flows = self.linear(system, values, _FORCING)
            x, size = values[:owned], global_max(grid.comm, np.abs(change))
            if size <= self._tolerance(values):
                result = self._spread(x + limit(x, change[:owned])[0])
                if balanced(result, flows):
                    return result, flows, progress.sizes
            if progress.stalls(size):
                self._stall(progress)
                relaxation = Aitken(grid.comm)
            else:
                values = self._spread(x + limit(x, relaxation.step(change[:owned]))[0])
