"""Dividing cells or facets into pieces on which data is close to a polynomial.

A piece is cut exactly where an affine switch changes sign. Others are halved, worst first, until
the error is small or the budget is spent. Last, a curved switch is cut on both sides of a thin
strip, where only its range is known. What remains of the error is proven, and is returned.
Rasters are cut along their pixels before all that.
"""

from collections.abc import Callable

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.parallel import global_any, global_max, global_sum
from fvfenicsx.ranges.arithmetic import OPEN, UNKNOWN
from fvfenicsx.ranges.enclosure import Enclosure, Tape
from fvfenicsx.ranges.pieces import Parts, Simplices
from fvfenicsx.ranges.pixels import block_pieces, crossed_by

# The pieces that one partition may add: so many by dimension, and so many more for each simplex
# that needs any. More narrow the error at a curved step or a peak, and cost time in proportion.
_BUDGET = {1: 4000, 2: 4000, 3: 20_000}
_BUDGET_EACH = 4
# Once the relative error is this small, this share of the budget is all that it gets.
_FAIR, _FAIR_SHARE = 1e-3, 0.1
# In one round, the pieces above this share of the largest error are halved. A smaller one saves
# rounds, and spends the budget less wisely.
_WORST = 1 / 8
_ROUNDS = 60  # of halving; about as many as a double has bits
_CURVED_CUTS = 3  # curved switches that may be cut in one piece; further ones keep their range
# A piece is cut at the zero of its guide, where a steep function has its step, if each side has
# this share of the guide's range. Less would make slivers.
_BALANCED = 0.1
# A step that is narrower than this share of its piece is cut off in a slab, of at least the second
# share. A thinner slab is more likely to miss the step.
_WIDEST_SLAB, _THINNEST_SLAB = 0.1, 1e-3
_AFFINE = 1e-12  # the rest of a switch's argument that is round-off, over its variation


def partition(
    tape: Tape,
    simplices: Simplices,
    rtol: float,
    unsettled: Callable[[Enclosure], np.ndarray] | None = None,
    effort: float = 1,
    start: Enclosure | None = None,
) -> list[Enclosure]:
    """Pieces that cover the simplices once, whole ones first. This is collective.

    Args:
        rtol: What the integral of each expression's error should be, over that of its size.
        unsettled: Gives a mask of the pieces that must be halved, whatever their error.
        effort: Multiplies the budget.
        start: The tape on the pieces to cover, in place of the whole simplices.
    """
    comm = simplices.grid.comm
    work = _Work(tape, tape(simplices.whole()) if start is None else start, rtol, unsettled)
    dim, spent = simplices.dim, 0.0
    budget = effort * (_BUDGET[dim] + _BUDGET_EACH * global_sum(comm, work.needy))
    for cuts in range(_CURVED_CUTS):
        for _ in range(_ROUNDS):
            allowed = budget * (_FAIR_SHARE if work.error * effort**2 <= _FAIR else 1)
            chosen = work.worst(only_forced=work.error <= rtol or spent >= allowed)
            if spent >= budget or not global_any(comm, chosen):
                break
            parts, known = _halves(work.active, np.flatnonzero(chosen), tape.axes)
            # A piece with a curved switch will be cut into several.
            costs = np.where(work.active.cuttable, dim * dim, 1)
            spent += global_sum(comm, costs[parts.parents].sum() - costs[chosen].sum())
            work.replace(chosen, parts, known)
        chosen = work.active.cuttable
        cost = dim * dim * global_sum(comm, chosen)
        if not cost or (cuts and cost > budget):
            break
        work.replace(chosen, *_cuts(work.active, np.flatnonzero(chosen)))
        spent = min(spent, (1 - _FAIR_SHARE) * budget)
    return [work.done[0], Enclosure.joined([*work.done[1:], work.active])]


