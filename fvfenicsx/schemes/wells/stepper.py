"""A scheme in time whose wells are thin, held at a head, or screened through layers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.mesh.points import Probe
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.schedule import timed_constants
from fvfenicsx.model.timeline import derivative
from fvfenicsx.schemes.budget import Budget
from fvfenicsx.schemes.transient.stepper import Instant, Step, Stepper
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.rates import Coupling, Rates, with_rates


class WellStepper:
    """A `Stepper` that repeats each step of an `inner` one until the screens have their heads."""

    def __init__(self, inner: Stepper, scheme: Any, until: float) -> None:
        self.inner, self._scheme, self._until = inner, scheme, until
        self._made: tuple[Any, Detail] | None = None
        self._coupling: tuple[float, Coupling] | None = None
        self._rates: Rates = []
        self._solves = 0

    def initial(self) -> np.ndarray:
        return self.inner.initial()

    def load(self, equation: Equation) -> None:
        self._equation, given = equation, equation.section_rates
        self._coupled = any(screen.coupled for screen in equation.screens)
        if not self._coupled:
            self.inner.load(equation)
        # What flowed from layer to layer is a good start for the next step.
        self._rates = (
            [
                last
                + (0 if screen.well.head is not None else own - last.sum() * sizes / sizes.sum())
                for screen, own, last, (_, sizes) in zip(
                    equation.screens, given, self._rates or given, equation.sections
                )
            ]
            if self._coupled
            else given
        )

    def _detail(self) -> Detail:
        """It holds until the diffusion changes."""
        equation = self._equation
        key = [np.asarray(c.value).tobytes() for c in timed_constants([equation.diffusion])]
        if equation.nonlinear:
            key.append(self._solves.to_bytes(8))
        if self._made is None or self._made[0] != key:
            linear = equation.at(self.inner.function().copy())
            self._made = key, Detail(linear, self._scheme, until=self._until)
        return self._made[1]

    def advance(self, step: Step) -> np.ndarray:
        def solve(rates: Rates) -> tuple[fem.Function, Detail]:
            self.inner.load(with_rates(self._equation, rates))
            self._values, self._solves = self.inner.advance(step), self._solves + 1
            return self.inner.function(), self._detail()

        if not self._coupled:
            self._solves += 1
            return self.inner.advance(step)
        first = solve(self._rates)
        if self._coupling is None or not math.isclose(self._coupling[0], step.weight, rel_tol=1e-6):
            self._coupling = (
                step.weight,
                Coupling(first[1], step.weight * self._capacities(first[0])),
            )
        self._rates = self._coupling[1].settle(self._equation, self._rates, solve, first)[0]
        return self._values

    def _capacities(self, u: fem.Function) -> np.ndarray:
        equation, grid = self._equation, self._equation.domain.grid
        slope = ufl.replace(derivative(equation.held, equation.unknown), {equation.unknown: u})
        amounts = np.nan_to_num(cell_means(grid, slope), posinf=0) * grid.volumes
        return grid.nodes.assemble(grid.cells, amounts[:, None] / (grid.dim + 1))

    def observe(self, probe: Probe) -> np.ndarray:
        """The last step's solution, with the wells' detail."""
        return self._detail().at(probe, self.inner.function(), self._rates)

    def tally(self) -> np.ndarray:
        return self.inner.tally()

    def budget(self, tally: np.ndarray) -> Budget:
        return self.inner.budget(tally)

    def stored(self, new: np.ndarray, old: np.ndarray) -> float:
        return self.inner.stored(new, old)

    def function(self) -> fem.Function:
        return self.inner.function()

    def instant(self, frozen: Equation) -> Instant:
        found = self.inner.instant(with_rates(frozen, self._rates) if self._coupled else frozen)
        detail = self._detail()
        if timed_constants([self._equation.diffusion]):  # it must not follow them any further
            detail = Detail(found.solution.equation, self._scheme, until=self._until)
        return replace(found, solution=replace(found.solution, detail=detail))

    def close(self) -> None:
        self.inner.close()
