"""The weights of a run's norm, and the sizes of polynomials under them."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.timeline import derivative
from fvfenicsx.parallel import global_any, global_sum
from fvfenicsx.ranges.extremes import extremes
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.boundary import BoundaryLoads, boundary_weights
from fvfenicsx.reconstruction.dirichlet.extension import Polynomial
from fvfenicsx.reconstruction.dirichlet.lifting import Sizes
from fvfenicsx.reconstruction.material import Material, sample_material
from fvfenicsx.reconstruction.reference import from_lagrange


@dataclass(frozen=True)
class Weights:
    """Bounds on the weights of `|||v|||`, and on the storage S in each cell.

    Attributes:
        unbounded: A mask of the cells where S could not be enclosed, and is a mere sample.
    """

    material: Material
    boundary: BoundaryLoads
    least_storage: np.ndarray
    most_storage: np.ndarray
    unbounded: np.ndarray

    @property
    def grid(self) -> Grid:
        return self.material.grid

    def polynomial(self, values: np.ndarray, degree: int) -> Polynomial:
        """The function with (cell, dof) values, which need not be continuous."""
        return Polynomial(self.grid, degree, np.arange(self.grid.count), values)

    def sizes(self, values: np.ndarray, degree: int) -> Sizes:
        """Those of that function."""
        function = self.polynomial(values, degree)
        gradients = function.gradient_norms(self.material.majorant)
        return Sizes(gradients, function.norms(), function.boundary_norms())

    def energy(self, sizes: Sizes) -> np.ndarray:
        """For each cell, a bound on `|||v|||`."""
        return sizes.energy(self.grid, self.material, self.boundary)

    def stored(self, norms: np.ndarray) -> np.ndarray:
        """For each cell, a bound on `||v||_S` from one on the L2 norm."""
        return np.sqrt(self.most_storage) * norms

    def level(self, values: np.ndarray, degree: int, weights: np.ndarray) -> float:
        """The mean of a function under each cell's weight; 0 if there is none."""
        comm, means = self.grid.comm, values @ from_lagrange(self.grid.dim, degree)[:, 0]
        total = global_sum(comm, weights)
        return global_sum(comm, weights * means) / total if total > 0 else 0.0

    @property
    def anchors(self) -> np.ndarray:
        """For each cell, about its share of `|||1|||^2`."""
        grid = self.grid
        outer = grid.per_cell(np.maximum(self.boundary.most_weight, 0) * grid.boundary.areas)
        return np.maximum(self.material.most_decay, 0) * grid.volumes + outer

    def for_residuals(self, reaction: float, *, diffusive: bool) -> "Weights":
        """Those of the norm in which residuals are bounded.

        Args:
            reaction: `lambda`. The square of that norm holds `lambda ||v||_S^2` too.
            diffusive: Whether it holds no other term but that of the diffusion.
        """
        material, boundary = self.material, self.boundary
        if diffusive:  # a negative weight stays, for the verdict
            least, none = np.minimum(material.least_decay, 0), np.zeros(self.grid.count, bool)
            material = replace(material, least_decay=least, decay=ufl.zero(), damped=none)
            least = np.minimum(boundary.least_weight, 0)
            boundary = replace(boundary, least_weight=least, mean_weight=0 * least, skew=0 * least)
        if reaction:
            added = reaction * self.least_storage * (material.least_decay >= 0)
            material = replace(
                material,
                least_decay=material.least_decay + added,
                most_decay=material.most_decay + added,
                decay=material.decay + self.grid.cell_function(added),
            )
        return replace(self, material=material, boundary=boundary)


def weights_of(equation: Equation, u: fem.Function) -> Weights:
    """Those of a linear equation. The storage of a nonlinear content is its slope at u."""
    grid = equation.domain.grid
    if equation.content is None:
        found, unbounded = extremes(cells_of(grid), equation.storage).finite()
        least, most = found.least, found.most
        if global_any(grid.comm, (least <= 0) & (most > 0)):
            sharper = extremes(cells_of(grid), equation.storage, noise=0 * least, share=0.5)
            least = np.fmax(least, sharper.least)
    else:
        slope = ufl.replace(derivative(equation.content, equation.unknown), {equation.unknown: u})
        least = most = np.nan_to_num(cell_means(grid, slope), posinf=0)
        unbounded = np.zeros(grid.count, bool)
    least, most = np.maximum(least, 0), np.maximum(most, 0)
    return Weights(sample_material(equation), boundary_weights(equation), least, most, unbounded)
