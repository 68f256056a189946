"""The steady solve."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.admissible import Admissible
from fvfenicsx.schemes.forms import Discretization
from fvfenicsx.schemes.limited.couplings import Couplings
from fvfenicsx.schemes.limited.edges import Edges
from fvfenicsx.schemes.limited.iteration import Iteration, Linearized
from fvfenicsx.schemes.nodal import NodalSystem, first_values
from fvfenicsx.schemes.nodal_nonlinear import settle
from fvfenicsx.solvers.correction import IMBALANCE, correct
from fvfenicsx.solvers.linear import LinearSolver
from fvfenicsx.solvers.options import Options, split_options


def solve_limited(
    equation: Equation,
    central: Discretization,
    upwinded: Discretization,
    options: Options | None,
    guess: fem.Function | None,
) -> tuple[fem.Function, DualBalance, tuple[float, ...]]:
    """As `solve_nodal`. A nonlinear problem starts from the `upwinded` scheme's solution."""
    grid, u = equation.domain.grid, first_values(equation, guess)
    residuals: list[float] = []
    if equation.nonlinear:
        residuals, _ = settle(equation, upwinded, u, options, guessed=guess is not None)
    system = _LimitedSystem(equation, central, u, split_options(options)[1])
    if equation.nonlinear:
        system.solve_nonlinear()
    else:
        system.solve_linear()
    if system.pin is not None:
        u.x.array[:] -= grid.mean(u.x.array[grid.cells].mean(axis=1))
    return u, system.balance, tuple(residuals)


class _LimitedSystem(NodalSystem):
    """The central scheme, whose balance holds the limiter's flows too."""

    def __init__(
        self, equation: Equation, central: Discretization, u: fem.Function, options: Options | None
    ) -> None:
        self._flows: np.ndarray | None = None
        super().__init__(equation, central, u)
        self._options, self._admissible = options, Admissible(equation)
        self._edges = Edges(self._grid, self.conductance)
        self._couplings = Couplings(self._equation, self._discretize, u, self._edges)

    def _closed(self, balance: DualBalance) -> DualBalance:
        if self._flows is not None:
            balance = self._edges.added_to(balance, self._flows)
        return super()._closed(balance)

    def _move(self, values: np.ndarray, flows: np.ndarray | None) -> DualBalance:
        self._u.x.array[:], self._flows = values, flows
        self.balance = self._closed(self._balancer(values))
        return self.balance

    @contextmanager
    def _linearized(self) -> Iterator[Linearized]:
        def solver_with(diffusion: np.ndarray) -> LinearSolver:
            matrix = self._edges.diffuse(self.matrix.copy(), diffusion)
            return self.solver(matrix, self._options, repeated=True, stable=True)

        limiter = self._couplings.limiter()
        with solver_with(limiter.diffusion) as solver:
            solver.keep(self.matrix)
            sources = self._couplings.sources(self.balance)
            yield Linearized(limiter, solver, solver_with, self.balance.defects, sources)

    def solve_linear(self) -> None:
        values, nodes = self._u.x.array, self._grid.nodes
        with self._linearized() as system:
            change, flows = Iteration(self._grid).linear(system, values)

            def advance(step: np.ndarray | None) -> tuple[np.ndarray, float]:
                if step is not None:
                    change[: nodes.owned] = step
                    flows[:] += system.limiter.diffusion * self._edges.drops(nodes.share(change))
                return self.advance(step)

            self._move(values + change, flows)
            correct(system.solver, advance)

    def solve_nonlinear(self) -> None:
        @contextmanager
        def linearize(values: np.ndarray) -> Iterator[Linearized]:
            self._move(values, None)
            self.matrix = self._jacobian(self._forms.residual)
            with self._linearized() as system:
                yield system

        self.matrix.destroy()
        Iteration(self._grid).nonlinear(
            linearize,
            self._u.x.array.copy(),
            self._admissible.limit,
            lambda values, flows: self._move(values, flows).imbalance() <= IMBALANCE,
        )
