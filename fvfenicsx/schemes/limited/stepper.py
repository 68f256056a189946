"""The limited scheme in time.

Each step first takes backward Euler's with the monotone scheme. That and the last values bound the
explicit terms: the formula's history, and the flows that turn the lumped storage into the
consistent one, which keeps a pulse in phase. The rest is a steady limited solve.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fvfenicsx.dual.balance import DualBalance, incidence
from fvfenicsx.errors import ConvergenceError
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import undefined_data
from fvfenicsx.parallel import global_any, global_max
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.limited.couplings import Couplings
from fvfenicsx.schemes.limited.edges import Edges
from fvfenicsx.schemes.limited.history import limited_flows, limited_history
from fvfenicsx.schemes.limited.iteration import Iteration, Linearized
from fvfenicsx.schemes.limited.limiter import Limiter
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.transient.nodal import NodalStepper
from fvfenicsx.schemes.transient.stepper import Step
from fvfenicsx.solvers.assembly import add_diagonal, assemble
from fvfenicsx.solvers.correction import IMBALANCE
from fvfenicsx.solvers.implicit import Kept
from fvfenicsx.solvers.linear import LinearSolver

_ROUGH = 0.1  # how far a step is solved for the rate in the consistent storage; less costs solves
_SAME_WEIGHT = 1e-11  # the iteration takes a kept matrix as exact, so this is an imbalance
_FADED = 0.01  # a solution that has fallen to this share has lost two digits
_BOUNDS_RTOL = 1e-11  # of the monotone step, whose errors would pass for bounds


class LimitedStepper(NodalStepper):
    """A `Stepper`. A nonlinear problem keeps its storage lumped."""

    def __init__(self, scheme: Any, equation: Equation, *, repeated: bool) -> None:
        super().__init__(scheme, equation, repeated=repeated)
        self._solvers: Kept[LinearSolver] = Kept(_SAME_WEIGHT)
        self._matrix: PETSc.Mat | None = None
        self._known: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._moved: np.ndarray | float = 0.0  # the history that corners got from elsewhere

    def load(self, equation: Equation) -> None:
        content = self._content
        super().load(equation)
        if self._content is not content:
            self._solvers.close()

    def _discretize(self, equation: Equation) -> None:
        old = self._discrete
        super()._discretize(equation)
        assert self._discrete is not None
        if old is None:
            self._edges = Edges(self._grid, self._conductance)
        if self._discrete is not old:
            discretize = with_lumps(self._scheme.discretization(equation))
            self._couplings = Couplings(self._discrete, discretize, self._u, self._edges)
        if equation.nonlinear:
            return
        matrix, self._known = assemble(self._slope), None
        if self._matrix is None or not matrix.equal(self._matrix):
            self._close_matrices()
            self._matrix, self._limiter = matrix, self._couplings.limiter()
        else:
            matrix.destroy()
            if self._discrete is not old:
                self._limiter = self._couplings.limiter()

    def _know(self, values: np.ndarray) -> None:
        """Keep a linear scheme's terms at some values; anew once their round-off would show."""
        comm = self._grid.comm
        size = global_max(comm, np.abs(values))
        if self._known is None or size < _FADED * global_max(comm, np.abs(self._known[0])):
            steady = self._steady_at(values)
            if global_any(comm, ~np.isfinite(steady.defects)):
                raise undefined_data(self._equation)
            self._known = values.copy(), steady.defects, self._couplings.sources(steady)

    def advance(self, step: Step) -> np.ndarray:
        grid, fixed = self._grid, self._fixed
        monotone = self._monotone(Step(step.weight, 0.0, step.last, step.last))
        low = self._edges.range_around(np.minimum(step.last, monotone))[0]
        high = self._edges.range_around(np.maximum(step.last, monotone))[1]
        rooms = step.weight * np.array(
            [self._gained(high, step.last), self._gained(step.last, low)]
        )
        gains = history = np.zeros(grid.nodes.size)
        if step.lag:
            history = step.lag * self._gained(step.last, step.before)
            gains = limited_history(grid, history, rooms, fixed)
        self._step = self._with_history(step, gains - history)
        if self._linear:
            self._values = self._linear_step(monotone, gains, rooms - np.outer([1, -1], gains))
        else:
            self._values = self._nonlinear_step(monotone, gains)
        if not self._algebraic:
            self._steady = self._steady_at(self._values)
        return self._values

    def _gained(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        if self._content.linear:
            return self._capacities * (new - old)
        return self._grid.nodes.assemble(self._grid.cells, self._content.gained(new, old))

    def _with_history(self, step: Step, added: np.ndarray) -> Step:
        """The step whose rate of storage is the one that is solved for."""
        grid = self._grid
        if not self._content.linear:
            self._moved = (
                (added / self._volumes)[grid.cells] * grid.volumes[:, None] / (grid.dim + 1)
            )
        elif step.lag:
            scale = step.lag * np.where(self._capacities > 0, self._capacities, 1)
            return replace(step, before=step.before - added / scale)
        return step

    def _monotone(self, step: Step) -> np.ndarray:
        """The result of a step with all of the limiter's diffusion."""
        if not self._linear:
            return super().advance(step)
        self._step, values = step, step.last.copy()
        values[self._fixed] = self._walls
        self._know(values)
        system = self._linear_system(values, 0.0)
        flows = self._limiter.diffusion * self._edges.drops(values)
        defects = system.defects - self._edges.outflows(flows)
        values[self._owned] += system.solver.solve(defects, _BOUNDS_RTOL)
        return self._grid.nodes.share(values)

    def _linear_system(self, values: np.ndarray, gains: np.ndarray | float) -> Linearized:
        assert self._matrix is not None and self._known is not None
        step, limiter, (known, defects, sources) = self._step, self._limiter, self._known
        change, product = self._matrix.createVecs()
        change.array[:] = (values - known)[self._owned]
        self._matrix.mult(change, product)
        defects = defects + gains - step.weight * self._gained(values, step.last)
        defects[self._owned] -= product.array_r
        change.destroy()
        product.destroy()
        solver, _ = self._solvers.get(step.weight, lambda: self._solver_with(limiter.diffusion))
        sources = sources - limiter.losses * (values - known)
        return Linearized(limiter, solver, self._solver_with, defects, sources)

    def _solver_with(self, diffusion: np.ndarray) -> LinearSolver:
        if self._linear and self._matrix is not None:
            matrix = self._matrix.copy()
            add_diagonal(matrix, self._step.weight * self._capacities[self._owned])
        else:
            matrix = super()._jacobian()
        return LinearSolver(
            self._edges.diffuse(matrix, diffusion),
            self._fixed[self._owned],
            symmetric=False,
            dim=self._grid.dim,
            hierarchy=self._equation.domain.hierarchy,
            convective=self._convective,
            repeated=True,
            stable=True,
        )

    def _linear_step(self, values: np.ndarray, gains: np.ndarray, rooms: np.ndarray) -> np.ndarray:
        grid, edges, iteration = self._grid, self._edges, Iteration(self._grid)
        values = values + iteration.linear(self._linear_system(values, gains), values, _ROUGH)[0]
        rates = self._content.rates(self._step, values)
        wanted = edges.along(-rates @ incidence(grid.dim).T / (grid.dim + 2))
        storage = limited_flows(edges, wanted, rooms, self._fixed)
        system = self._linear_system(values, gains - edges.outflows(storage))
        change, flows = iteration.linear(system, values)
        self._flows = flows + storage
        return values + change

    def _present_limiter(self) -> Limiter:
        return self._couplings.limiter() if self._equation.nonlinear else self._limiter

    def _residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the monotone scheme."""
        residual, gross = super()._residual(x)
        self._limiter = self._present_limiter()
        flows = self._limiter.diffusion * self._edges.drops(self._u.x.array)
        added = np.where(self._fixed, 0, self._edges.outflows(flows))
        sizes = self._edges.at_nodes(np.abs(flows)[:, None])
        return residual + added[self._owned], gross + sizes[self._owned]

    def _jacobian(self) -> PETSc.Mat:
        return self._edges.diffuse(super()._jacobian(), self._limiter.diffusion)

    def _nonlinear_step(self, start: np.ndarray, gains: np.ndarray) -> np.ndarray:
        step = self._step

        @contextmanager
        def linearize(values: np.ndarray) -> Iterator[Linearized]:
            steady = self._steady_at(values)
            limiter = self._present_limiter()
            defects = steady.defects + gains - step.weight * self._gained(values, step.last)
            if global_any(self._grid.comm, ~np.isfinite(defects)):
                raise ConvergenceError("the solver did not converge: the residual is not finite")
            with self._solver_with(limiter.diffusion) as solver:
                sources = self._couplings.sources(steady)
                yield Linearized(limiter, solver, self._solver_with, defects, sources)

        def balanced(values: np.ndarray, flows: np.ndarray) -> bool:
            self._flows = flows
            rates = self._content.rates(step, values)
            balance = self._balance(self._steady_at(values), rates)
            return balance.imbalance() <= IMBALANCE

        with np.errstate(all="ignore"):
            return Iteration(self._grid).nonlinear(
                linearize, start, self._admissible.limit, balanced
            )[0]

    def _balance(self, steady: DualBalance, rates: np.ndarray) -> DualBalance:
        return super()._balance(self._edges.added_to(steady, self._flows), rates - self._moved)

    def _defects(self) -> np.ndarray:
        step, values = self._step, self._values
        stored = step.weight * self._gained(values, step.last)
        defects = self._linear_system(values, stored).defects - self._edges.outflows(self._flows)
        return defects[self._owned]

    def tally(self) -> np.ndarray:
        tally = super().tally()
        return np.append(tally, self._flows) if self._algebraic else tally

    def budget(self, tally: np.ndarray) -> Budget:
        if not self._algebraic:
            return super().budget(tally)
        last, (nodal, self._flows) = self._flows, np.split(tally, [len(tally) - len(self._flows)])
        budget = super().budget(nodal)
        self._flows = last
        return budget

    def _close_matrices(self) -> None:
        self._solvers.close()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None

    def close(self) -> None:
        super().close()
        self._close_matrices()
