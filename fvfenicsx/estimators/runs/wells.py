"""What thin wells, and wells of unknown rates, add to the bound on a run.

At a node the solution is `u* = u + delta`, with `delta = H psi - y`; `docs/wells.md` has the proof.
"""

from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.estimators.runs.ledger import summed
from fvfenicsx.estimators.runs.nodes import Node, node_of
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.estimators.wells.bound import leftover_indicators
from fvfenicsx.estimators.wells.bumps import Bumps
from fvfenicsx.estimators.wells.heads import head_defects
from fvfenicsx.estimators.wells.regular import Regular, proven_medium, regular_part
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.model.problem import as_problem
from fvfenicsx.parallel import global_norm
from fvfenicsx.reconstruction.dirichlet.lifting import Lifting
from fvfenicsx.schemes.external import as_solution
from fvfenicsx.schemes.transient.stepper import Instant
from fvfenicsx.schemes.wells.detail import Detail
from fvfenicsx.schemes.wells.leftovers import Leftovers


@dataclass(frozen=True)
class Screens:
    """The wells at a node.

    Attributes:
        response: (cell, dof) y.
        heights: Bounds on those of the `bumps` whose sum z mends the heads.
    """

    regular: Regular
    response: np.ndarray
    bumps: Bumps
    heights: np.ndarray


def node_with_wells(
    instant: Instant,
    weights: Weights,
    residual_weights: Weights,
    lifting: Lifting | None,
    bumps: Bumps | None,
) -> Node:
    """`node_of`, with the residual of u*. The `bumps` may be known."""
    solution, grid = instant.solution, weights.grid
    regular = regular_part(solution, proven_medium(weights.material, weights.boundary))
    smooth = solution
    if regular.leftovers:
        steady = replace(regular.equation, time=None).placed_as(regular.equation)
        smooth = as_solution(as_problem(steady), regular.u)
    node = node_of(replace(instant, solution=smooth), weights, residual_weights, lifting)
    defects = head_defects(regular, regular.u, solution.equation.screens)
    bumps = bumps or Bumps(regular, list(defects))
    heights = bumps.heights(defects, node.lifting)
    response = grid.read(solution.u) - grid.read(regular.u)
    return replace(
        node,
        equation=solution.equation,
        u=solution.u.copy(),
        eta=summed(grid, node.eta, leftover_indicators(regular)),
        verdict=replace(node.verdict, reasons=[*node.verdict.reasons, *bumps.reasons]),
        screens=Screens(regular, response, bumps, heights),
    )


def wells_change(last: Node | None, node: Node) -> np.ndarray:
    """Indicators for the S-norm of the change of `delta + z` since a node, or since the start."""
    weights, grid, new = node.weights, node.weights.grid, node.screens
    if new is None:
        return np.zeros(grid.count)
    response, rates, heights = new.response, new.regular.rates, new.heights
    if last is not None:
        old = last.screens
        response = response - old.response
        rates = [now - before for now, before in zip(rates, old.regular.rates)]
        heights = heights + old.heights
    own = weights.stored(weights.polynomial(response, degree_of(node.u)).norms())
    size = potentials_stored(new.regular.detail, rates, weights)
    places = own if global_norm(grid.comm, own) else np.ones(grid.count)
    mended = _stored_bumps(node, heights)
    return summed(grid, own, _scaled(node, places, size), mended)


def mending(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """Indicators for the energy norm and for the S-norm of z."""
    if node.screens is None:
        return np.zeros(node.weights.grid.count), np.zeros(node.weights.grid.count)
    heights = node.screens.heights
    return node.screens.bumps.energies(heights), _stored_bumps(node, heights)


def _stored_bumps(node: Node, heights: np.ndarray) -> np.ndarray:
    bumps = node.screens.bumps
    return _scaled(node, bumps.energies(heights), bumps.stored(heights, node.weights.most_storage))


def _scaled(node: Node, places: np.ndarray, norm: float) -> np.ndarray:
    return places * norm / (global_norm(node.weights.grid.comm, places) or 1)


def potentials_stored(detail: Detail, rates: list[np.ndarray], weights: Weights) -> float:
    """A bound on the S-norm of the sum of `H psi`."""
    total = 0.0
    for k, known in detail.known.items():
        if rates[k].any():
            near = known.patch.cells
            total += known.norm(
                rates[k], near, np.outer([0, 0, 1], weights.most_storage[near.cells])
            )
    return total


def potentials_energy(detail: Detail, rates: list[np.ndarray], weights: Weights) -> float:
    """A bound on its energy norm."""
    total, medium = 0.0, proven_medium(weights.material, weights.boundary)
    for k, known in detail.known.items():
        if rates[k].any():
            near, leftovers = known.patch.cells, Leftovers(known.patch, medium)
            total += known.norm(rates[k], near, leftovers.ramp_weights(near.cells))
            total += np.abs(known.strengths(rates[k])).max() * leftovers.robin(known.psi)
    return total
