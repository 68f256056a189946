"""Solving a steady problem whose wells are thin, held at a head, or screened through layers."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.schemes.solvability import given_amounts
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.rates import Coupling, Rates, with_rates
from fvfenicsx.solvers.options import Options


def solve_with_wells(
    problem: Problem, scheme: Scheme, options: Options | None, guess: fem.Function | None
) -> Solution:
    """`scheme.solve`, at the rates that the screens ask for, and with the detail of thin wells."""
    equation = problem.equation
    weighted = equation.screens and not equation.transport and equation.domain.grid.dim == 3
    if equation.dual or not (weighted or any(s.thin or s.coupled for s in equation.screens)):
        return scheme.solve(problem, options, guess)
    equation = replace(equation)  # the shares follow the present values of the data
    if any(screen.coupled for screen in equation.screens):
        solution, detail = _Search(equation, scheme, options, guess).run()
    else:
        solution = scheme.solve(as_problem(equation), options, guess)
        detail = Detail(solution.equation, scheme)
    snapshot = Snapshot(problem, solved=solution.solved)
    return replace(solution, problem=problem, snapshot=snapshot, detail=detail)


class _Search:
    def __init__(
        self,
        equation: Equation,
        scheme: Scheme,
        options: Options | None,
        guess: fem.Function | None,
    ) -> None:
        self._equation, self._scheme, self._options = equation, scheme, options
        self._guess = guess if equation.nonlinear else None
        self._detail: Detail | None = None
        self._reaches: dict[int, float] = {}

    def _solve(self, rates: Rates) -> tuple[fem.Function, Detail]:
        equation = with_rates(self._equation, rates, self._reaches)
        self._solution = solution = self._scheme.solve(
            as_problem(equation), self._options, self._guess
        )
        if equation.nonlinear and solution.u.function_space is equation.domain.grid.space:
            self._guess = solution.u
        if self._detail is None or equation.nonlinear:
            self._detail = Detail(solution.equation, self._scheme)
            self._reaches = {k: known.psi.reach for k, known in self._detail.known.items()}
        return solution.u, self._detail

    def run(self) -> tuple[Solution, Detail]:
        equation, rates, coupling = self._equation, self._equation.section_rates, None
        if not equation.nonlinear:
            self._detail = Detail(equation, self._scheme)
            self._reaches = {k: known.psi.reach for k, known in self._detail.known.items()}
            if (coupling := Coupling(self._detail)).floating:
                rates = _balanced(equation, rates)
        first = self._solve(rates)
        rates, level = (coupling or Coupling(first[1])).settle(equation, rates, self._solve, first)
        # Where the layers' strengths differ, their ramps may call for a shorter reach.
        assert self._detail is not None
        better = {
            k: self._detail.best_reach(known.patch, tuple(rates[k]))
            for k, known in self._detail.known.items()
        }
        if any(
            better[k] < reach / 2 and equation.screens[k].coupled
            for k, reach in self._reaches.items()
        ):
            self._reaches, self._detail = better, None
            first = self._solve(rates)
            rates, level = Coupling(first[1]).settle(equation, rates, self._solve, first)
        solution = self._solution
        if level:
            solution.u.x.array[:] += level
            if isinstance(solution, CellSolution):
                solution.balance.values[:] += level
        assert self._detail is not None
        return solution, self._detail


def _balanced(equation: Equation, rates: Rates) -> Rates:
    """Where nothing else lets water in or out, the wells that have a head take all the rest."""
    held = [k for k, screen in enumerate(equation.screens) if screen.well.head is not None]
    if not held:
        return rates
    net = global_sum(equation.domain.grid.comm, given_amounts(equation, ufl.zero())[0])
    total = sum(equation.sections[k][1].sum() for k in held)
    return [
        -net * equation.sections[k][1] / total if k in held else np.array(own)
        for k, own in enumerate(rates)
    ]
