"""The schemes with one value for each cell, in time."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.floors import has_floors
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.ranges.means import true_means
from fvfenicsx.schemes.budget import Budget, make_budget
from fvfenicsx.schemes.cells.data import CellData
from fvfenicsx.schemes.cells.floors import WetSet
from fvfenicsx.schemes.cells.solution import CellBalance, CellSolution, CellSystem, post_process
from fvfenicsx.schemes.transient import initial
from fvfenicsx.schemes.transient.stepper import FLOOR, Instant, Step, Watch, instant_problem
from fvfenicsx.solvers.correction import IMBALANCE, correct
from fvfenicsx.solvers.implicit import Kept
from fvfenicsx.solvers.linear import LinearSolver

_RTOL = 1e-11  # of a step's first solve; the imbalance is relative to all that the cells hold
_STORAGE_RULE = 6


class CellStepper:
    """A `Stepper`. A step adds to the reaction and the source of each cell."""

    def __init__(self, scheme: Any, equation: Equation, *, repeated: bool) -> None:
        if equation.content is not None:
            raise InputError(
                f"{type(scheme).__name__} takes no content that is nonlinear in u; use "
                "VertexCentered()"
            )
        self._scheme, self._repeated, self._grid = scheme, repeated, equation.domain.grid
        self._watch = Watch(equation)
        self._kept: Kept[LinearSolver] = Kept()
        self._operator: list[np.ndarray] = []
        self._wet = WetSet(equation) if has_floors(equation) else None
        self.load(equation)
        self._initial = self._first_values(equation)

    def _first_values(self, equation: Equation) -> np.ndarray:
        """The means; or from an earlier run's solution, the values that it was made from.

        Under a body force it is those values too, so that water at rest stays so.
        """
        given, points = equation.initial, self._system.points
        earlier = isinstance(given, fem.Function) and degree_of(given) == 2
        earlier = earlier and given.ufl_element().discontinuous
        if points is None or not (earlier or equation.body_force is not None):
            return initial.on_each_cell(equation, 1).mean(axis=1)
        return (initial.on_each_cell(equation, 2) * simplex.basis(2, points)).sum(axis=1)

    def initial(self) -> np.ndarray:
        return self._initial

    def load(self, equation: Equation) -> None:
        grid, changes, self._given = self._grid, self._watch.changes(equation), equation
        if "storage" in changes:
            self._capacities = grid.volumes * true_means(grid, equation.storage, _STORAGE_RULE)
        if changes:
            self._discretize()

    def _linear(self, equation: Equation) -> Equation:
        return equation if self._wet is None else self._wet.linear(equation)

    def _discretize(self) -> None:
        grid, self._equation = self._grid, (equation := self._linear(self._given))
        self._system: CellSystem = self._scheme.system(equation, self._capacities > 0)
        self._data: CellData = self._system.data
        data = self._data
        operator = [data.diffusion, data.reaction, data.flows, data.transfers, self._capacities]
        if global_any(grid.comm, [(a != b).any() for a, b in zip(operator, self._operator)]):
            self._kept.close()
        self._operator = operator

    def advance(self, step: Step) -> np.ndarray:
        def solve(changed: bool) -> tuple[CellBalance, fem.Function]:
            if changed:
                self._discretize()
            self._solve(step)
            return self._found, self.function()

        if self._wet is None:
            self._solve(step)
        else:
            self._wet.settle(self._given, solve)
        return self._found.values

    def _solve(self, step: Step) -> None:
        system, data, self._step = self._system, self._data, step
        known = -step.rate(0.0, step.last, step.before)
        system.data = replace(
            data,
            source=data.source + self._capacities * known,
            reaction=data.reaction + self._capacities * step.weight,
        )
        solver, _ = self._kept.get(
            step.weight, lambda: system.solver(None, repeated=self._repeated)
        )
        if system.advance(solver.solve(system.advance(None)[0], _RTOL))[1] > IMBALANCE / 100:
            correct(solver, system.advance)
        self._found = system.balance()

    def _rate(self) -> np.ndarray:
        return self._step.rate(self._found.values, self._step.last, self._step.before)

    def _steady(self) -> CellBalance:
        """The last balance, with the rate of storage as a loss in its source."""
        found, data = self._found, self._data
        fluxes = found.diffusive.copy(), found.convective.copy()
        source = data.source - self._capacities * self._rate()
        held = self._capacities * self._step.weight * np.abs(found.values)
        floor = data.floor and FLOOR * global_max(self._grid.comm, held) + data.floor
        return CellBalance(self._grid, found.values, *fluxes, source, data.reaction, floor)

    def tally(self) -> np.ndarray:
        found, data = self._found, self._data
        produced = float(np.sum(data.source - data.reaction * found.values))
        self._lines = make_budget(self._equation, found.outflows(), produced, found.values)
        return self._lines.entries()

    def budget(self, tally: np.ndarray) -> Budget:
        return self._lines.with_entries(tally)

    def stored(self, new: np.ndarray, old: np.ndarray) -> float:
        return global_sum(self._grid.comm, self._capacities * (new - old))

    def _solution(self, problem: Any) -> CellSolution:
        system = self._system
        arguments = self._data, self._steady(), system.points, system.caveat
        return post_process(problem, self._scheme, *arguments)

    def function(self) -> fem.Function:
        return self._solution(as_problem(self._equation)).u

    def instant(self, frozen: Equation) -> Instant:
        rate = self._grid.cell_function(self._rate(), "rate")
        solution = self._solution(instant_problem(self._linear(frozen), frozen.storage * rate))
        return Instant(frozen.time or 0.0, solution, rate)

    def close(self) -> None:
        self._kept.close()
