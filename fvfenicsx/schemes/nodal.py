"""Solving a scheme that has one unknown for each vertex."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances, outflows
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.gravity import least_flow
from fvfenicsx.model.values import (
    convection_dominates,
    dirichlet_values,
    mean_diffusion,
    undefined_data,
)
from fvfenicsx.parallel import global_any, global_max, global_sum, middle_of
from fvfenicsx.schemes.admissible import discretized
from fvfenicsx.schemes.forms import Balancer, Discretization
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.nodal_nonlinear import settle
from fvfenicsx.schemes.solvability import check_compatible, floating_node
from fvfenicsx.schemes.voronoi import boundary_outflows
from fvfenicsx.solvers.assembly import assemble, line_sums
from fvfenicsx.solvers.correction import IMBALANCE, UNDERFLOW, correct
from fvfenicsx.solvers.linear import LinearSolver, Options
from fvfenicsx.solvers.options import split_options

# From this correction on, u is held as the sum of two functions. At high contrast the fluxes need
# more digits than one double has; an earlier start would compile another form for every problem.
_EXTENDED_STEP = 3


def solve_nodal(
    equation: Equation,
    discretize: Discretization,
    options: Options | None,
    guess: fem.Function | None,
) -> tuple[fem.Function, DualBalance, tuple[float, ...]]:
    """Correct a first guess until every dual cell balances.

    Returns:
        The solution, its balance, and the residual norms of a nonlinear solve.
    """
    grid, u = equation.domain.grid, first_values(equation, guess)
    residuals: list[float] = []
    loose = False
    if equation.nonlinear:
        residuals, loose = settle(equation, discretize, u, options, guessed=guess is not None)
    system = NodalSystem(equation, discretize, u)
    with system.solver(system.matrix, split_options(options)[1]) as solver:
        if not (equation.nonlinear and (loose or system.balance.imbalance() <= IMBALANCE)):
            correct(solver, system.advance)
    if system.pin is not None:
        u.x.array[:] -= grid.mean(u.x.array[grid.cells].mean(axis=1))
    return u, system.balance, tuple(residuals)


def first_values(equation: Equation, guess: fem.Function | None) -> fem.Function:
    """The guess with the Dirichlet values."""
    grid, fixed = equation.domain.grid, equation.forest.roots
    u, values = fem.Function(grid.space, name="u"), dirichlet_values(equation)
    # Without a guess, a level near the data, so that a large offset costs the solver no digits.
    u.x.array[:] = middle_of(grid.comm, values[fixed]) if guess is None else guess.x.array
    u.x.array[fixed] = values[fixed]
    return u


class NodalSystem:
    """A scheme's equations, linearized at the current values of `u`, which it may change.

    Attributes:
        matrix: The Jacobian. The caller hands it to `solver`, or destroys it.
        pin: For a pure Neumann problem, the mask of the one node that is held still.
        balance: At the current `u`.
        conductance: (cell, corner) The diagonal of the stiffness matrix.
    """

    def __init__(self, equation: Equation, discretize: Discretization, u: fem.Function) -> None:
        self._equation, self._discretize = discretized(equation), with_lumps(discretize)
        self._u = u
        self._grid = grid = equation.domain.grid
        self._state, self._steps = u, 0
        true = equation.at(u)
        linear = true if self._equation is equation else self._equation.at(u)
        diffusion = mean_diffusion(true)
        self.conductance = conductances(grid, diffusion)
        self._convective = convection_dominates(linear, diffusion)
        self._least = max(least_flow(true, diffusion), UNDERFLOW)
        self._forms = self._discretize(linear, u)
        self._balancer = Balancer(linear, self._forms)
        balance = self._balancer(u.x.array)
        if global_any(grid.comm, ~np.isfinite(balance.defects)):
            raise undefined_data(true)

        self.matrix = self._jacobian(self._forms.residual)
        sums = np.zeros((grid.nodes.size, 3))
        sums[: grid.nodes.owned] = np.abs(line_sums(self.matrix)).T
        diagonal, rows, columns = grid.nodes.share(sums).T
        # Reactions, Robin fluxes and convection count in full, since other terms may cancel them.
        self._gross = np.where(equation.forest.roots, 0, rows) + 1e-16 * diagonal
        if equation.convective:
            carried = np.abs(outflows(grid, cell_means(grid, linear.velocity) / grid.dim))
            self._gross += grid.nodes.assemble(grid.cells, carried)
        self.pin = floating_node(equation, [rows > 1e-13 * diagonal, columns > 1e-13 * diagonal])
        self._shift = None
        if self.pin is not None:
            net = global_sum(grid.comm, balance.defects[: grid.nodes.owned])
            check_compatible(equation, u, net)
            self._shift = (
                grid.volumes[:, None] * net / ((grid.dim + 1) * global_sum(grid.comm, grid.volumes))
            )
        self.balance = self._closed(balance)

    def _jacobian(self, residual: ufl.Form) -> PETSc.Mat:
        return assemble(ufl.derivative(residual, self._u, ufl.TrialFunction(self._grid.space)))

    def _closed(self, balance: DualBalance) -> DualBalance:
        floor = global_max(self._grid.comm, self._gross * np.abs(self._u.x.array), self._least)
        sources = balance.sources if self._shift is None else balance.sources - self._shift
        balance = replace(balance, sources=sources, floor=floor)
        guess = boundary_outflows(self._equation, self._u) if self._equation.squares else None
        return balance.closed(self._equation.dirichlet, self.conductance, guess)

    def solver(
        self, matrix: PETSc.Mat, options: Options | None = None, **hints: Any
    ) -> LinearSolver:
        """A solver for a matrix of this scheme. The `hints` are those of `LinearSolver`."""
        equation, grid = self._equation, self._grid
        return LinearSolver(
            matrix,
            (equation.forest.roots if self.pin is None else self.pin)[: grid.nodes.owned],
            symmetric=self._forms.symmetric and not equation.nonlinear,
            dim=grid.dim,
            hierarchy=equation.domain.hierarchy,
            convective=self._convective,
            options=options,
            **hints,
        )

    def advance(self, change: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Add a change to `u`; return the defects and the imbalance."""
        grid, u = self._grid, self._u
        if change is not None:
            self._steps += 1
            if self._steps == _EXTENDED_STEP:
                self._state = fem.Function(grid.space)
                linear = self._equation.at(u + self._state)
                self._balancer = Balancer(linear, self._discretize(linear, u + self._state))
            values = self._state.x.array
            values[: grid.nodes.owned] += change
            grid.nodes.share(values)
            if self._state is not u:
                total = u.x.array + values
                values -= total - u.x.array
                u.x.array[:] = total
            self.balance = self._closed(self._balancer(u.x.array))
        return self.balance.defects, self.balance.imbalance()
