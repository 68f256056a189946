"""Grading a mesh toward its singularities by several passes, and the errors that should remain."""

import bisect
from dataclasses import dataclass

import numpy as np

from fvfenicsx.adaptivity.marking import Errors
from fvfenicsx.adaptivity.singularities import Singularities
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.drafts import Draft, split_draft, start_draft
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_max, global_norm, global_sum

_MOST_HALVINGS = 46  # in one level; with the marking's passes, a draft's positions stay exact
# A pass over the whole mesh costs as much as this share of its cells would in the last mesh, by
# dimension, at degree 1. At degree p, a cell of that mesh costs p^d times as much.
_PASS_COST = {2: 0.1, 3: 0.3}
# A point is followed if it has this many times the mean error of a node. Less looks at more nodes,
# and takes noise for singularities.
_CONSPICUOUS = 8
# Grading leaves a point at most this share of the squared target. Less costs passes; with more, the
# singularity shows in the final error.
_HARMLESS_SHARE = 0.003
# It looks this many halvings of all cells ahead at most, since the target may never be reached.
_HORIZON = 3
# The singular edges' share of a level's squared error. They gain the least from a further cell,
# so they get the most. With more, the other cells must make up for every misjudgement.
_EDGE_SHARE = 0.6
# The cells that one halving at one node adds, by dimension; conformity included.
_RING_CELLS = {2: 12, 3: 70}
# Grading adds at most this many times the cells, of which a small mesh counts as having a few. More
# saves levels where corners are many, but follows them further than a coarse solution can tell.
_MOST_GROWTH, _FEW_CELLS = 4, 1000
_ROOM_SHARE = 0.5  # of the cells that `max_dofs` leaves; the rest is for the marking
# Each degree divides by this the squared error of a cell beside a singularity, over that of a cell
# of its size at it. Measured at the corner of the L-shape, for degrees 1 to 4.
_RING_FALL = 14
# Thresholds are tried in these steps, as powers of 2. It is no simple fraction, so that round-off
# does not decide between nodes whose errors are in simple ratios.
_THRESHOLD_STEP, _THRESHOLDS = 0.0937, 2048


@dataclass(frozen=True)
class Graded:
    """A graded mesh.

    Attributes:
        sizes: The error that each cell is predicted to have.
        at_edge: Whether it touches a singular edge, so that bisecting it would gain little.
        point_rates: That of the singular point which it touches; else infinite.
    """

    draft: Draft
    sizes: np.ndarray
    at_edge: np.ndarray
    point_rates: np.ndarray


def least_followed(grid: Grid, errors: Errors) -> float:
    """The squared error from which a singular point is worth following."""
    target, price = _outlook(grid, errors)
    mean = (grid.dim + 1) * global_norm(grid.comm, errors.sizes) ** 2 / grid.nodes.total
    worthwhile = max(_ring_price(grid, price), _CONSPICUOUS * mean)
    return min(_HARMLESS_SHARE * target**2, worthwhile)


def _outlook(grid: Grid, errors: Errors) -> tuple[float, float]:
    """The error to look ahead to, and by how much a further cell would lower its square then."""
    total = global_norm(grid.comm, errors.sizes)
    target = max(errors.target or 0, total / 2 ** (_HORIZON * errors.degree))
    cells = grid.total * max(total / target, 1) ** (grid.dim / errors.degree) if total else 1
    return target, 2 * errors.degree / grid.dim * target**2 / cells


def _ring_price(grid: Grid, price: float) -> float:
    """The squared error at which a further halving, which gains about half of it, breaks even."""
    return 2 * _RING_CELLS[grid.dim] * price