class _Work:
    """A partition in the making: the pieces that are `done`, the `active` ones, and the relative
    `error` to be expected of them. At first, `needy` simplices or pieces are active.
    """

    def __init__(
        self,
        tape: Tape,
        found: Enclosure,
        rtol: float,
        unsettled: Callable[[Enclosure], np.ndarray] | None,
    ) -> None:
        self._tape, self._rtol, self._unsettled = tape, rtol, unsettled
        self._comm = found.pieces.simplices.grid.comm
        self._weights = np.ones(len(tape.owners))
        self._finished = np.zeros((3, len(tape.owners)))
        self.done: list[Enclosure] = []
        overlays, pieces = list(tape.overlays.values()), found.pieces
        pixelled = crossed_by(overlays, pieces.simplices)[pieces.rows]
        crossed = _is_affine(found) | pixelled
        rest = found[crossed & ~pixelled]
        if pixelled.any():
            rest = Enclosure.joined([rest, tape(block_pieces(overlays, pieces[pixelled]))])
        self._settle(found[~crossed] if crossed.any() else found, self._cut_affine(rest))
        self.needy = len(np.unique(self.active.pieces.rows) if overlays else self.active)

    def replace(self, chosen: np.ndarray, parts: Parts, known: np.ndarray) -> None:
        """Put parts in the place of the chosen pieces."""
        found = self._tape(self.active.pieces.divided(parts), known, self._weights)
        self._settle(self.active[~chosen], self._cut_affine(found))

    def _cut_affine(self, found: Enclosure) -> Enclosure:
        kept = []
        while (crossed := _is_affine(found)).any():
            kept.append(found[~crossed])
            parts, known = _cuts(found, np.flatnonzero(crossed))
            found = self._tape(found.pieces.divided(parts), known, self._weights)
        return Enclosure.joined([*kept, found])

    def _settle(self, *groups: Enclosure) -> None:
        """Weigh the errors afresh, and retire the pieces whose error no longer matters."""
        sums = self._comm.allreduce(self._finished + sum(map(_sums, groups)))
        owners = self._tape.owners
        sizes, errors = (np.bincount(owners, row)[owners] for row in sums[:2])
        self._weights = 1 / np.maximum(np.maximum(sizes, errors), 1e-300)
        self.error = float((errors * self._weights).max())
        allowed, active = self._rtol * sizes / max(sums[2, 0], 1), []
        for group in groups:
            amounts = group.errors[:, :, 0] * group.pieces.measures[:, None]
            idle = (amounts <= allowed).all(axis=1) & ~self._must_halve(group)
            self.done.append(group if idle.all() else group[idle])
            self._finished += _sums(self.done[-1])
            active.append(group[~idle])
        self.active = Enclosure.joined(active)

    def _must_halve(self, found: Enclosure) -> np.ndarray:
        unbounded = np.isinf(found.errors[:, :, 0]).any(axis=1)
        return unbounded if self._unsettled is None else unbounded | self._unsettled(found)

    def worst(self, *, only_forced: bool) -> np.ndarray:
        """A mask of the active pieces to halve next."""
        found = self.active
        forced, divisible = self._must_halve(found), _edge_sizes(found, self._tape.axes).any(axis=1)
        if only_forced:
            return forced & divisible
        with np.errstate(over="ignore"):
            losses = (_expected(found) * self._weights).max(axis=1)
        losses *= divisible & (found.cuttable | (found.switches < 0))
        worst = losses > _WORST * (1 - 1e-6) * global_max(self._comm, losses)
        return (forced & divisible) | worst


def _expected(found: Enclosure) -> np.ndarray:
    """(piece, component) The integral of the error, once a curved switch is cut; 0 if infinite."""
    errors, shares = found.errors[:, :, 0], found.pieces.measures.copy()
    rows = np.flatnonzero(found.cuttable)
    with np.errstate(all="ignore"):
        strip = 2 * np.ptp(found.rests[rows], axis=1) / np.ptp(found.levels[rows], axis=1)
    shares[rows] *= np.fmin(strip, 1)
    return np.where(np.isinf(errors), 0, errors) * shares[:, None]


def _sums(found: Enclosure) -> np.ndarray:
    """(3, component) The integrals of the size and of the error, and the number of pieces."""
    sizes = found.pieces.measures @ np.abs(np.where(np.isfinite(found.values), found.values, 0))
    return np.array([sizes, _expected(found).sum(axis=0), np.full(len(sizes), len(found))])


