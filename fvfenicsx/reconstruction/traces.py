"""The Dirichlet error `g - u_h` on boundary facets, split into parts that can be lifted.

On each facet it is its P2 interpolant, plus a part for each edge, plus in 3D a part that
vanishes on the facet's edges. `lifting.py` says how each is extended into the cells. Only
values of g are used: derivatives are differences on a fine sampling, checked by a coarse one.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fvfenicsx.mesh import simplex


@dataclass(frozen=True)
class Traces:
    """By facet. Edges are those of the reference facet, and a `level` is fine, then coarse.

    Attributes:
        vertices: (facet, vertex) The coefficients of `l_a`.
        middles: (facet, edge) The coefficients of `l_a l_b`.
        moments: (facet, edge, end, level, 2) The integrals over (0, 1) of `d s^(d-1) G^2` and of
            `d s^(d+1) G'^2`. Here `G = (1 - s) r(s) / s`, with r the rest along the edge from
            that end.
        heights: (facet, edge) The largest `|r|`.
        steps: (facet,) The largest step of r that finer sampling does not make smaller.
        inner_steps: (facet,) The same for the inner part.
        profiles: (facet, edge) A weighted sum of r, to compare the facets at an edge.
        grams: (facet, level, vertex, vertex) For the inner part, as a homogeneous function of the
            `l_a` of degree 1, the mean products of its derivatives.
        peaks: (facet,) The largest size of the inner part.
    """

    vertices: np.ndarray
    middles: np.ndarray
    moments: np.ndarray
    heights: np.ndarray
    steps: np.ndarray
    inner_steps: np.ndarray
    profiles: np.ndarray
    grams: np.ndarray
    peaks: np.ndarray


@dataclass(frozen=True)
class Stencil:
    """Sample points on a facet of a `dim`-dimensional cell.

    Attributes:
        positions: Along each edge. Every second one makes the coarse level.
        splits: Of the lattice inside a triangle; its points on the edges are among `positions`.
    """

    dim: int
    positions: np.ndarray
    splits: int

    @functools.cached_property
    def _inner(self) -> np.ndarray:
        nodes = simplex.lattice(self.dim - 1, self.splits).reshape(-1, self.dim)
        return np.unique(nodes[nodes.min(axis=1) > 0], axis=0) if self.dim == 3 else nodes[:0]

    @functools.cached_property
    def points(self) -> np.ndarray:
        ends, s = np.eye(self.dim)[simplex.edges(self.dim - 1)], self.positions[:, None]
        return np.vstack([*((1 - s) * first + s * second for first, second in ends), self._inner])

    def analyse(self, values: np.ndarray) -> Traces:
        """Split the (facet, point) values of the error."""
        dim, s, count = self.dim, self.positions, len(values)
        first, second = simplex.edges(dim - 1).T
        vertices = values[:, self.points.argmax(axis=0)]
        along = values[:, : len(first) * len(s)].reshape(count, len(first), len(s))
        middles = 4 * along[:, :, len(s) // 2] - 2 * (vertices[:, first] + vertices[:, second])
        pairs = self.points[:, first] * self.points[:, second]
        rest = values - vertices @ self.points.T - middles @ pairs.T
        along, inner = np.split(rest, [along.shape[1] * len(s)], axis=1)
        along = along.reshape(count, len(first), len(s))
        both_ways = np.stack([along, along[:, :, ::-1]], axis=2)
        moments = np.stack([_moments(both_ways[..., ::k], s[::k], dim) for k in (1, 2)], axis=3)
        fine, coarse = (np.abs(np.diff(along[:, :, ::k])).max(axis=2) for k in (1, 2))
        uniform = along[:, :, np.isin(s, np.arange(0, 1 + 1e-9, np.diff(s).max()))]
        steps = np.maximum(np.where(fine > 0.9 * coarse, fine, 0), _hidden_steps(uniform)).max(
            axis=1
        )
        profiles = along[..., np.isin(s, np.arange(17) / 16)] @ np.sin(np.arange(17) ** 2) / 16
        grams, (inner_steps, peaks) = np.zeros((count, 2, dim, dim)), np.zeros((2, count))
        if dim == 3:
            inner = inner - self._edge_parts(along)
            (gram, fine), (rough_gram, coarse) = (
                self._gram(inner, self.splits // k) for k in (1, 2)
            )
            grams, peaks = np.stack([gram, rough_gram], axis=1), np.abs(inner).max(axis=1)
            inner_steps = np.where(fine > 0.9 * coarse, fine, 0)
        heights = np.abs(along).max(axis=2)
        return Traces(
            vertices, middles, moments, heights, steps, inner_steps, profiles, grams, peaks
        )

    def _edge_parts(self, along: np.ndarray) -> np.ndarray:
        """The edges' liftings, at the inner points."""
        total = np.zeros((len(along), len(self._inner)))
        for edge, (i, j) in enumerate(simplex.edges(2)):
            a, b = self._inner[:, i], self._inner[:, j]
            from_i, from_j = (np.searchsorted(self.positions, s - 1e-12) for s in (1 - a, b))
            total += a * b * (along[:, edge, from_i] / (1 - a) + along[:, edge, from_j] / (1 - b))
        return total

    def _gram(self, inner: np.ndarray, splits: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix of the piecewise linear interpolant, and its largest step."""
        pieces = simplex.lattice(2, splits)
        picks = np.abs(pieces[:, :, None] - self._inner).sum(axis=3) < 1e-12
        derivatives = np.tensordot(inner, np.linalg.inv(pieces) @ picks, (1, 2))
        steps = np.abs(derivatives - np.roll(derivatives, 1, axis=2)).max(axis=(1, 2)) / splits
        return derivatives.transpose(0, 2, 1) @ derivatives / len(pieces), steps


def _hidden_steps(values: np.ndarray) -> np.ndarray:
    """Jumps amid larger smooth changes, in evenly spaced values.

    At a jump one difference stands out from both of its neighbours, by as much on a sampling twice
    as coarse. A kink's lies between them, and a smooth function's excess grows eightfold.
    """
    fine, coarse = np.diff(values), np.diff(values[..., ::2])
    before, after = fine[..., 1:-1] - fine[..., :-2], fine[..., 1:-1] - fine[..., 2:]
    excess = np.where(before * after > 0, np.minimum(abs(before), abs(after)), 0).max(axis=-1)
    return np.where(excess > np.abs(np.diff(coarse, 2)).max(axis=-1) / 4, excess, 0)


def _moments(rest: np.ndarray, s: np.ndarray, dim: int) -> np.ndarray:
    lengths, middle = np.diff(s), (s[1:] + s[:-1]) / 2
    value, slope = (rest[..., 1:] + rest[..., :-1]) / 2, np.diff(rest) / lengths
    weights = dim * middle ** (dim - 3.0) * lengths
    terms = (1 - middle) * value, (1 - middle) * slope * middle - value
    return np.stack([term**2 @ weights for term in terms], axis=-1)


@functools.cache
def stencil(dim: int, dense: bool) -> Stencil:
    """A dense stencil is also graded toward the ends, where data may be singular."""
    if not dense:
        return Stencil(dim, np.linspace(0, 1, 17), 8)
    uniform, graded = (256, 12) if dim == 2 else (64, 14)
    half = np.concatenate(
        [[0], 2.0 ** np.arange(-graded, 0) / uniform, np.arange(1, uniform // 2) / uniform]
    )
    return Stencil(dim, np.concatenate([half, [0.5], 1 - half[::-1]]), 16)
