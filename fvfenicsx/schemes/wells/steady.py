"""Solving a steady problem whose wells are thin, held at a head, or screened through layers."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.errors import ConvergenceError, InputError
from fvfenicsx.expressions.sampling import cell_means, on_boundary
from fvfenicsx.expressions.structure import Expr, is_zero
from fvfenicsx.mesh import simplex
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.problem import Problem, as_problem
from fvfenicsx.model.snapshot import Snapshot
from fvfenicsx.model.timeline import derivative
from fvfenicsx.parallel import global_sum
from fvfenicsx.schemes.cells.solution import CellSolution
from fvfenicsx.schemes.solution import Scheme, Solution
from fvfenicsx.schemes.solvability import given_amounts
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.rates import Coupling, Rates, with_rates
from fvfenicsx.solvers.options import Options

_ADVICE = "give wells their rates, or add a condition that fixes the level without them"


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
        try:
            solution, detail = _Search(equation, scheme, options, guess).run()
        except ConvergenceError as error:
            held = any(screen.well.head is not None for screen in equation.screens)
            if held and equation.nonlinear and not equation.dirichlet_sides:
                error.add_note(f"A well's head cannot fix the level of u here; {_ADVICE}.")
            raise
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

    def _coupling(self, u: fem.Function, detail: Detail) -> Coupling:
        equation = self._equation
        if not equation.nonlinear:
            return Coupling(detail)
        coupling = Coupling(detail, _added_losses(equation, u))
        held = [screen.well for screen in detail.screens if screen.well.head is not None]
        if coupling.floating and held:  # a drain may run only once the wells have raised u
            raised = ufl.max_value(u, max(well.head for well in held))
            coupling = Coupling(detail, _added_losses(equation, raised))
        if coupling.floating and held:
            raise InputError(
                f"only the head of {held[0]} fixes the level of u, and the problem is nonlinear; "
                + _ADVICE
            )
        return coupling

    def run(self) -> tuple[Solution, Detail]:
        equation, rates, coupling = self._equation, self._equation.section_rates, None
        if not equation.nonlinear:
            self._detail = Detail(equation, self._scheme)
            self._reaches = {k: known.psi.reach for k, known in self._detail.known.items()}
            if (coupling := Coupling(self._detail)).floating:
                rates = _balanced(equation, rates)
        first = self._solve(rates)
        rates, level = (coupling or self._coupling(*first)).settle(
            equation, rates, self._solve, first
        )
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
            rates, level = self._coupling(*first).settle(equation, rates, self._solve, first)
        solution = self._solution
        if level:
            solution.u.x.array[:] += level
            if isinstance(solution, CellSolution):
                solution.balance.values[:] += level
        assert self._detail is not None
        return solution, self._detail


def _added_losses(equation: Equation, u: Expr) -> np.ndarray:
    """For each node, how fast sources and given outflows take more as u rises: a bed's, say."""
    grid, unknown = equation.domain.grid, equation.unknown
    outer, centre = grid.boundary, simplex.centre(grid.dim - 1)

    def slope(data: Expr) -> Expr:
        return ufl.replace(derivative(data, unknown), {unknown: u})

    def positive(values: np.ndarray) -> np.ndarray:
        return np.maximum(np.nan_to_num(values, posinf=0), 0)[:, None]

    inside, across = np.zeros(grid.count), np.zeros(len(outer.cells))
    if not is_zero(rise := slope(-equation.source)):
        inside = cell_means(grid, rise) * grid.volumes
    for side in equation.open_sides:
        if side.data and is_zero(side.transfer) and not is_zero(rise := slope(side.data[0])):
            across[side.facets] = on_boundary(grid, rise, centre, side.facets)[:, 0]
    added = grid.nodes.assemble(grid.cells, positive(inside) / (grid.dim + 1))
    return added + grid.nodes.assemble(outer.nodes, positive(across * outer.areas) / grid.dim)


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
