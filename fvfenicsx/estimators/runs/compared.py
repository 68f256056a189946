"""The bound on a run by comparison with a conforming companion that takes the same steps.

||u - ubar||  <=  ||companion - ubar|| + the companion's bound
"""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.estimate import Estimate
from fvfenicsx.estimators.runs.bound import RunBound
from fvfenicsx.estimators.runs.ledger import summed
from fvfenicsx.estimators.runs.wells import potentials_energy, potentials_stored
from fvfenicsx.expressions.sampling import on_cells
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import lagrange
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_norm
from fvfenicsx.schemes.solution import Solution
from fvfenicsx.schemes.transient.stepper import Instant


class ComparedRunBound:
    """`RunBound` for a scheme whose instants have a `companion`. The norm is taken cell by cell."""

    def __init__(self, timeline: Timeline, until: float) -> None:
        self._bound, self._grid = RunBound(timeline, until), timeline.equation.domain.grid
        self._squares = np.zeros(self._grid.count)
        self._time, self._degree = 0.0, 0
        self._difference: np.ndarray
        # For the difference of the wells' potentials: its energy's integral, and its present norms.
        self._apart, self._energy, self._stored = 0.0, 0.0, 0.0

    @property
    def total(self) -> float:
        return self._bound.total + global_norm(self._grid.comm, self._distances())

    @property
    def by_steps(self) -> float:
        return self._bound.by_steps

    @property
    def reference(self) -> float:
        return self._bound.reference

    def restart(self, instant: Instant) -> None:
        self._bound.restart(_companion(instant))
        self._arrive(instant)

    def step_error(self, instant: Instant) -> float:
        return self._bound.step_error(_companion(instant))

    def accept(self, instant: Instant) -> None:
        self._bound.accept(_companion(instant))
        first, length, weights = self._difference, instant.time - self._time, self._bound.weights
        before = self._energy
        self._arrive(instant)
        self._apart += length * (before**2 + before * self._energy + self._energy**2) / 3
        for values in first, self._difference, first + self._difference:  # Simpson's rule is exact
            self._squares += length / 6 * weights.energy(weights.sizes(values, self._degree)) ** 2

    def estimate(self) -> Estimate:
        grid, found, distances = self._grid, self._bound.estimate(), self._distances()

        def with_distances(function: fem.Function) -> fem.Function:
            return grid.cell_function(
                summed(grid, grid.read(function)[:, 0], distances), function.name
            )

        space = found.parts["space"] + global_norm(grid.comm, distances)
        return replace(
            found,
            total=self.total,
            indicators=with_distances(found.indicators),
            sizes=with_distances(found.sizes),
            parts=found.parts | {"space": space},
            order=1,
        )

    def _arrive(self, instant: Instant) -> None:
        own, other = instant.solution.u, _companion(instant).solution.u
        if self._bound.detailed:
            own, other = self._regular_parts(instant.solution, _companion(instant).solution)
        self._time, self._degree = instant.time, max(degree_of(own), degree_of(other))
        points = lagrange.nodes(self._grid.dim, self._degree)
        self._difference = on_cells(self._grid, other - own, points)

    def _regular_parts(self, own: Solution, other: Solution) -> list[fem.Function]:
        """And measure the rest. Both have the same potentials, at their own rates."""
        details, weights = (own.well_detail(), other.well_detail()), self._bound.weights
        rates = own.equation.section_rates, other.equation.section_rates
        apart = [first - second for first, second in zip(*rates)]
        self._energy = potentials_energy(details[1], apart, weights)
        self._stored = potentials_stored(details[1], apart, weights)
        return [d.regular(s.u, r) for d, s, r in zip(details, (own, other), rates)]

    def _distances(self) -> np.ndarray:
        weights = self._bound.weights
        last = weights.stored(weights.polynomial(self._difference, self._degree).norms())
        found = np.sqrt(self._squares + last**2)
        size = np.sqrt(self._apart + self._stored**2)
        return found * (1 + size / (global_norm(self._grid.comm, found) or 1))


def _companion(instant: Instant) -> Instant:
    assert instant.companion is not None
    return instant.companion
