"""Gronwall's sum of a run's terms, and where its square comes from."""

import math

import numpy as np

from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_norm, global_sum

PARTS = ("initial", "space", "time", "data", "solver")


def grown(y: float, length: float, energy: float, eta: float, rho: float = 0.0) -> float:
    """y after a step, from the root mean squares over it of `|||W - ubar|||`, `eta` and `rho`."""
    return math.sqrt(y * y + length * (energy * energy + eta * eta)) + length * rho


def summed(grid: Grid, *indicators: np.ndarray) -> np.ndarray:
    """Indicators whose norm is the sum of the norms of these."""
    norms = [global_norm(grid.comm, part) for part in indicators]
    return np.sqrt(sum(norms) * sum(part**2 / (norm or 1) for part, norm in zip(indicators, norms)))


class Ledger:
    """A number y that only grows.

    Attributes:
        places: For each cell, its share of the square of y.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self.y, self.places = grid, 0.0, np.zeros(grid.count)

    def raise_to(self, y: float, places: np.ndarray) -> None:
        """Charge the rise of the square to the cells, in proportion to their `places`."""
        whole = global_sum(self._grid.comm, places)
        shares = places / whole if 0 < whole < math.inf else 1 / self._grid.total
        self.places += max(y * y - self.y * self.y, 0.0) * shares
        self.y = y
