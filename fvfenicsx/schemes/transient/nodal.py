"""The schemes of degree 1 in time, with their storage lumped at the vertices."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fvfenicsx._jit import compile_form
from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.dual.fields import conductances
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.values import (
    convection_dominates,
    dirichlet_values,
    mean_diffusion,
)
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.schemes.admissible import Admissible, discretized
from fvfenicsx.schemes.budget import Budget, make_budget
from fvfenicsx.schemes.forms import Balancer
from fvfenicsx.schemes.lumping import with_lumps
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.transient import initial
from fvfenicsx.schemes.transient.lumped import LumpedContent, check_slopes
from fvfenicsx.schemes.transient.stepper import (
    FLOOR,
    Instant,
    Step,
    Watch,
    instant_problem,
    naming_undefined,
    take_over,
)
from fvfenicsx.schemes.transient.turnover import Turnover
from fvfenicsx.solvers.assembly import add_diagonal, assemble, line_sums
from fvfenicsx.solvers.correction import UNDERFLOW
from fvfenicsx.solvers.implicit import Kept, solve_step
from fvfenicsx.solvers.linear import LinearSolver
from fvfenicsx.solvers.system import Linearization, System


class NodalStepper:
    """A `Stepper`. While the operator and the sources are constant, a step assembles nothing.

    Args:
        repeated: Whether the steps will mostly have one length.
    """

    def __init__(self, scheme: Any, equation: Equation, *, repeated: bool) -> None:
        self._scheme, self._repeated = scheme, repeated
        self._dual = getattr(scheme, "dual", "donald")
        self._grid = grid = equation.domain.grid
        self._u, self._watch = fem.Function(grid.space, name="u"), Watch(equation)
        self._fixed, self._owned = equation.forest.roots, slice(grid.nodes.owned)
        self._volumes = grid.nodes.assemble(grid.cells, grid.volumes[:, None] / (grid.dim + 1))
        self._kept: Kept[Linearization] = Kept()
        self._linear = not equation.nonlinear and equation.content is None
        self._algebraic = self._linear and not self._watch.moving
        self._stiffness: _Stiffness | None = None
        self._discrete: Equation | None = None
        self._content = LumpedContent(equation, self._dual)
        self._initial = initial.at_nodes(equation, self._first_capacities())
        check_slopes(
            grid, self._content.amounts(self._initial), self._content.slopes(self._initial)
        )
        self._u.x.array[:] = self._initial

    def _first_capacities(self) -> np.ndarray:
        """A nonlinear content has no weights before u is known."""
        grid = self._grid
        if self._content.linear:
            return self._content.slopes(self._u.x.array)
        return np.broadcast_to(grid.volumes[:, None], grid.cells.shape)

    def initial(self) -> np.ndarray:
        return self._initial

    def load(self, equation: Equation) -> None:
        changes, self._equation = self._watch.changes(equation), equation
        if "dirichlet" in changes:
            self._walls = dirichlet_values(equation)[self._fixed]
        if "storage" in changes:
            self._content = LumpedContent(equation, self._dual)
            slopes = self._content.slopes(self._initial)
            self._capacities = self._grid.nodes.assemble(self._grid.cells, slopes)
        if changes - {"dirichlet"}:
            self._discretize(equation)

    def _discretize(self, equation: Equation) -> None:
        grid, u, old, new = self._grid, self._u, self._discrete, discretized(equation)
        true = equation.at(self._at_start() if equation.nonlinear else u)
        diffusion = mean_diffusion(true)
        self._conductance = conductances(grid, diffusion)
        self._convective = convection_dominates(true, diffusion)
        if old is None or not take_over(old, new, equation, (_lumps(old), _lumps(new))):
            self._discrete, linear = new, new.at(u)
            self._forms = with_lumps(self._scheme.discretization(equation))(linear, u)
            self._balancer = Balancer(linear, self._forms)
            trial = ufl.TrialFunction(grid.space)
            self._slope = compile_form(ufl.derivative(self._forms.residual, u, trial))
        self._admissible = Admissible(equation, in_time=True)
        if self._algebraic:
            self._turnover = Turnover(equation, self._conductance)
        self._close_stiffness()

    def _at_start(self) -> fem.Function:
        start = fem.Function(self._grid.space)
        start.x.array[:] = self._initial
        start.x.array[self._fixed] = self._walls
        return start

    def advance(self, step: Step) -> np.ndarray:
        self._step, start = step, step.last.copy()
        start[self._fixed] = self._walls
        if self._algebraic and self._stiffness is None:
            self._stiffness = _Stiffness(
                assemble(self._slope), start, self._steady_at(start).defects
            )
        system = System(
            self._grid.comm,
            self._fixed[self._owned],
            self._volumes[self._owned],
            self._residual if self._stiffness is None else self._quick_residual,
            self._jacobian,
            self._solver,
            self._admissible.limit,
        )
        with naming_undefined(system, start[self._owned], lambda: self._equation.at(self._u)):
            options = {"linear": self._linear, "bend": None if self._content.linear else self._bent}
            solve_step(system, start[self._owned], step.weight, self._kept, **options)  # type: ignore[arg-type]
        self._values = self._grid.nodes.share(self._u.x.array).copy()
        if self._stiffness is not None:
            self._stiffness.settle()
        return self._values

    def _residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, values = self._grid, self._u.x.array
        values[self._owned] = x
        self._steady = steady = self._balancer(grid.nodes.share(values))
        rates = self._content.rates(self._step, values)
        residual = grid.nodes.assemble(grid.cells, rates) - steady.defects
        gross = grid.nodes.assemble(grid.cells, steady.gross() + np.abs(rates))
        return np.where(self._fixed, 0, residual)[self._owned], gross[self._owned]

    def _quick_residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._stiffness is not None
        step, owned = self._step, self._owned
        self._u.x.array[owned] = x
        stored = self._capacities[owned] * step.rate(x, step.last[owned], step.before[owned])
        defects, gross = self._stiffness.defects(x)
        return np.where(self._fixed[owned], 0, stored - defects), gross + np.abs(stored)

    def _jacobian(self) -> PETSc.Mat:
        grid = self._grid
        slopes = grid.nodes.assemble(grid.cells, self._content.slopes(self._u.x.array))
        matrix = assemble(self._slope) if self._stiffness is None else self._stiffness.matrix.copy()
        if not self._content.linear:
            self._leaks = np.abs(line_sums(matrix)[0])
        add_diagonal(matrix, self._step.weight * slopes[self._owned])
        return matrix

    def _bent(self, x: np.ndarray, change: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        nodes, weight = self._grid.nodes, self._step.weight
        table = np.zeros((nodes.size, 4))
        table[self._owned] = np.c_[x, change, diagonal * change / weight, self._leaks / weight]
        return self._content.followed(*nodes.share(table).T)[self._owned]

    def _solver(self, matrix: PETSc.Mat) -> LinearSolver:
        return LinearSolver(
            matrix,
            self._fixed[self._owned],
            symmetric=self._forms.symmetric and self._linear,
            dim=self._grid.dim,
            hierarchy=self._equation.domain.hierarchy,
            convective=self._convective,
            repeated=self._repeated and self._algebraic,
        )

    def _balance(self, steady: DualBalance, rates: np.ndarray) -> DualBalance:
        balance = replace(steady, sources=steady.sources - rates)
        return balance.closed(self._equation.dirichlet, self._conductance)

    def _steady_at(self, values: np.ndarray) -> DualBalance:
        self._u.x.array[:] = values
        return self._balancer(values)

    def _rates(self, values: np.ndarray, steady: DualBalance, rates: np.ndarray) -> Budget:
        outflows, means = self._balance(steady, rates).outflows(), values[self._grid.cells].mean(1)
        return make_budget(
            self._equation.at(self._u), outflows, steady.produced(), means, u=self._u
        )

    def tally(self) -> np.ndarray:
        step, values = self._step, self._values
        if self._algebraic:  # the budget is affine in these
            self._u.x.array[:], rate = values, step.rate(values, step.last, step.before)
            surplus = self._defects() - (self._capacities * rate)[self._owned]
            both_ways = self._turnover.tally(values, surplus, self._balancer.outflows())
            return np.concatenate([values - self._initial, rate, both_ways])
        self._lines = self._rates(values, self._steady, self._content.rates(step, values))
        return self._lines.entries()

    def budget(self, tally: np.ndarray) -> Budget:
        if not self._algebraic:
            return self._lines.with_entries(tally)
        rise, rate, both_ways = np.split(tally, np.array([1, 2]) * self._grid.nodes.size)
        values = self._initial + rise
        rates = self._content.slopes(values) * rate[self._grid.cells]
        budget = self._rates(values, self._steady_at(values), rates)
        return self._turnover.added_to(budget, both_ways)

    def _defects(self) -> np.ndarray:
        """Of the owned nodes after the last step of an algebraic run, without the storage."""
        assert self._stiffness is not None
        return self._stiffness.defects(self._values[self._owned])[0]

    def stored(self, new: np.ndarray, old: np.ndarray) -> float:
        return global_sum(self._grid.comm, self._content.gained(new, old))

    def function(self) -> fem.Function:
        self._u.x.array[:] = self._values
        return self._u

    def instant(self, frozen: Equation) -> Instant:
        grid, step, values = self._grid, self._step, self._values
        u, rate = fem.Function(grid.space, name="u"), fem.Function(grid.space, name="rate")
        u.x.array[:], rate.x.array[:] = values, step.rate(values, step.last, step.before)
        rates = self._content.rates(step, values)
        balance = self._balance(self._steady_at(values) if self._algebraic else self._steady, rates)
        diagonal = self._conductance + step.weight * self._content.slopes(values)
        sizes = np.nan_to_num(diagonal * np.abs(values)[grid.cells])
        balance = replace(balance, floor=FLOOR * global_max(grid.comm, sizes, UNDERFLOW))
        if self._content.linear:
            accumulation = frozen.storage * rate
        else:
            accumulation = grid.discontinuous(rates * (grid.dim + 1) / grid.volumes[:, None], 1)
        solution = Solution(instant_problem(frozen, accumulation), u, self._scheme, balance)
        return Instant(frozen.time or 0.0, solution, rate)

    def _close_stiffness(self) -> None:
        if self._stiffness is not None:
            self._stiffness.close()
        self._stiffness = None

    def close(self) -> None:
        self._kept.close()
        self._close_stiffness()


def _lumps(equation: Equation) -> list[Any]:
    normal = getattr(equation, "normal", None)
    return [*getattr(equation, "lumps", ()), *([] if normal is None else [normal])]


class _Stiffness:
    """The defects of a linear steady scheme, from its matrix and their values at one state.

    That state follows the run, so that a datum costs no digits.
    """

    def __init__(self, matrix: PETSc.Mat, values: np.ndarray, defects: np.ndarray) -> None:
        self.matrix, (self._x, self._product) = matrix, matrix.createVecs()
        owned = slice(self._x.local_size)
        self._diagonal = np.abs(matrix.getDiagonal(self._product).array_r)
        self._known = self._last = values[owned], defects[owned]

    def defects(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these owned values; and the size of the terms that they were summed from."""
        values, defects = self._known
        self._x.array[:] = change = x - values
        self.matrix.mult(self._x, self._product)
        self._last = x, defects - self._product.array_r
        return self._last[1], np.abs(defects) + self._diagonal * np.abs(change)

    def settle(self) -> None:
        """Go on from the last values that `defects` was given."""
        self._known = self._last

    def close(self) -> None:
        for thing in (self.matrix, self._x, self._product):
            thing.destroy()
