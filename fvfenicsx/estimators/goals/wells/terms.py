"""What wells add to a goal's interval; `docs/goals.md` has the proof.

The solution is `u + P` at the rates q, and the dual solution `z + P*` at the rates p.
"""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from fvfenicsx.estimators.bound import Bound
from fvfenicsx.estimators.goals.functionals import Quantity
from fvfenicsx.estimators.goals.wells.potential import WellPotential
from fvfenicsx.estimators.goals.wells.rates import head_weights, is_held
from fvfenicsx.estimators.wells.bound import leftover_indicators, lifted_heads
from fvfenicsx.estimators.wells.heads import head_ranges
from fvfenicsx.estimators.wells.regular import Regular, with_wide_sources
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.footprints import Footprint
from fvfenicsx.parallel import global_norm, global_sum
from fvfenicsx.schemes.wells.rates import Rates


class WellTerms:
    """For a primal and a dual solution. Every call is collective.

    Args:
        adjoint: The dual equation without wells.

    Attributes:
        parts: The regular parts of the two.
        coupled: Whether any rates depend on the solution.
    """

    def __init__(
        self, primal: Regular, adjoint: Equation, z: fem.Function, rates: Rates, goal: Quantity
    ) -> None:
        self._detail, self._grid, self._goal = primal.detail, primal.detail.grid, goal
        adjoint = replace(adjoint, wells=primal.equation.wells)
        self.parts = primal, with_wide_sources(adjoint, z, primal.detail, rates, primal.medium)
        self.coupled = any(screen.coupled for screen in self._detail.screens)
        self._heads: dict[tuple[int, int], np.ndarray] = {}

    def obstacles(self, *, floating: bool) -> list[str]:
        """Why there is no interval, given whether no condition or reaction fixes the level."""
        if floating and is_held(self._detail):
            return ["only the heads of wells fix the level of the solution"]
        if self.coupled and self._detail.equation.axisymmetric:
            return ["the rates of an axisymmetric well depend on the solution"]
        return []

    def leftovers(self) -> list[np.ndarray]:
        """For each of the two, indicators of what its potentials add to its residual."""
        return [leftover_indicators(part) for part in self.parts]

    def _ranges(self, which: int, k: int) -> np.ndarray:
        """(2, section) The heads of one of the two solutions on a screen."""
        if (which, k) not in self._heads:
            self._heads[which, k] = head_ranges(self.parts[which], self.parts[which].u, k)
        return self._heads[which, k]

    def liftings(self, bounds: list[Bound]) -> tuple[list[np.ndarray], list[str]]:
        """Indicators of the energy that mends the heads of each; and why that may be unproven."""
        screens = {k: s for k, s in enumerate(self._detail.screens) if s.coupled}
        primal = {k: self._ranges(0, k) - (s.well.head or 0) for k, s in screens.items()}
        dual = {
            k: self._ranges(1, k) + self._goal.rate_weights(k, len(s.sections))
            for k, s in screens.items()
        }
        found = [
            lifted_heads(part, defects, bound.lifting)
            for part, defects, bound in zip(self.parts, (primal, dual), bounds)
        ]
        return [energy for energy, _ in found], found[0][1]

    def centre(self, bound: Bound, tolerance: float) -> np.ndarray:
        """(2, cell) What they add to the interval's centre, and a bound on its error.

        Args:
            bound: The primal one.
            tolerance: The error that quadrature may add.
        """
        (primal, dual), known = self.parts, self._detail.known
        share = tolerance / (4 * len(known) or 1)
        own, theirs = (
            {k: WellPotential(known[k], part.rates[k], share) for k in known if part.rates[k].any()}
            for part in self.parts
        )
        result = self._on_screens(bound)
        for potential in own.values():
            result += potential.residual(dual.equation, dual.u)
        for number, potential in theirs.items():
            result += potential.residual(primal.equation, primal.u)
            lifted = np.zeros(self._grid.count)
            lifted[potential.near.cells] = bound.lifting.energy[potential.near.cells]
            if size := global_norm(self._grid.comm, lifted):
                result[1] += potential.energy(primal.medium, lifted > 0) * lifted**2 / size
            for k, source in own.items():
                result += self._wide_term(k, potential, same=k == number)
                result[1] += self._leftover_term(k, source, potential)
        return result

    def _on_screens(self, bound: Bound) -> np.ndarray:
        """Each solution's rates times the other's heads."""
        (primal, dual), detail = self.parts, self._detail
        result, weights = np.zeros((2, self._grid.count)), head_weights(detail, self._goal)
        bare = replace(dual, rates=[0 * rates for rates in dual.rates])
        for k, (screen, (units, _)) in enumerate(zip(detail.screens, detail.equation.sections)):
            q, p = primal.rates[k], dual.rates[k]
            terms = []
            if q.any():  # a potential takes the thin source's place against the dual ones
                ranges = head_ranges(bare, dual.u, k) if k in detail.known else self._ranges(1, k)
                terms.append((q, ranges))
            if p.any() or weights[k].any():
                ranges = self._ranges(0, k)
                level = ranges.mean() if screen.well.head is None else screen.well.head
                terms += [(p, ranges - level), (weights[k], np.full(ranges.shape, level))]
            for rates, (low, high) in terms:
                for unit, rate, middle, half in zip(units, rates, low + high, high - low):
                    amounts = np.array([[rate * middle], [abs(rate * half)]]) / 2
                    result[:, unit.cells] += amounts * self._places(unit)
            for unit, rate in zip(units, p):
                density = unit.density_norms(self._grid)
                result[1, unit.cells] += abs(rate) * density * bound.lifting.sizes.norms[unit.cells]
        return result

    def _places(self, unit: Footprint) -> np.ndarray:
        """Shares of its cells that sum to 1: of those that it cuts, if there are any."""
        shares = unit.rates.sum(axis=1)
        cut = shares * (unit.spread > 0)
        total = global_sum(self._grid.comm, cut)
        return cut / total if total else shares / global_sum(self._grid.comm, shares)

    def _wide_term(self, k: int, potential: WellPotential, *, same: bool) -> np.ndarray:
        """A screen's wide source, at a dual potential; which is its own if it is the `same`."""
        known, grid = self._detail.known[k], self._grid
        patch, reach, result = known.patch, known.psi.reach, np.zeros((2, self._grid.count))
        strengths = known.strengths(self.parts[0].rates[k])
        for j, (section, strength) in enumerate(zip(patch.screen.sections, strengths)):
            densities = 2 * strength * patch.weights[j] / reach**2
            if same:
                stretch = patch.breaks[j : j + 2] if grid.dim == 3 else (-np.inf, np.inf)
                result += potential.against(densities, (stretch[0], stretch[1]))
                continue
            filled, cells = np.zeros(grid.count), potential.near.cells
            filled[cells] = replace(section, radius=reach).filled(grid, cells)
            result += potential.against(densities * (filled == 1))
            amounts = densities * grid.volumes * filled * (filled < 1) / 2
            low, high = potential.ranges
            result += amounts * (low + high), np.abs(amounts) * (high - low)
        return result

    def _leftover_term(self, k: int, own: WellPotential, dual: WellPotential) -> np.ndarray:
        """For each cell, a bound on a screen's leftover at a dual potential."""
        primal, grid = self.parts[0], self._grid
        left, reached = primal.leftovers[k], np.zeros(grid.count, bool)
        reached[own.near.cells] = True
        places = reached / global_sum(grid.comm, 1.0 * reached)
        ramps = left.ramps if dual.known is own.known else 0.0
        size = (left.size - ramps) * dual.energy(primal.medium, reached)
        size += ramps * dual.energy(primal.medium, reached, in_ramps=True)
        return size * places + left.slack * np.abs(dual.ranges).max(axis=0)

    def dual_mass(self) -> float:
        """A bound on the integral of `|P*|`."""
        known, rates, grid = self._detail.known, self.parts[1].rates, self._grid
        peaks = (np.abs(WellPotential(known[k], rates[k], 0).ranges).max(axis=0) for k in known)
        return sum(global_sum(grid.comm, peak * grid.volumes) for peak in peaks)
