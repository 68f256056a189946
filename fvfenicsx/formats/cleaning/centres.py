"""New nodes inside a cell or a face, and the cones from them."""

from dataclasses import dataclass

import numpy as np

SLIVER = 1e-6  # of its cell's volume: a smaller tetrahedron is avoided if it can be
_AIMS = 0.04 / 3.0 ** np.arange(8)  # the shares that a centre is moved to reach, in turn
_STEPS = 4  # for each aim
_INERTIA = 1e-3  # the weight of a share that is large enough; it keeps a step finite


@dataclass(frozen=True)
class Centres:
    """New nodes, each a mean of a row of `nodes` with `weights`."""

    nodes: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(nodes: np.ndarray) -> "Centres":
        return Centres(nodes, np.full(nodes.shape, 1 / nodes.shape[1]))

    def values(self, values: np.ndarray) -> np.ndarray:
        around = values[self.nodes].astype(float)
        means = around[:, 0] + np.einsum("ka,ka...->k...", self.weights, around - around[:, :1])
        return means.clip(around.min(axis=1), around.max(axis=1))


def with_centres(values: np.ndarray, centres: list[Centres]) -> np.ndarray:
    """Values at the file's nodes, and then at the new ones."""
    extra = [new.values(values) for new in centres if len(new.nodes)]
    return np.concatenate([values, *extra]) if extra else values


def least_share(
    surface: np.ndarray, apexes: np.ndarray, x: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """For each cone, its least tetrahedron's part of the volume; negative if that is inverted.

    Args:
        surface: (cell, piece, 3) Triangles that all turn the same way, of which `used` count.
        apexes: (cell, 3) Coordinates.
    """
    a, b, c = (
        [x[:, k].take(surface[..., corner]) - apexes[:, k, None] for k in range(3)]
        for corner in range(3)
    )
    volumes = used * sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))
    totals = volumes.sum(axis=1, keepdims=True)
    shares = np.divide(volumes, totals, out=np.zeros(volumes.shape), where=totals != 0)
    return shares.min(axis=1, where=used, initial=1)


def cell_centres(
    nodes: np.ndarray, surface: np.ndarray, x: np.ndarray, used: np.ndarray
) -> tuple[Centres, np.ndarray]:
    """An apex in each cell, and its `least_share`. It is the corners' mean, if that will do."""
    centres = Centres.of(nodes)
    means = centres.values(x)
    shares = least_share(surface, means, x, used)
    if len(poor := np.flatnonzero(shares < _AIMS[2])):
        moves = _best_move(x[surface[poor]] - means[poor, None, None], used[poor])
        spread = np.linalg.pinv(x[nodes[poor]] - means[poor, None])
        weights = np.einsum("kd,kda->ka", moves, spread)
        centres.weights[poor] += weights - weights.mean(axis=1, keepdims=True)
        shares = least_share(surface, centres.values(x), x, used)
    return centres, shares


def _best_move(corners: np.ndarray, used: np.ndarray) -> np.ndarray:
    """A point whose least share is large, for (cell, piece, corner, 3) triangles around the origin.

    The shares are linear in the point. Least squares lifts those that are below an aim.
    """
    a, b, c = np.moveaxis(corners, 2, 0)
    normals = np.cross(b - a, c - a) * used[..., None]
    volumes = np.einsum("kpd,kpd->kp", normals, a)
    totals = volumes.sum(axis=1, keepdims=True)
    totals[totals == 0] = np.inf
    slopes, start = -normals / totals[..., None], np.where(used, volumes / totals, 1)
    move, best, shares, highest = (
        np.zeros_like(a[:, 0]),
        np.zeros_like(a[:, 0]),
        start,
        start.min(1),
    )
    for aim in np.repeat(_AIMS, _STEPS):
        weights = np.where(shares < aim, 1, _INERTIA)
        inverse = np.linalg.pinv(slopes * weights[..., None])
        move = move + np.einsum("kdp,kp->kd", inverse, np.maximum(aim - shares, 0))
        shares = start + np.einsum("kpd,kd->kp", slopes, move)
        better = shares.min(axis=1) > highest
        best[better], highest[better] = move[better], shares[better].min(axis=1)
    return best
