"""Newton's method, or the method that the options choose, by PETSc's SNES."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fvfenicsx.errors import ConvergenceError
from fvfenicsx.parallel import global_any, global_max
from fvfenicsx.solvers.options import Options, petsc_cause, set_options
from fvfenicsx.solvers.system import Iterate, Linearization, System, safe_norm

# The imbalance of each row at which SNES may stop. One more Newton step squares it.
CLOSE = 1e-7
_NEWTON_STEPS = 25  # more seldom help, unless the start is closer
_OTHER_STEPS = 200  # for methods that converge only linearly
_DIVERGED = 1e12  # a residual that has grown by this factor does not come back
AMBIGUOUS = "there may be several roots"
_REASONS = PETSc.SNES.ConvergedReason
_NAMES = {value: name for name, value in vars(_REASONS).items() if name.startswith("DIV")}


@dataclass(frozen=True)
class Tolerances:
    """The user's `snes_rtol`, `snes_atol` and `snes_stol`, or 0, in the system's own units."""

    rtol: float = 0.0
    atol: float = 0.0
    stol: float = 0.0

    @classmethod
    def of(cls, options: Options) -> "Tolerances":
        return cls(*(float(options.get(f"snes_{name}", 0)) for name in ("rtol", "atol", "stol")))

    def met(self, history: list[float], step: float, point: Iterate) -> bool:
        """Whether one holds at the last point of a history, which a step of that norm led to."""
        small = history[-1] < max(self.rtol * history[0], self.atol)
        return small or step < self.stol * safe_norm(point.comm, point.x)


@dataclass(frozen=True)
class Outcome:
    """Where a method ended.

    Attributes:
        failure: Why that is no solution, or `None`.
        loose: Whether the user's `Tolerances` ended it.
    """

    x: np.ndarray
    failure: str | None = None
    loose: bool = False


def newton(
    system: System, start: np.ndarray, options: Options, history: list[float], *, wary: bool
) -> Outcome:
    """Run SNES, and add the residual norm of each iterate to the history.

    Args:
        wary: Whether to give up where the source grows with the unknown. There may then be
            several roots, and Newton's method does not tell them apart.
    """
    comm, method = system.comm, str(options.get("snes_type", "newtonls"))
    with_jacobian = "newton" in method or method.startswith("ksp")
    with ExitStack() as stack:
        calls = stack.enter_context(_Callbacks(system, start, options, history, wary))
        if not with_jacobian:
            calls.precondition()
        unknowns = PETSc.Vec().createWithArray(np.zeros(len(start)), (len(start), None), comm=comm)
        values = unknowns.duplicate()
        jacobian = PETSc.Mat().createPython((unknowns.sizes, unknowns.sizes), calls, comm=comm)
        snes = PETSc.SNES().create(comm)
        ksp = snes.getKSP()
        pc = ksp.getPC()
        for thing in (unknowns, values, jacobian, snes, ksp, pc):
            stack.callback(thing.destroy)
        snes.setFunction(calls.residual, values)
        snes.setJacobian(calls.linearize, jacobian)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(calls)
        defaults: dict[str, object] = {
            "snes_max_it": _NEWTON_STEPS if method == "newtonls" else _OTHER_STEPS,
            "snes_tr_delta0": _DIVERGED,  # the first trust region holds the whole Newton step
            "snes_tr_deltamax": _DIVERGED,
            "snes_linesearch_maxlambda": 1,
        }
        if method.startswith("vi"):
            bounds = [values.duplicate(), values.duplicate()]
            for bound, value in zip(bounds, (PETSc.NINFINITY, PETSc.INFINITY)):
                stack.callback(bound.destroy)
                bound.set(value)
            snes.setVariableBounds(*bounds)
        # The test below applies the tolerances, as SNES sees only scaled rows and unknowns.
        set_options(snes, defaults | dict(options), stack)
        snes.setTolerances(rtol=0, atol=0, stol=0)
        snes.setConvergenceTest(calls.converged)
        try:
            snes.solve(None, unknowns)
        except PETSc.Error as error:
            raise ConvergenceError(
                f'the nonlinear solver failed: PETSc cannot run snes_type "{method}" with these '
                f'petsc_options ({petsc_cause(error)}); the default is "newtonls"',
                history,
            ) from None
        reason, x = snes.getConvergedReason(), calls.position(unknowns)
    if reason > 0 or calls.done:
        return Outcome(x, None, calls.loose)
    return Outcome(x, calls.obstacle or _NAMES.get(reason, "it diverged"))


class _Callbacks(ExitStack):
    """What SNES calls. It sees the change from the start, and rows over their first diagonal.

    So neither units, nor a datum, nor a contrast reach its line search. The Jacobian and its
    inverse are a `LinearSolver`'s, with its fallbacks.
    """

    def __init__(
        self, system: System, start: np.ndarray, options: Options, history: list[float], wary: bool
    ) -> None:
        super().__init__()
        self._system, self._start, self._history, self._wary = system, start, history, wary
        self._tolerances, self._preconditioned = Tolerances.of(options), False
        self._first = self._point = self._last = system.at(start)
        self._linear = self.enter_context(Linearization(system))
        self._linearized_at, diagonal = start, self._linear.diagonal
        self._weights = np.where(diagonal > 0, diagonal, global_max(system.comm, diagonal) or 1)
        self._unit = safe_norm(system.comm, self._point.residual / self._weights) or 1.0
        self.done = self.loose = False
        self.obstacle: str | None = None

    def precondition(self) -> None:
        """Multiply the residual by the first Jacobian's inverse, for a method that takes none."""
        self._preconditioned = True

    def position(self, change: PETSc.Vec) -> np.ndarray:
        return self._start + np.where(self._system.fixed, 0, self._unit * change.array_r)

    def _move(self, change: PETSc.Vec) -> Iterate:
        x = self.position(change)
        if global_any(self._system.comm, x != self._point.x):
            self._point = self._system.at(x)
        return self._point

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        try:
            return self._linear.solve(rhs)
        except ConvergenceError as error:
            self.obstacle = str(error)
            return np.full(len(rhs), np.inf)  # SNES takes that for a failure

    def residual(self, _: PETSc.SNES, change: PETSc.Vec, result: PETSc.Vec) -> None:
        last = self._last.x
        if self._system.limit(last, self.position(change) - last)[1]:
            result.set(np.inf)  # a line search then goes back
            return
        residual = self._move(change).residual
        scaled = self._solve(residual) if self._preconditioned else residual / self._weights
        result.array[:] = scaled / self._unit

    def linearize(self, _: PETSc.SNES, change: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        x = self._move(change).x
        if not self._preconditioned and global_any(self._system.comm, x != self._linearized_at):
            self.close()
            self._linear, self._linearized_at = self.enter_context(Linearization(self._system)), x

    def converged(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        change = snes.getSolution()
        point, comm = self._move(change), self._system.comm
        change.destroy()
        step = safe_norm(comm, point.x - self._last.x) or np.inf
        self._last = point
        self._history.append(point.norm)
        if not norms[2] < _DIVERGED:
            return _REASONS.DIVERGED_DTOL
        self.loose = self._tolerances.met(self._history, step, point)
        own = self._tolerances == Tolerances()
        balanced = point.imbalance(self._linear.diagonal) <= (CLOSE if own else 0)
        if self.loose or balanced:
            self.done = not point.ran_away(self._first)
            return _REASONS.CONVERGED_FNORM_RELATIVE if self.done else _REASONS.DIVERGED_DTOL
        if self._wary and global_any(comm, self._linear.growth):
            self.obstacle = AMBIGUOUS
            return _REASONS.DIVERGED_LOCAL_MIN
        return _REASONS.DIVERGED_MAX_IT if count >= snes.max_it else _REASONS.ITERATING

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        product = self._linear.solver.multiply(x.array_r) / self._weights
        result.array[:] = x.array_r if self._preconditioned else product

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        product = self._linear.solver.multiply(x.array_r / self._weights, transposed=True)
        result.array[:] = x.array_r if self._preconditioned else product

    def apply(self, _: PETSc.PC, x: PETSc.Vec, result: PETSc.Vec) -> None:
        rhs = x.array_r
        result.array[:] = rhs if self._preconditioned else self._solve(rhs * self._weights)
