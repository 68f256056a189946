"""Two ways to bound a step's leftovers: by the storage where there is any, or by a flux alone.

The first is free, and adds up linearly in time. The second adds in squares, and so is far smaller
in a run that is long beside the time that diffusion needs to reach the boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.estimators.runs.leftovers import Leftovers
from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.estimators.runs.steps import StepTerms
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.parallel import global_norm, global_sum
from fvfenicsx.reconstruction.boundary import trace_constants
from fvfenicsx.reconstruction.mean_error import mean_error_bound

# A route that is predicted to lose is still worked out after so many steps, to renew the
# prediction. Each time costs a diffusion solve.
_STALE = 8


@dataclass(frozen=True)
class Route:
    """Leftovers are at most `dual |||v||| + rho ||v||_S`, plus what some amounts add.

    Attributes:
        cells, facets: Those amounts. They test the means of `|v|`.
        size: A norm of them, and 0 once a flux has taken them into `dual`.
        places: For each cell, about its share of the square of the whole.
    """

    dual: float
    rho: float
    cells: np.ndarray
    facets: np.ndarray
    size: float
    places: np.ndarray

    def carried(self, flux: float) -> "Route":
        """With the norm of a flux that balances the amounts."""
        return replace(self, dual=self.dual + flux, size=0.0)


class Router:
    """Finds the routes, and predicts the norm of each one's flux from the last one.

    Args:
        reaction: `lambda`.
        moving: Whether the operator holds the clock.
    """

    def __init__(self, until: float, reaction: float, *, moving: bool) -> None:
        self._until, self._reaction, self._moving = until, reaction, moving
        self._ratios: dict[int, tuple[float, int]] = {}  # of a flux to its size, with its age

    def forget(self) -> None:
        """The data has changed."""
        self._ratios.clear()

    def predicted(self, terms: StepTerms, last: Node) -> list[Route]:
        """Estimates of the routes."""
        weights = self._weights(terms, last)
        routes = self._routes(terms.leftovers, last, weights)
        return [self._predict(k, route, last, weights) for k, route in enumerate(routes)]

    def proven(self, terms: StepTerms, last: Node, cost: Callable[[Route], float]) -> list[Route]:
        """The route that is predicted to cost least, and at times the other one."""
        weights, found = self._weights(terms, last), []
        routes = self._routes(terms.leftovers, last, weights)
        costs = [cost(self._predict(k, route, last, weights)) for k, route in enumerate(routes)]
        for k, route in enumerate(routes):
            ratio, age = self._ratios.get(k, (0.0, 0))
            if not route.size:
                found.append(route)
            elif k == np.argmin(costs) or age >= _STALE:
                found.append(self._carry(k, route, last, weights, ratio))
            else:
                self._ratios[k] = ratio, age + 1
        return found

    def _weights(self, terms: StepTerms, last: Node) -> Weights:
        if not self._moving:
            return last.residual_weights
        return terms.during.weights.for_residuals(self._reaction, diffusive=True)

    def _predict(self, k: int, route: Route, last: Node, weights: Weights) -> Route:
        if not route.size:
            return route
        if k not in self._ratios:
            return self._carry(k, route, last, weights, 0.0)
        return route.carried(self._ratios[k][0] * route.size)

    def _carry(self, k: int, route: Route, last: Node, weights: Weights, ratio: float) -> Route:
        flux = mean_error_bound(
            last.equation,
            weights.material,
            replace(weights.boundary, mean_error=route.facets),
            replace(last.loads, mean_error=route.cells),
            floating=False,
            rough=(ratio * route.size) ** 2,
        )
        self._ratios[k] = flux / route.size, 0
        return route.carried(flux)

    def _routes(self, left: Leftovers, last: Node, weights: Weights) -> list[Route]:
        grid, least = weights.grid, weights.least_storage
        roots, stores, norms = np.sqrt(grid.volumes), least > 0, weights.stored(left.stored)
        by_storage = left.stored + left.cells[1] * stores / np.sqrt(np.where(stores, least, 1))
        traces = grid.per_cell(trace_constants(last.equation, weights.material) * left.facets[1])
        outflows, adrift = grid.per_cell(left.facets[0]), self._adrift(last)
        masses, found = adrift * least * grid.volumes, []
        mass = global_sum(grid.comm, masses)
        for stored, (amounts, sources) in (
            (by_storage, left.cells * ~stores),
            (0 * by_storage, left.cells + np.array([norms * roots, norms])),
        ):
            local = left.gradient + weights.material.poincare * sources + traces
            evenly = global_sum(grid.comm, (amounts + outflows)[adrift]) / mass if mass else 0.0
            parts = stored, local, (amounts + outflows) / roots
            rho, dual, size = sizes = [global_norm(grid.comm, part) for part in parts]
            places = np.sum([(part / (norm or 1)) ** 2 for part, norm in zip(parts, sizes)], axis=0)
            rho += evenly * mass**0.5
            found.append(Route(dual, rho, amounts - evenly * masses, left.facets[0], size, places))
        return found

    def _adrift(self, last: Node) -> np.ndarray:
        """A mask of the cells whose mean level the storage holds better than any flux does."""
        weights, grid = last.weights, last.weights.grid
        apart = ~last.equation.forest.reached[grid.cells[:, 0]]
        mass = global_sum(grid.comm, (weights.least_storage * grid.volumes)[apart])
        anchored = global_sum(grid.comm, weights.anchors[apart]) * self._until > mass
        return apart & (self._moving or not anchored)
