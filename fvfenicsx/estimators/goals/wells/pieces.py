"""Integrals of a linear function times a well's potential over simplices, with a proven error.

A piece is a (vertex, 4) array: two coordinates across the axis, one along it, and the function.
Pieces are cut where the strength has a kink, and then bisected where psi is far from a polynomial.
"""

import numpy as np

from fvfenicsx.mesh import simplex
from fvfenicsx.schemes.wells.potential import Potential

_TAYLOR = 5  # the degree of psi that the rule follows, times two linear factors
_MOST_PIECES, _MOST_ROUNDS = 200_000, 40  # more narrow the error, which is counted either way
_BLOCK = 20_000  # pieces whose quadrature points are held at once


def potential_integrals(
    psi: Potential,
    profile: tuple[np.ndarray, np.ndarray],
    pieces: np.ndarray,
    measures: np.ndarray,
    tolerance: float,
    within: tuple[float, float] = (-np.inf, np.inf),
) -> tuple[np.ndarray, np.ndarray]:
    """For each simplex the integral, and a bound on its error.

    Args:
        profile: The knots along the axis, and the values, of the piecewise linear strength.
        tolerance: What the errors should sum to.
        within: The stretch of the axis that counts.
    """
    count, rows = len(pieces), np.flatnonzero(pieces[:, :, 3].any(axis=1))
    table = pieces[rows], measures[rows], rows
    for knot in np.unique([*profile[0], *within]):
        table = _cut(*table, knot)
    middles = table[0][:, :, 2].mean(axis=1)
    table = _chosen(table, (within[0] <= middles) & (middles <= within[1]))
    errors = _errors(psi, profile, *table[:2])
    for _ in range(_MOST_ROUNDS):
        if errors.sum() <= tolerance or len(errors) > _MOST_PIECES:
            break
        worst = errors >= errors.mean() * (1 - 1e-9)
        halves = _bisected(*_chosen(table, worst))
        table = _joined(_chosen(table, ~worst), halves)
        errors = np.append(errors[~worst], _errors(psi, profile, *halves[:2]))
    pieces, measures, rows = table
    rule, means = simplex.rule(pieces.shape[1] - 1, _TAYLOR + 2), np.zeros(len(rows))
    for start in range(0, len(rows), _BLOCK):
        x, y, along, factor = np.moveaxis(rule.points @ pieces[start : start + _BLOCK], 2, 0)
        values = factor * np.interp(along, *profile) * psi(np.hypot(x, y))
        means[start : start + _BLOCK] = values @ rule.weights
    return np.bincount(rows, means * measures, count), np.bincount(rows, errors, count)


type _Table = tuple[np.ndarray, np.ndarray, np.ndarray]


def _chosen(table: _Table, mask: np.ndarray) -> _Table:
    return table[0][mask], table[1][mask], table[2][mask]


def _joined(*tables: _Table) -> _Table:
    pieces, measures, rows = map(np.concatenate, zip(*tables))
    return pieces, measures, rows


def _errors(
    psi: Potential, profile: tuple[np.ndarray, np.ndarray], pieces: np.ndarray, measures: np.ndarray
) -> np.ndarray:
    """A rule is off by at most twice the integrand's distance from a polynomial that it follows."""
    centres = pieces[:, :, :2].mean(axis=1)
    size = np.linalg.norm(pieces[:, :, :2] - centres[:, None], axis=2).max(axis=1)
    r = np.linalg.norm(centres, axis=1)
    near, far = np.maximum(r - size, 0), r + size
    curvature = 1 / np.maximum(near, psi.radius) ** 2 + 1 / psi.reach**2
    distance = np.minimum((psi(near) - psi(far)) / 2, curvature * size**2 / 2)
    # The series of the logarithm; and beyond the reach, how far that formula for psi is from 0.
    ratio = size / np.maximum(r, size + psi.radius)
    series = ratio ** (_TAYLOR + 1) / ((_TAYLOR + 1) * (1 - ratio))
    series += np.maximum(far / psi.reach - 1, 0) ** 2
    distance = np.where(near >= psi.radius, np.minimum(distance, series), distance)
    distance[far <= psi.radius] = 0
    strengths = np.abs(np.interp(pieces[:, :, 2], *profile)).max(axis=1)
    return 2 * measures * distance * strengths * np.abs(pieces[:, :, 3]).max(axis=1)


def _split(table: _Table, edges: np.ndarray, shares: np.ndarray, knot: float | None) -> _Table:
    """Both parts of each piece, given one of its edges and a share of the way along that."""
    pieces, measures, rows = table
    index, (first, second) = np.arange(len(rows)), edges.T
    points = pieces[index, first] + shares[:, None] * (pieces[index, second] - pieces[index, first])
    if knot is not None:
        points[:, 2] = knot
    low, high = pieces.copy(), pieces.copy()
    low[index, second] = high[index, first] = points
    return _joined((low, measures * shares, rows), (high, measures * (1 - shares), rows))


def _bisected(pieces: np.ndarray, measures: np.ndarray, rows: np.ndarray) -> _Table:
    """At the edge that is longest across the axis."""
    edges = simplex.edges(pieces.shape[1] - 1)
    arms = pieces[:, edges[:, 0], :2] - pieces[:, edges[:, 1], :2]
    longest = edges[(arms**2).sum(axis=2).argmax(axis=1)]
    return _split((pieces, measures, rows), longest, np.full(len(rows), 0.5), None)


def _cut(pieces: np.ndarray, measures: np.ndarray, rows: np.ndarray, knot: float) -> _Table:
    """So that no edge passes a distance along the axis."""
    table = pieces, measures, rows
    for edge in simplex.edges(pieces.shape[1] - 1):
        start, end = (table[0][:, edge, 2] - knot).T
        if (passes := np.sign(start) * np.sign(end) < 0).any():
            shares, edges = start[passes] / (start - end)[passes], np.tile(edge, (passes.sum(), 1))
            parts = _split(_chosen(table, passes), edges, shares, knot)
            table = _joined(_chosen(table, ~passes), parts)
    return table
