"""The Dirichlet error `e = g - u` on boundary facets, split into parts that can be lifted.

On each facet it is its P2 interpolant, plus a part for each edge, plus in 3D a part that vanishes
on the facet's edges. `lifting.py` says how each is extended into the cells.

Each integral here is a squared norm of a function that is within a known error of a piecewise
polynomial, for which the rule is exact. So the norm is at most the rule's, plus twice the error's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.continuity import edges_of
from fvfenicsx.ranges.pieces import Parts, Simplices
from fvfenicsx.reconstruction.dirichlet.slopes import Slopes, enclose_slopes, heights

# Where s varies by a factor of 2 at most, a polynomial of degree one less than this is 1 / s up to
# the relative error 1 / T(3), with Chebyshev's T of this degree. Each two more cost a point.
_RECIPROCAL_DEGREE = 8
_RECIPROCAL_ERROR = 1 / math.cosh(_RECIPROCAL_DEGREE * math.acosh(3))


@dataclass(frozen=True)
class Traces:
    """Bounds on the parts beyond P2, by facet. Edges are those of the reference facet.

    Attributes:
        moments: (facet, edge, end, 2) On the integrals over (0, 1) of `d s^(d-1) G^2` and of
            `d s^(d+1) G'^2`. Here `G = (1 - s) r(s) / s`, with r the rest along the edge from
            that end.
        heights: (facet, edge) On `|r|`.
        energies, peaks: (facet,) On the gradient norm and on the size of the inner part's lifting.
        unbounded: (facet,) Where these are only sampled values.
    """

    moments: np.ndarray
    heights: np.ndarray
    energies: np.ndarray
    peaks: np.ndarray
    unbounded: np.ndarray


def bound_traces(
    facets: Simplices, g: Expr, u: Expr, vertices: np.ndarray, middles: np.ndarray, arms: np.ndarray
) -> Traces:
    """For facets whose vertices are in the order of their cell's. This is collective.

    Args:
        vertices, middles: The P2 interpolant of e: the coefficients of `l_a` and of `l_a l_b`.
        arms: (facet, vertex, d) The gradients of the `l_a`, in coordinates in which the squared
            gradient norm on the cell is the mean of the squared length.
    """
    dim, count, pairs = facets.grid.dim, len(facets), simplex.edges(facets.dim)
    along = _graded(enclose_slopes(facets if dim == 2 else edges_of(facets)[1], g, u))
    ends, bubbles = vertices[:, pairs].reshape(-1, 2), middles.reshape(-1, 1)
    moments, sizes, fits = _edge_bounds(along, ends, bubbles, dim)
    shape = count, len(pairs)
    unbounded = along.unbounded.reshape(shape).any(axis=1)
    energies, peaks = np.zeros((2, count))
    if dim == 3:
        inside = enclose_slopes(facets, g, u)
        unbounded |= inside.unbounded
        energies, peaks = _facet_bounds(
            inside, vertices, middles, fits.reshape(*shape, fits.shape[1]), arms
        )
        fits[:, :1] += bubbles
        misfits, misfit_sizes, _ = _edge_bounds(along, ends, fits, 2)
        energies += _misfit_energies(misfits.reshape(*shape, 2, 2), arms)
        peaks += misfit_sizes.reshape(shape).sum(axis=1)
    return Traces(moments.reshape(*shape, 2, 2), sizes.reshape(shape), energies, peaks, unbounded)


def _graded(slopes: Slopes) -> Slopes:
    """Pieces of edges on which the distance from each end starts at 0, or at most doubles."""
    for end in (0, 1):
        while True:
            first, last = slopes.pieces.explicit()[:, :, end].T
            wide = (first * last > 0) & ((first > 2 * last) | (last > 2 * first))
            if not wide.any():
                break
            kept, cut = (Parts.whole(np.flatnonzero(mask), 1) for mask in (~wide, wide))
            shares = 1 / (1 + np.sqrt(last[wide] / first[wide]))  # at the geometric mean
            vertex = np.zeros(len(shares), int)
            slopes = slopes.divided(Parts.joined([kept, cut.split(vertex, vertex + 1, shares)]))
    return slopes


def _polynomial(coefficients: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, point) The value and the derivative, from the (n, power) coefficients of `2 s - 1`."""
    t, value, slope = 2 * s - 1, np.zeros(s.shape), np.zeros(s.shape)
    for coefficient in coefficients.T[::-1]:
        value, slope = value * t + coefficient[:, None], slope * t + value
    return value, 2 * slope


