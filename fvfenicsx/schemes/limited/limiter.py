"""How much diffusion each edge needs, so that no node becomes an extremum without a source.

Row i of the central scheme reads `sum_j a_ij (u_j - u_i) = s_i`, where s is the net source of the
constant `u_i`. A positive `a_ij` pushes `u_i` away from `u_j`. The node keeps all of its upward
pushes while their sum is within its room, which vanishes at a local maximum without a source.
There each edge gets a diffusion of at least `a_ij`, so the row is that of an M-matrix. The same
holds downward. This is algebraic flux correction, with the limiter at the upwind node only.
"""

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.parallel import global_range
from fvfenicsx.schemes.limited.edges import Edges

# A node's room reaches some times as far as its farthest neighbour, but not past the range of all
# values. Once preserves linear functions. More keeps the crest of a plume higher, but the iteration
# then settles only if diffusion damps it, so the reach grows with the diagonal over the pushes.
_LEAST_REACH, _MOST_REACH, _REACH_BY_DAMPING = 1.0, 12.0, 14.0
_SOURCE_ROOM = 4.0  # in units of the net source; more spares wells and smooth peaks, but is slower


class Limiter:
    """The diffusion to add to a scheme with these (edge, end) couplings and this diagonal.

    Args:
        fixed: A mask of the Dirichlet nodes.
        losses: How fast each node's net source falls with its value.

    Attributes:
        diffusion: For each edge, the most that it can need. That leaves no positive coupling.
    """

    def __init__(
        self,
        edges: Edges,
        couplings: np.ndarray,
        diagonal: np.ndarray,
        fixed: np.ndarray,
        losses: np.ndarray,
    ) -> None:
        self.edges, self.losses = edges, losses
        self._pushes = np.where(fixed[edges.ends], 0, np.maximum(couplings, 0))
        self.diffusion = self._pushes.max(axis=1)
        totals = edges.at_nodes(self._pushes)
        self._weights = edges.lopsidedness * totals
        with np.errstate(over="ignore"):
            damping = diagonal / np.where(totals > 0, totals, 1)
            self._reach = np.clip(_REACH_BY_DAMPING * damping, _LEAST_REACH, _MOST_REACH)
        # Under a strong reaction, the source's room must not change faster than the neighbours'.
        slopes = self._weights + _SOURCE_ROOM * np.abs(losses)
        self._source_weights = _SOURCE_ROOM * self._weights / np.where(slopes > 0, slopes, 1)

    def needed(self, values: np.ndarray, sources: np.ndarray, boldness: float) -> np.ndarray:
        """The diffusion of each edge, for these values and net sources at the nodes.

        Args:
            boldness: The share of their reach that the nodes may use.
        """
        ends, grid = self.edges.ends, self.edges.grid
        pushed, gaps = _survey(ends, self._pushes, values)
        low, high = global_range(grid.comm, values)
        cuts = _cuts(
            grid.nodes.sum(pushed),
            grid.nodes.max(gaps),
            values,
            (low, high),
            self._weights,
            boldness * self._reach,
            self._source_weights * sources,
        )
        return _diffusion(ends, self._pushes, values, cuts)


@kernel
def _survey(
    ends: np.ndarray, pushes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(node, up or down) The sum of the pushes, and the distance to the farthest neighbour."""
    pushed, gaps = np.zeros((len(values), 2)), np.zeros((len(values), 2))
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        drop = values[i] - values[j]
        way, size = int(drop < 0), abs(drop)
        pushed[i, way] += pushes[e, 0] * size
        pushed[j, 1 - way] += pushes[e, 1] * size
        gaps[i, 1 - way] = max(gaps[i, 1 - way], size)
        gaps[j, way] = max(gaps[j, way], size)
    return pushed, gaps


@kernel
def _cuts(
    pushed: np.ndarray,
    gaps: np.ndarray,
    values: np.ndarray,
    limits: tuple[float, float],
    weights: np.ndarray,
    reaches: np.ndarray,
    sources: np.ndarray,
) -> np.ndarray:
    """(node, up or down) The share of the pushes to cancel; squared, to set in smoothly."""
    cuts = np.zeros(pushed.shape)
    for i in range(len(values)):
        for way in range(2):
            sign = 1 - 2 * way
            reach = min(reaches[i] * gaps[i, way], sign * (limits[1 - way] - values[i]))
            room = weights[i] * reach + max(sign * sources[i], 0.0)
            if pushed[i, way] > room:
                cuts[i, way] = (1 - room / pushed[i, way]) ** 2
    return cuts


@kernel
def _diffusion(
    ends: np.ndarray, pushes: np.ndarray, values: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    result = np.empty(len(ends))
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        way = int(values[i] < values[j])
        result[e] = max(cuts[i, way] * pushes[e, 0], cuts[j, 1 - way] * pushes[e, 1])
    return result
