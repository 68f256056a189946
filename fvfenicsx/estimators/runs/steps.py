"""The terms that one step adds to the bound, but for the residuals of its ends."""

from dataclasses import astuple, dataclass

import numpy as np

from fvfenicsx.estimators.runs.coefficients import MovingOperator, StepWeights
from fvfenicsx.estimators.runs.data import Remainders
from fvfenicsx.estimators.runs.dirichlet import MovingBoundary
from fvfenicsx.estimators.runs.leftovers import Leftovers
from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh import lagrange
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_norm
from fvfenicsx.ranges.bernstein import coefficients
from fvfenicsx.reconstruction.dirichlet.lifting import Sizes
from fvfenicsx.schemes.transient.stepper import Instant

_BUMP = np.sqrt(8 / 15)  # the root mean square of s (1 - s), over its largest value


@dataclass(frozen=True)
class StepTerms:
    """What shorter steps would remove.

    Attributes:
        energy: For each cell, the root mean square of `|||d + w_q|||` over the step.
        data_share: About how much of the `leftovers` is due to the data's remainders.
        mending: What the bumps that keep the heads of `d + w_q` add to `energy` and to `rho`.
    """

    length: float
    during: StepWeights
    energy: np.ndarray
    leftovers: Leftovers
    data_share: float
    mending: tuple[float, float]


class Stage:
    """A run from one sudden change to the next.

    Args:
        operator: Whether to follow an operator that holds the clock.
    """

    def __init__(self, timeline: Timeline, first: Node, *, operator: bool) -> None:
        self.boundary = MovingBoundary(timeline, first.u)
        self._remainders = Remainders(timeline, first.u.function_space, operator=operator)
        self._operator = MovingOperator(timeline) if operator else None

    def terms(self, last: Node, instant: Instant) -> StepTerms:
        """Those of the step between the two."""
        grid, u, degree = last.weights.grid, instant.solution.u.x.array, degree_of(last.u)
        dofs, length = last.u.function_space.dofmap.list[: grid.count], instant.time - last.time
        left, during = Leftovers(grid), StepWeights(last.weights)
        if self._operator:
            during = self._operator.over(left, last.weights, last.time, instant.time)
        weights, rates = during.weights, (last.rate.x.array, instant.rate.x.array)
        self._remainders.add(left, last, instant.time, u, weights)
        data = global_norm(grid.comm, left.cells[1])
        data += global_norm(grid.comm, left.facets[1]) / grid.extent**0.5  # as if it were spread

        z, delta = (rates[0] + rates[1]) / 2 - (u - last.u.x.array) / length, rates[1] - rates[0]
        left.stored += weights.stored(weights.polynomial(z[dofs], degree).norms())
        own = global_norm(grid.comm, weights.stored(left.stored))
        sizes = weights.sizes(length / 8 * delta[dofs], degree)
        energy = _BUMP * weights.energy(sizes)
        peaks = np.zeros((2, grid.count))
        if not self.boundary.rests(delta):
            lifted, peaks = self.boundary.add(left, last.time, instant.time, delta, weights)
            energy += weights.energy(lifted)
            sizes = Sizes(*(a + b for a, b in zip(astuple(sizes), astuple(lifted))))
        if last.equation.convective:
            left.add_skew(sizes, weights)
            _add_crossing(left, during, sizes.boundary_norms * ~last.equation.dirichlet)
        mending = _mending(last, length, delta[dofs], peaks)
        return StepTerms(length, during, energy, left, data / ((data + own) or 1), mending)


def _mending(
    last: Node, length: float, delta: np.ndarray, peaks: np.ndarray
) -> tuple[float, float]:
    """Given the (cell, dof) change of the rate, and the `peaks` of `w_q` and of its rate."""
    if last.screens is None or not (bumps := last.screens.bumps).units:
        return 0.0, 0.0
    grid, degree = last.weights.grid, degree_of(last.u)
    bernstein = delta @ coefficients(degree, lagrange.nodes(grid.dim, degree)).T
    bent, lifted, rate = map(bumps.largest, (length / 8 * np.abs(bernstein).max(axis=1), *peaks))
    energy = global_norm(grid.comm, bumps.energies(_BUMP * bent + lifted))
    return energy, bumps.stored(2 * bent / length + rate, last.weights.most_storage)


def add_lifting_skew(terms: StepTerms, *nodes: Node) -> None:
    """`N(w, v)` for the liftings, if the operator moves. Otherwise the nodes' `eta` holds it."""
    left, material = terms.leftovers, terms.during.weights.material
    if terms.during.crossing is not None and nodes[0].equation.convective:
        norms = np.max([node.lifting.sizes.norms for node in nodes], axis=0)
        on_facets = np.max([node.lifting.sizes.boundary_norms for node in nodes], axis=0)
        left.gradient += material.speed * norms
        left.add_source(material.stretch * norms)
        _add_crossing(left, terms.during, on_facets)


def _add_crossing(left: Leftovers, during: StepWeights, norms: np.ndarray) -> None:
    """`<b . n w, v> / 2`, for a function with these norms on the boundary."""
    if during.crossing is not None:
        return left.add_outflow(during.crossing * norms)
    grid = left.grid
    with np.errstate(invalid="ignore"):
        terms = np.where(norms > 0, during.weights.boundary.skew * norms, 0)
    left.gradient += np.sqrt(grid.per_cell(left.finite(terms, grid.boundary.cells) ** 2))
