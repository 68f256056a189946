"""The schemes of degree 2 or more in time. The rate of storage is part of their source."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import cell_means, on_cells
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.laws import with_finite_slopes
from fvfenicsx.model.timeline import derivative
from fvfenicsx.parallel import global_max, global_sum
from fvfenicsx.schemes.budget import Budget, make_budget
from fvfenicsx.schemes.higher.data import boundary_values, projected_content
from fvfenicsx.schemes.higher.forms import rule
from fvfenicsx.schemes.higher.nonlinear import as_system
from fvfenicsx.schemes.higher.solve import HigherSolution, check_degree
from fvfenicsx.schemes.higher.system import HigherSystem, Method
from fvfenicsx.schemes.transient import initial
from fvfenicsx.schemes.transient.lumped import check_slopes
from fvfenicsx.schemes.transient.stepper import (
    FLOOR,
    Instant,
    Step,
    Watch,
    instant_problem,
    naming_undefined,
    take_over,
)
from fvfenicsx.solvers.correction import UNDERFLOW
from fvfenicsx.solvers.implicit import Kept, solve_step
from fvfenicsx.solvers.system import Linearization


class HigherStepper:
    """A `Stepper`."""

    def __init__(self, scheme: Any, method: Method, equation: Equation, *, repeated: bool) -> None:
        self._grid = grid = equation.domain.grid
        check_degree(method.degree, grid.dim)
        if equation.dual:
            raise InputError("diffusion OnDualCells needs a scheme of degree 1")
        self._scheme, self._method, self._watch = scheme, method, Watch(equation)
        self._linear = not equation.nonlinear and equation.content is None
        self._repeated = repeated and self._linear
        self._unknowns, self._unknown = Unknowns(grid, method.degree), equation.unknown
        self._past = [self._function(0.0) for _ in range(2)]
        self._weights = [fem.Constant(grid.mesh, 1.0) for _ in range(2)]
        self._kept: Kept[Linearization] = Kept()
        self._system: HigherSystem | None = None
        self._take_content(equation)
        capacities = grid.volumes
        if equation.content is None:
            capacities = capacities * self._means(self._slope)
        self._initial = initial.projection(equation, self._unknowns, capacities)
        points, start = rule(grid.dim, method.degree).points, self._function(self._initial)
        check_slopes(
            grid, *(on_cells(grid, self._at(e, start), points) for e in (self._held, self._slope))
        )

    def _take_content(self, equation: Equation) -> None:
        held = projected_content(equation, self._method.degree)
        self._held = with_finite_slopes(held, self._unknown)
        self._slope, self._affine = derivative(self._held, self._unknown), equation.content is None

    def _function(self, values: np.ndarray | float, name: str = "f") -> fem.Function:
        function = fem.Function(self._unknowns.space, name=name)
        function.x.array[:] = values
        return function

    def _at(self, expression: Expr, u: Expr) -> Expr:
        return ufl.replace(expression, {self._unknown: u})

    def _means(self, expression: Expr) -> np.ndarray:
        """By the scheme's own rule."""
        return cell_means(self._grid, expression, 2 * self._method.degree)

    def _gained(self, new: Expr, old: Expr) -> Expr:
        if self._affine:
            return self._slope * (new - old)
        return self._at(self._held, new) - self._at(self._held, old)

    def _accumulation(self, u: Expr, past: list[Expr], weights: list[Expr]) -> Expr:
        return weights[0] * self._gained(u, past[0]) - weights[1] * self._gained(*past)

    def initial(self) -> np.ndarray:
        return self._initial

    def load(self, equation: Equation) -> None:
        changes, self._equation = self._watch.changes(equation), equation
        if self._system is None or "storage" in changes:
            self._take_content(equation)
            self._stored = functools.partial(
                self._accumulation, past=self._past, weights=self._weights
            )
            start = self._function(self._initial) if self._system is None else self._system.u
            for function in self._past:
                function.x.array[:] = start.x.array
            self._system = HigherSystem(equation, self._method, start, self._stored)
            self._data = self._system.data
        elif changes - {"dirichlet"}:
            (old, *before), (new, *now) = self._data, self._system.discretized(equation)
            taus = tuple([tau for tau in taus if tau is not None] for taus in (before, now))
            if not take_over(old, new, equation, taus):  # type: ignore[arg-type]
                self._system.use(new, *now)
                self._data = self._system.data
        if changes - {"dirichlet"}:
            solver = functools.partial(self._system.solver, repeated=self._repeated)
            self._equations = as_system(equation, self._system, solver, in_time=True)
        if "dirichlet" in changes:
            self._walls = boundary_values(equation, self._unknowns)[1]

    def advance(self, step: Step) -> np.ndarray:
        system = self._system
        assert system is not None
        self._step, start = step, step.last.copy()
        start[system.fixed] = self._walls
        self._past[0].x.array[:], self._past[1].x.array[:] = step.last, step.before
        self._weights[0].value, self._weights[1].value = step.weight, step.lag
        start = start[: self._unknowns.halo.owned]
        with naming_undefined(self._equations, start, lambda: self._equation.at(system.u)):
            solve_step(self._equations, start, step.weight, self._kept, linear=self._linear)
        self._u, self._balance = system.u, system.balance
        return system.u.x.array.copy()

    def tally(self) -> np.ndarray:
        grid, u, balance = self._grid, self._u, self._balance
        stored = global_sum(grid.comm, self._means(self._stored(u)) * grid.volumes)
        self._lines = make_budget(
            self._equation.at(u),
            balance.outflows(),
            balance.produced(),
            self._means(u),
            stored,
            u=u,
        )
        return self._lines.entries()

    def budget(self, tally: np.ndarray) -> Budget:
        return self._lines.with_entries(tally)

    def stored(self, new: np.ndarray, old: np.ndarray) -> float:
        gained = self._means(self._gained(self._function(new), self._function(old)))
        return global_sum(self._grid.comm, gained * self._grid.volumes)

    def function(self) -> fem.Function:
        return self._u

    def instant(self, frozen: Equation) -> Instant:
        grid, step, values = self._grid, self._step, self._u.x.array
        u = self._function(values, "u")
        rate = self._function(step.rate(values, step.last, step.before), "rate")
        accumulation = frozen.storage * rate
        if not self._affine:
            weights = [fem.Constant(grid.mesh, weight) for weight in (step.weight, step.lag)]
            past = [self._function(step.last), self._function(step.before)]
            accumulation = self._accumulation(u, past, weights)
        sizes = step.weight * grid.volumes * np.abs(self._means(self._at(self._slope, u) * u))
        balance = replace(self._balance, floor=FLOOR * global_max(grid.comm, sizes, UNDERFLOW))
        solution = HigherSolution(instant_problem(frozen, accumulation), u, self._scheme, balance)
        return Instant(frozen.time or 0.0, solution, rate)

    def close(self) -> None:
        self._kept.close()
