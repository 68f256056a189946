"""What a step adds to the residuals of its two ends."""

import numpy as np

from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.reconstruction.dirichlet.lifting import Sizes


class Leftovers:
    """A functional of v, bounded on each cell at all times of a step.

    Attributes:
        gradient, stored: The factors of `|||v|||` and of `||v||_S`.
        cells: (2, cell) The L1 and the L2 norm of a source.
        facets: (2, row of `grid.boundary`) Those of a flux through the boundary.
        unbounded: A mask of the cells where a term has no bound, and is left out.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.gradient, self.stored = np.zeros((2, grid.count))
        self.cells, self.facets = np.zeros((2, grid.count)), np.zeros((2, len(grid.boundary.cells)))
        self.unbounded = np.zeros(grid.count, bool)

    def add_source(self, norms: np.ndarray) -> None:
        """One with these L2 norms."""
        self.cells += [norms * np.sqrt(self.grid.volumes), norms]

    def add_outflow(self, norms: np.ndarray) -> None:
        """One with these L2 norms."""
        self.facets += [norms * np.sqrt(self.grid.boundary.areas), norms]

    def add_skew(self, sizes: Sizes, weights: Weights) -> None:
        """`N(w, v) = (b . grad w + div(b) w / 2, v) - <b . n w, v> / 2`, but for the last term."""
        material = weights.material
        self.add_source(material.speed * sizes.gradients + material.stretch * sizes.norms)

    def finite(self, bounds: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Bounds in these cells, with 0 for those that are unknown."""
        unknown = ~np.isfinite(bounds)
        self.unbounded[cells[unknown]] = True
        return np.where(unknown, 0, bounds)
