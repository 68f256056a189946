"""Accelerations of a fixed-point iteration. Arrays hold owned entries."""

from mpi4py import MPI

import numpy as np

from fvfenicsx.parallel import global_max

_RCOND = 1e-12  # of the Gram matrix; less lets round-off steer, more forgets useful directions
# The least and the most of a step to take. A narrower range leaves cycles and creeping; a wider one
# lets a single odd step halt the iteration, or throw it off.
_SHARES = 0.03, 1.5


class Anderson:
    """Mixes the last `depth` steps so that their linear model has the least change."""

    def __init__(self, comm: MPI.Comm, size: int, depth: int) -> None:
        self._comm, self._count = comm, 0
        self._results, self._changes = np.empty((2, depth, size))
        self._gram = np.zeros((depth, depth))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def forget(self) -> None:
        """Start anew, as the map has changed."""
        self._count, self._last = 0, None

    def step(self, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The next iterate, where the plain one is `x + change`."""
        result, last = x + change, self._last
        self._last = result, change
        if last is None:
            return result
        difference = change - last[1]
        size = global_max(self._comm, np.abs(difference))
        if size == 0:
            return result
        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        self._results[slot], self._changes[slot] = (result - last[0]) / size, difference / size
        changes = self._changes[:used]
        products, load = self._comm.allreduce(np.array([changes @ changes[slot], changes @ change]))
        self._gram[slot, :used] = self._gram[:used, slot] = products
        norms = np.sqrt(self._gram.diagonal()[:used])
        gram = self._gram[:used, :used] / np.outer(norms, norms)
        weights = np.linalg.solve(gram + _RCOND * np.eye(used), load / norms) / norms
        return result - weights @ self._results[:used]


class Aitken:
    """Shortens steps that swing back and forth, and lengthens those that creep.

    It never turns a step round. So unlike `Anderson` it is not drawn to a pole of the data, where
    Newton's steps vanish although they lead away.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._share = comm, 1.0
        self._last: np.ndarray | None = None

    def step(self, change: np.ndarray) -> np.ndarray:
        """The step to take, where the plain one is `change`."""
        last, self._last = self._last, change
        if last is not None and (size := global_max(self._comm, np.abs(last - change))):
            fall = (last - change) / size
            along, square = self._comm.allreduce(np.array([fall @ last / size, fall @ fall]))
            share = self._share * along / square  # negative if the steps grow without turning
            self._share = float(np.clip(share, *_SHARES)) if share > 0 else 1.0
        return self._share * change
