"""What the unknown errors in the data's means can add to the residual.

They act over the whole domain, and their signs are unknown. With their bounds as a source rho,
they add at most `(rho, |v|)`. And `|v|` has the energy of v, so any flux that balances rho bounds
that.
"""

from dataclasses import replace

import numpy as np

from fvfenicsx.dual.fields import vertex_values
from fvfenicsx.model.equation import Equation
from fvfenicsx.parallel import (
    global_any,
    global_min,
    global_norm,
    global_sum,
)
from fvfenicsx.reconstruction.boundary import BoundaryLoads
from fvfenicsx.reconstruction.equilibration import equilibrate
from fvfenicsx.reconstruction.loads import Loads
from fvfenicsx.reconstruction.material import Material
from fvfenicsx.reconstruction.projection import squared_norms
from fvfenicsx.solvers.multigrid import COARSEST

# The forest's flows depend on the partition. Where a direct solve is cheap, they may carry only
# this share of the usual energy, so that the bound is the same on any number of ranks.
_NO_FOREST = 1e-20


def mean_error_bound(
    equation: Equation,
    material: Material,
    boundary: BoundaryLoads,
    loads: Loads,
    *,
    floating: bool,
    rough: float,
) -> float:
    """A bound on that functional, over `|||v|||`.

    Args:
        floating: Whether v is fixed only up to a constant.
        rough: The square of the rest of the bound, which says how sharp this must be.
    """
    grid, cells, facets = equation.domain.grid, loads.mean_error, boundary.mean_error
    if not global_any(grid.comm, cells.any() or facets.any()):
        return 0.0
    by_reaction, anchor = _by_reaction(equation, material, boundary, cells), 0.0
    if floating:
        # The net source that was taken out is as uncertain. Let v have mean 0 on the cell with
        # the best constant in `mean |v| <= constant |||v|||`; then it can take up all of rho.
        total = 2 * (global_sum(grid.comm, cells) + global_sum(grid.comm, facets))
        constants = material.poincare / np.sqrt(grid.volumes)
        best = global_min(grid.comm, constants)
        numbers = grid.mesh.topology.original_cell_index[: grid.count]
        first = global_min(grid.comm, numbers[constants <= 1.001 * best])
        cells = cells + total / 2 * grid.volumes / global_sum(grid.comm, grid.volumes)
        cells, anchor = cells - total * (numbers == first), 1.001 * best * total
    found = equilibrate(
        equation,
        material,
        replace(boundary, outflow=-facets),
        replace(loads, source=cells, target=np.zeros_like(loads.target)),
        np.zeros(grid.cells.shape),
        rough * (_NO_FOREST if grid.nodes.total <= COARSEST else 1),
    )
    squares = squared_norms(grid, vertex_values(grid, found.fluxes), material.inverse)
    gradient = np.sqrt(squares / material.softest) + found.displaced
    return min(global_norm(grid.comm, np.hypot(gradient, found.absorbed)) + anchor, by_reaction)


def _by_reaction(
    equation: Equation, material: Material, boundary: BoundaryLoads, cells: np.ndarray
) -> float:
    """The bound by the reaction and Robin terms alone; infinite where they vanish."""
    grid, squares = equation.domain.grid, 0.0
    for amounts, weights in (
        (cells, material.least_decay * grid.volumes),
        (boundary.mean_error, boundary.least_weight * grid.boundary.areas),
    ):
        some = amounts > 0
        with np.errstate(divide="ignore", over="ignore"):
            terms = (amounts[some] / np.sqrt(np.maximum(weights[some], 0) + 0.0)) ** 2
            squares += global_sum(grid.comm, terms)
    return float(np.sqrt(squares))