def choose_depths(
    grid: Grid, found: Singularities, errors: Errors, headroom: np.ndarray, aim: float
) -> np.ndarray:
    """How often to halve the edges at each node, within `errors.growth`.

    A point costs few cells, so it is graded ahead of the other errors while the mesh is small. The
    cells along an edge double with each halving, so it gets no more than this level's `aim` needs.
    """
    singular = np.isfinite(found.rates) & (found.squares > 0)
    cells = np.flatnonzero(singular[grid.cells].any(axis=1))
    at_corners = np.repeat(headroom[cells, None], grid.dim + 1, axis=1)
    room = -grid.nodes.largest(grid.cells[cells], -at_corners, -np.inf)
    nodes = np.flatnonzero(singular)
    rates, squares, on_edge = found.rates[nodes], found.squares[nodes], found.on_edge[nodes]
    allowed = np.clip(np.minimum(found.trusted, room - 1)[nodes], 0, _MOST_HALVINGS)
    counts = grid.nodes.assemble(grid.cells[cells], 1)[nodes]
    # On an edge, the gain of the first halving for each cell that it touches.
    merits = squares * np.where(on_edge, (1 - 2 ** (1 - rates)) / counts, 1)
    owned, largest = nodes < grid.nodes.owned, global_max(grid.comm, merits)
    depths, (target, price) = np.zeros(grid.nodes.size), _outlook(grid, errors)
    harmless = min(_HARMLESS_SHARE * target**2, _ring_price(grid, price))
    if not largest:
        return depths

    def halvings(step: int) -> np.ndarray:
        threshold = largest * 2 ** (-_THRESHOLD_STEP * step)
        left = np.where(on_edge, threshold, max(threshold, harmless))
        needed = np.log2(merits / left) / rates + on_edge * (step > 0)
        return np.floor(np.clip(needed, 0, allowed) + 1e-6)  # whatever the round-off

    def edges_suffice(step: int) -> bool:
        left = squares * 2 ** ((1 - rates) * halvings(step))
        return global_sum(grid.comm, left[owned & on_edge]) <= _EDGE_SHARE * aim**2

    def up_to(step: int) -> np.ndarray:
        return np.where(on_edge, halvings(min(step, for_edges)), halvings(step))

    def too_many(step: int) -> bool:
        depth = up_to(step)
        rings = global_sum(grid.comm, np.where(on_edge, 2**depth - 1, depth)[owned])
        return _RING_CELLS[grid.dim] * rings > budget

    budget = min(
        _ROOM_SHARE * (errors.growth - 1) * grid.total, max(grid.total, _FEW_CELLS) * _MOST_GROWTH
    )
    steps = range(_THRESHOLDS)
    for_edges = 0 if found.edges is None else bisect.bisect_left(steps, True, key=edges_suffice)
    last = _THRESHOLDS
    if too_many(last):
        last = bisect.bisect_left(steps, True, key=too_many) - 1
    chosen, passes = up_to(last), np.arange(_MOST_HALVINGS)[:, None]
    gains = squares * 2 ** (-rates * passes) * (1 - 2**-rates) * (chosen > passes)
    cost = _PASS_COST[grid.dim] * grid.total / errors.degree**grid.dim
    worthwhile = grid.comm.allreduce(gains @ (owned & ~on_edge)) > cost * price
    depths[nodes] = np.where(on_edge, chosen, np.minimum(chosen, worthwhile.sum()))
    return depths


def grade(domain: Domain, found: Singularities, errors: Errors, depths: np.ndarray) -> Graded:
    """Halve the edges at each node `depths` times, and at the nodes between on a singular edge."""
    grid, draft = domain.grid, start_draft(domain)
    singular = _singular_supports(grid, found)
    first, second = simplex.edges(grid.dim).T
    wanted = depths[grid.cells]
    deepest = wanted.max(axis=1, initial=0)
    for done in range(int(global_max(grid.comm, depths))):
        cells = np.flatnonzero(deepest[draft.ancestors] > done)
        ancestors = draft.ancestors[cells]
        between = np.einsum("kap,kp->ka", draft.positions[cells], wanted[ancestors])
        ends = singular[ancestors[:, None], draft.supports[cells]] & (between >= done + 0.5)
        draft = split_draft(draft, draft.edges[cells][ends[:, first] | ends[:, second]])[0]

    return _predict(draft, found, errors, singular)


def _predict(draft: Draft, found: Singularities, errors: Errors, singular: np.ndarray) -> Graded:
    """Hand each cell's error down to its descendants, at the rate of its most singular vertex."""
    grid, ancestors, halvings = draft.origin.grid, draft.ancestors, draft.bisections / errors.dim
    kept = 2 ** (-halvings * (2 * errors.degree + errors.dim))
    near = np.flatnonzero(np.isfinite(found.rates)[grid.cells].any(axis=1)[ancestors])
    nodes = grid.cells[ancestors[near]]
    rates, on_edge = found.rates[nodes].min(axis=1), found.on_edge[nodes].any(axis=1)
    touching = singular[ancestors[near, None], draft.supports[near]].any(axis=1)
    ring = 2 ** (-halvings[near] * rates) / _RING_FALL**errors.degree
    ring = np.maximum(ring, np.minimum(kept[near], 2.0 ** -(2 * errors.degree + errors.dim)))
    # The descendants at the singularity share what is left. On an edge, their number doubles.
    volumes = touching * 2.0 ** -draft.bisections[near]
    shares = volumes / np.bincount(ancestors[near], volumes)[ancestors[near]]
    kept[near] = np.where(touching, shares * 2 ** (-halvings[near] * (rates - on_edge)), ring)
    at_edge = np.zeros(len(kept), bool)
    at_edge[near] = touching & on_edge
    point_rates = np.full(len(kept), np.inf)
    point_rates[near] = np.where(touching & ~on_edge, rates, np.inf)
    return Graded(draft, errors.sizes[ancestors] * np.sqrt(kept), at_edge, point_rates)


def _singular_supports(grid: Grid, found: Singularities) -> np.ndarray:
    """(cell, bits) Whether the vertex or edge of a cell with these vertices is singular."""
    table = np.zeros((grid.count, 2 ** (grid.dim + 1)), bool)
    table[:, 2 ** np.arange(grid.dim + 1)] = np.isfinite(found.rates)[grid.cells]
    if found.edges is not None:
        table[:, (2 ** simplex.edges(grid.dim)).sum(axis=1)] = found.edges
    return table
