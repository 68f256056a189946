"""Nonlinear systems: PETSc's Newton method with a line search, and Picard steps where it fails."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.parallel import global_norm
from fvfenicsx.solvers.linear import LinearSolver, Options, set_options

# One more Newton step, which the caller takes, squares this.
_CLOSE = 1e-7
# Picard steps before the second and the third try of Newton's method. They are slow, but safe.
_PICARD_STEPS = (10, 40)
_NEWTON_STEPS = 25  # more seldom help, unless the start is closer
_STEP_RTOL = 1e-8  # of each linear solve; a looser one would spoil the quadratic convergence
# A Picard step grows by this factor while the residual falls, and halves down to this length.
_LENGTHEN, _SHORTEST = 1.5, 0.1


@dataclass(frozen=True)
class System:
    """A nonlinear system on this rank's owned unknowns.

    Attributes:
        residual: Moves to a point. Returns the residual there, 0 in fixed rows, and the imbalance.
        linearize: A solver with the matrix at the current point: the exact Jacobian, or if the
            argument is true, Picard's matrix, in which the coefficients are frozen.
    """

    comm: Any
    residual: Callable[[np.ndarray], tuple[np.ndarray, float]]
    linearize: Callable[[bool], LinearSolver]


def solve_nonlinear(system: System, x: np.ndarray, options: Options, *, cold: bool) -> list[float]:
    """Move the system close to its solution, and return the residual norm of each iterate.

    Args:
        x: The first guess.
        options: PETSc's `snes_` options. If they limit the steps, nothing else is tried.
        cold: Whether the guess is a poor one, which a Picard step should improve first.
    """
    history: list[float] = []
    rounds = (int(cold),) if "snes_max_it" in options else (int(cold), *_PICARD_STEPS)
    for steps in rounds:
        start = _picard(system, x, steps, history)
        x = start.copy()
        if (reason := _newton(system, x, options, history)) is None:
            system.residual(x)
            return history
        x = start
    shown = ", ".join(f"{norm:.2e}" for norm in history[-8:])
    raise ConvergenceError(
        f"the nonlinear solver did not converge ({reason}); the last residuals were {shown}. The "
        "problem may have no solution, or need a closer `guess`",
        history,
    )


def _picard(system: System, x: np.ndarray, steps: int, history: list[float]) -> np.ndarray:
    """Picard steps, which are shortened while the residual does not fall."""
    residual, imbalance = system.residual(x)
    length, size = 1.0, global_norm(system.comm, residual)
    for _ in range(steps):
        if imbalance <= 1e3 * _CLOSE:
            break
        history.append(size)
        try:
            with system.linearize(True) as solver:
                change = solver.solve(residual, _STEP_RTOL)
        except ConvergenceError:
            break
        while True:
            residual, imbalance = system.residual(x - length * change)
            if np.isfinite(size := global_norm(system.comm, residual)):
                break
            if (length := length / 2) < 1e-6:
                return x
        x = x - length * change
        length = min(_LENGTHEN * length, 1.0) if size < history[-1] else max(length / 2, _SHORTEST)
    return x


def _newton(system: System, x: np.ndarray, options: Options, history: list[float]) -> str | None:
    """Run SNES on `x`, in place. Returns why it failed, or `None`."""
    residual, imbalance = system.residual(x)
    scale = global_norm(system.comm, residual)
    if imbalance <= _CLOSE or not np.isfinite(scale):
        history.append(scale)
        return None if imbalance <= _CLOSE else "the residual is not finite"
    with ExitStack() as stack:
        step = stack.enter_context(_Step(system, scale))
        unknowns = PETSc.Vec().createWithArray(x, (len(x), None), comm=system.comm)
        values = unknowns.duplicate()
        jacobian = PETSc.Mat().createPython(
            (unknowns.sizes, unknowns.sizes), step, comm=system.comm
        )
        snes = PETSc.SNES().create(system.comm)
        ksp = snes.getKSP()
        pc = ksp.getPC()
        for thing in (unknowns, values, jacobian, snes, ksp, pc):
            stack.callback(thing.destroy)
        snes.setFunction(step.residual, values)
        snes.setJacobian(step.linearize, jacobian)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(step)
        snes.setMonitor(lambda _, count, norm: history.append(norm * scale))
        snes.setConvergenceTest(step.converged)
        defaults = {"snes_linesearch_type": "bt", "snes_max_it": _NEWTON_STEPS, "snes_stol": 1e-13}
        set_options(snes, defaults | dict(options), stack)
        snes.solve(None, unknowns)
        reason = snes.getConvergedReason()
    names = {v: k for k, v in vars(PETSc.SNES.ConvergedReason).items() if k.startswith("DIV")}
    return None if reason > 0 else names.get(reason, "diverged")


class _Step(ExitStack):
    """What SNES calls. The Jacobian and its inverse are a `LinearSolver`'s, with its fallbacks."""

    def __init__(self, system: System, scale: float) -> None:
        super().__init__()
        self._system, self._scale, self._imbalance = system, scale, np.inf

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        residual, self._imbalance = self._system.residual(x.array_r)
        result.array[:] = residual / self._scale

    def linearize(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.close()
        self._system.residual(x.array_r)
        self._solver = self.enter_context(self._system.linearize(False))

    def converged(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        reasons, (size, step, residual) = PETSc.SNES.ConvergedReason, norms
        if not residual < 1e12:
            return reasons.DIVERGED_DTOL
        # At high contrast, round-off in u keeps the imbalance up however small the steps get.
        if self._imbalance <= _CLOSE or (count and step <= 1e-13 * size):
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if count >= snes.max_it else reasons.ITERATING

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._solver.multiply(x.array_r) / self._scale

    def apply(self, _: PETSc.PC, x: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            result.array[:] = self._solver.solve(x.array_r, _STEP_RTOL) * self._scale
        except ConvergenceError:
            result.set(np.nan)  # SNES takes that for a failed linear solve