def _samples(slopes: Slopes, points: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Blocks of pieces: their rows, shares, corners and variations, and what `sample` gives."""
    measures = slopes.pieces.simplices.measures
    for which, block in slopes.pieces.blocks(len(points)):
        shares = block.measures / measures[block.rows]
        variations = slopes.variations[which]
        yield block.rows, shares, block.explicit(), variations, *slopes.sample(which, points)


def _edge_bounds(
    along: Slopes, ends: np.ndarray, bubbles: np.ndarray, d: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For r, which is e less its chord and `s (1 - s)` times the polynomial `bubbles`.

    By parts, the second moment is the integral of
    `d s^(d-1) (1 - s)^2 r'^2 + d (d - 1) s^(d-3) (1 - s) r^2`.

    Returns:
        The (edge, end, 2) moments, the heights, and the `bubbles` of the L2 projection of r.
    """
    exact = 2 * along.degree + 3 + _RECIPROCAL_DEGREE
    rule, powers = simplex.rule(1, exact), np.arange(along.degree - 1)

    def tests(s: np.ndarray) -> np.ndarray:
        return (s * (1 - s))[..., None] * np.polynomial.polynomial.polyvander(2 * s - 1, powers[-1])

    squares, sizes = np.zeros((len(ends), 2, 2, 2)), np.zeros(len(ends))
    loads = np.zeros((len(ends), len(powers)))
    for rows, shares, corners, _, values, slopes, errors in _samples(along, rule.points):
        a, b = np.moveaxis(rule.points @ corners, 2, 0)
        (first, last), weights = ends[rows].T[:, :, None], shares[:, None] * rule.weights
        q, dq = _polynomial(bubbles[rows], b)
        r = values - a * first - b * last - a * b * q
        dr = slopes[:, :, 0] - (last - first) - (a - b) * q - a * b * dq
        for end, (s, rest) in enumerate([(b, a), (a, b)]):
            # The polynomial is the one that equals r where the piece is nearest to this end.
            drift = errors * (s - corners[:, :, 1 - end].min(axis=1, keepdims=True))
            weight = d * weights * rest * s ** (d - 3.0)
            for k, (value, slope) in enumerate([(r, dr), (drift, errors)]):
                terms = rest * value**2, rest * (s * slope) ** 2 + (d - 1) * value**2
                sums = np.column_stack([(weight * term).sum(axis=1) for term in terms])
                np.add.at(squares[:, end, k], rows, sums)
        np.maximum.at(
            sizes, rows, heights(r, errors[:, 0] * shares / 2, 1, along.degree + 1, exact)
        )
        np.add.at(loads, rows, np.einsum("kq,kqn->kn", weights * r, tests(b)))
    moments = (np.sqrt(squares[:, :, 0]) + 2 * np.sqrt(squares[:, :, 1])) ** 2
    if d == 2:
        divided = np.bincount(along.pieces.rows, minlength=len(ends)) > 1
        moments[divided] *= (1 + _RECIPROCAL_ERROR) / (1 - _RECIPROCAL_ERROR)
    table = tests(rule.points[:, 1])
    return moments, sizes, loads @ np.linalg.inv(table.T * rule.weights @ table)


def _facet_bounds(
    inside: Slopes, vertices: np.ndarray, middles: np.ndarray, fits: np.ndarray, arms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient norm and the size of the cone over f, which is e less a polynomial.

    That is the P2 interpolant, and the edge parts of the `fits`. The cone is `S f(l / S)`, where S
    is the sum of the facet's `l_a`. Its gradient is constant on each ray from the fourth vertex.
    """
    exact = 2 * inside.degree + 2
    rule, squares, peaks = simplex.rule(2, exact), np.zeros((2, len(arms))), np.zeros(len(arms))
    total = arms.sum(axis=1, keepdims=True)
    frames = np.concatenate([total, arms[:, 1:]], axis=1)
    reach = np.maximum(*(np.linalg.norm(frames - k * total, axis=2) for k in (0, 1)))
    for rows, shares, corners, variations, values, slopes, errors in _samples(inside, rule.points):
        points = np.moveaxis(rule.points @ corners, 2, 0).copy()
        f = values - (vertices[rows].T[:, :, None] * points).sum(axis=0)
        partials = vertices[rows].T[:, :, None] + np.zeros(points.shape)
        for edge, (i, j) in enumerate(simplex.edges(2)):
            a, b, middle = points[i], points[j], middles[rows, edge, None]
            (p, dp), (q, dq) = (_polynomial(fits[rows, edge], s) for s in (1 - a, b))
            factor = middle + a * p + b * q
            f -= a * b * factor
            partials[i] += b * (factor + a * (p - a * dp))
            partials[j] += a * (factor + b * (q + b * dq))
        df = np.moveaxis(slopes, 2, 0) - (partials[1:] - partials[0])
        gradients = np.stack([f - (points[1:] * df).sum(axis=0), *df], axis=2) @ frames[rows]
        radii = np.abs(corners - corners.mean(axis=1, keepdims=True)).max(axis=1)
        drift = np.minimum((errors * radii[:, 1:]).sum(axis=1), variations / 2)
        error = (np.column_stack([drift, errors]) * reach[rows]).sum(axis=1)
        np.add.at(squares[0], rows, shares * ((gradients**2).sum(axis=2) @ rule.weights))
        np.add.at(squares[1], rows, shares * error**2)
        np.maximum.at(peaks, rows, heights(f, drift, 2, inside.degree + 1, exact))
    return np.sqrt(squares[0]) + 2 * np.sqrt(squares[1]), peaks


def _misfit_energies(moments: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """The gradient norms of the cones over the edge parts, from their moments for d = 2.

    That over `l_b G(1 - l_a)` has the gradient `G grad l_b + l_b G' (l_a grad S - grad l_a)`.
    """
    lengths, total = np.linalg.norm(arms, axis=2), arms.sum(axis=1, keepdims=True)
    reach, pairs = np.maximum(lengths, np.linalg.norm(total - arms, axis=2)), simplex.edges(2)
    norms = lengths[:, pairs[:, ::-1]] * np.sqrt(moments[..., 0])
    return (norms + reach[:, pairs] * np.sqrt(moments[..., 1] / 3)).sum(axis=(1, 2))
