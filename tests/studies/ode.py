"""Solutions that depend on one coordinate or on a radius, by Gauss collocation between breaks.

    u' = (b u - F / s^m) / A,    F' = s^m (f - c u),

where F / s^m is the total flux, and m is 0 for a coordinate and d - 1 for a radius.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from studies.quadrature import gauss

NODES = 14


@dataclass(frozen=True, eq=False)
class Profile:
    """The (panel, node) `values` and `slopes` of u at Gauss `points`, and F at the last edge."""

    edges: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    outflow: float

    def __call__(self, s, slope=False):
        nodal = self.slopes if slope else self.values
        series = legendre.legfit(2 * gauss(nodal.shape[1])[0] - 1, nodal.T, nodal.shape[1] - 1)
        panel = np.clip(np.searchsorted(self.edges, s) - 1, 0, len(nodal) - 1)
        t = 2 * (s - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return legendre.legval(t, series[:, panel], tensor=False)


def solve_ode(edges, data, first, last=None, power=0, count=NODES):
    """With `u = first` at the first edge, and `u = last` at the last or else F = 0 at the first.

    Args:
        data: Gives A, b, c and f at an array of points.
    """
    t, w = gauss(count)
    primitives = legendre.legval(2 * t - 1, legendre.legint(np.eye(count), lbnd=-1)).T / 2
    integrate = primitives @ np.linalg.inv(legendre.legvander(2 * t - 1, count - 1))
    sizes = np.diff(edges)[:, None]
    s = edges[:-1, None] + sizes * t
    diffusion, velocity, reaction, source, _ = np.broadcast_arrays(*data(s), s)
    rates = np.array(
        [[velocity / diffusion, -1 / (diffusion * s**power)], [-reaction * s**power, 0 * s]]
    )
    # In each panel, the derivatives of (u, F) that follow from (u, F, 1) at its start.
    coupling = np.einsum("abpi,ij,p->paibj", rates, integrate, sizes[:, 0])
    loads = np.concatenate([rates, [[0 * s], [source * s**power]]], axis=1).transpose(2, 0, 3, 1)
    matrices = np.eye(2 * count) - coupling.reshape(-1, 2 * count, 2 * count)
    slopes = np.linalg.solve(matrices, loads.reshape(-1, 2 * count, 3)).reshape(-1, 2, count, 3)
    transfers = [np.eye(3)]
    for change in sizes[:, :, None] * (w @ slopes):
        transfers.append(transfers[-1] + np.vstack([change @ transfers[-1], np.zeros(3)]))
    end = transfers[-1][0]
    flux = 0 if last is None else (last - end[0] * first - end[2]) / end[1]
    states = np.array(transfers) @ [first, flux, 1]
    slope = np.einsum("pik,pk->pi", slopes[:, 0], states[:-1])
    values = states[:-1, :1] + sizes * slope @ integrate.T
    return Profile(edges, s, sizes * w, values, slope, states[-1, 1])


def edges_between(breaks, low, high, parts):
    """The breaks within (low, high) and both ends, with each interval cut in `parts`."""
    ends = np.unique(np.clip([low, *breaks, high], low, high))
    return np.append(np.linspace(ends[:-1], ends[1:], parts, endpoint=False).T, high)