def _is_affine(found: Enclosure) -> np.ndarray:
    """A mask of the pieces that can be cut exactly."""
    mask = found.cuttable
    with np.errstate(invalid="ignore"):
        mask[mask] = np.ptp(found.rests[mask], axis=1) <= _AFFINE * np.ptp(
            found.levels[mask], axis=1
        )
    return mask


def _edge_sizes(found: Enclosure, axes: np.ndarray) -> np.ndarray:
    """(piece, edge) How much the guide changes, or else the length along the `axes`.

    It is 0 for an edge whose length is round-off.
    """
    first, second = simplex.edges(found.pieces.simplices.dim).T
    x = found.pieces.positions()
    spans = np.abs(x[:, first] - x[:, second])
    distinct = (spans > 1e-14 * np.abs(x[:, first])).any(axis=2)
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(found.guides[:, first] - found.guides[:, second]))
    guided = changes.any(axis=1, keepdims=True)
    return np.where(guided, changes, np.sqrt(spans**2 @ (axes + 1e-6))) * distinct


def _halves(found: Enclosure, rows: np.ndarray, axes: np.ndarray) -> tuple[Parts, np.ndarray]:
    """Some pieces in two, or cut where a steep function turns; and what is known on the parts."""
    dim, guides = found.pieces.simplices.dim, np.nan_to_num(found.guides[rows], posinf=0, neginf=0)
    low, high = guides.min(axis=1), guides.max(axis=1)
    smooth = (found.switches[rows] < 0) & (low < high)
    turning = smooth & (np.minimum(-low, high) > _BALANCED * (high - low))
    with np.errstate(invalid="ignore"):
        slab = np.fmax(4 * np.sqrt(found.widths[rows]), _THINNEST_SLAB)
    steep = smooth & (slab < _WIDEST_SLAB) & (found.widths[rows] > 0)
    # The step is at the guide's zero, or else at the end that is nearer to it.
    crossing = np.minimum(-low, high) > slab * (high - low)
    level = np.where(high > -low, low + 2 * slab * (high - low), high - 2 * slab * (high - low))
    level, cut = np.where(turning | crossing, 0, level), turning | steep
    halves = Parts.whole(rows[~cut], dim).halved(_edge_sizes(found[rows[~cut]], axes))
    parts = Parts.joined(
        [halves, Parts.whole(rows[cut], dim).cut((guides - level[:, None])[cut])[0]]
    )
    known = found.known[parts.parents]
    return parts, np.where(known == OPEN, UNKNOWN, known).astype(np.int8)


def _cuts(found: Enclosure, rows: np.ndarray) -> tuple[Parts, np.ndarray]:
    """Some pieces, cut into where their switch is positive, negative and open."""
    pieces, (below, above) = found.pieces[rows], found.rests[rows].T
    smooth, affine = np.isfinite(above - below), _is_affine(found)[rows]
    levels = np.where(smooth[:, None], found.levels[rows], 0)
    below, above = (np.where(smooth & ~affine, rest, 0)[:, None] for rest in (below, above))
    # A step along a facet misses it by the round-off of the coordinates.
    extent = np.ptp(pieces.explicit(), axis=1).max(axis=1)
    share = np.minimum(8 * pieces.simplices.precision[pieces.rows] / extent, _BALANCED)
    noise = (share * np.ptp(levels, axis=1))[:, None]

    def snapped(values: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        return np.where(np.abs(values) <= noise[which], 0, values)

    whole = Parts.whole(np.arange(len(rows)), pieces.simplices.dim)
    parts, signs = whole.cut(snapped(levels + below, slice(None)))
    again = (signs <= 0) & ~affine[parts.parents]
    rest = parts[again]
    upper = np.einsum("kab,kb->ka", rest.corners, (levels + above)[rest.parents])
    rest, lower = rest.cut(snapped(upper, rest.parents))
    parts = Parts.joined([parts[~again], rest])
    signs = np.concatenate([signs[~again], np.minimum(lower, 0)])
    parents = rows[parts.parents]
    known = found.known[parents]
    known[np.arange(len(known)), found.switches[parents]] = np.where(signs == 0, OPEN, signs)
    return Parts(parents, parts.corners, parts.shares), known
