"""Anderson's acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np

_RCOND = 1e-12  # of the Gram matrix; less lets round-off steer, more forgets useful directions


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
        """The next iterate, where the plain one is `x + change`. Arrays hold owned entries."""
        result, last = x + change, self._last
        self._last = result, change
        if last is None:
            return result
        difference = change - last[1]
        size = self._comm.allreduce(float(np.abs(difference).max(initial=0)), MPI.MAX)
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
