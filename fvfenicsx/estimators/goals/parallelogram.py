"""The product of the primal and the dual error, from two-sided bounds on their sum and difference.

    4 B(e, e*) = |||k e + e*/k|||^2 - |||k e - e*/k|||^2

Each norm is that of a residual, for which the same combination of the two fluxes is equilibrated.
"""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from fvfenicsx.parallel import global_norm, global_sum
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.reconstruction.flux import Reconstruction
from fvfenicsx.reconstruction.higher_flux import HigherFlux
from fvfenicsx.reconstruction.loads import flux_norms

type Fluxes = tuple[Reconstruction, Reconstruction]

# A norm below this share of the other is bounded below by 0, which adds its square to the width.
_NEGLIGIBLE = 0.01


def product_range(fluxes: Fluxes, scale: float, data: float, *, free: bool) -> tuple[float, float]:
    """Bounds on `R(e*)`, for a problem without convection.

    Args:
        scale: k.
        data: Bounds what the combined residuals hold besides their fluxes' mismatch.
        free: Whether any function that is 0 on the Dirichlet boundary may test the residuals. Wells
            whose rates are unknown allow fewer, and so leave no lower bounds.
    """
    combinations = [(scale, sign / scale) for sign in (1, -1)]
    most = [_combined_norm(fluxes, *factors) + data for factors in combinations]
    least = [
        max(_combined_least(fluxes, *factors) - data, 0.0)
        if free and own > _NEGLIGIBLE * max(most)
        else 0.0
        for factors, own in zip(combinations, most)
    ]
    return (least[0] ** 2 - most[1] ** 2) / 4, (most[0] ** 2 - least[1] ** 2) / 4


def _combined_norm(fluxes: Fluxes, *factors: float) -> float:
    """A bound on the norm of a combination of the primal and the dual mismatch."""
    equation, material, grid = fluxes[0].equation, fluxes[0].material, fluxes[0].material.grid
    # A remainder is orthogonal only to the polynomials of its own flux's degree.
    apart = fluxes[0].mismatch.shape[1:] != fluxes[1].mismatch.shape[1:]
    if material.varying:
        fields, rests = zip(*(flux.true_mismatch() for flux in fluxes))
        field = sum(k * part for k, part in zip(_constants(fluxes, factors), fields))
        norms, unbounded = flux_norms(cells_of(grid), equation.diffusion, field)
        norms += sum(abs(k) * rest for k, rest in zip(factors, rests))
        return global_norm(grid.comm, np.where(unbounded, np.inf, norms))
    squares = fluxes[0].squares(_combined_mismatch(fluxes, factors))
    rest = sum(abs(k) * np.sqrt(flux.loads.remainder) for k, flux in zip(factors, fluxes))
    squares = (np.sqrt(squares) + rest) ** 2 if apart else squares + rest**2
    return float(np.sqrt(global_sum(grid.comm, squares)))


def _combined_least(fluxes: Fluxes, *factors: float) -> float:
    """`Reconstruction.least` for that combination. Without convection it is linear in `u`."""
    first, second = fluxes
    (a, b), mismatch = _constants(fluxes, factors), _combined_mismatch(fluxes, factors)
    if not (isinstance(first, HigherFlux) and isinstance(second, HigherFlux)):
        return replace(first, u=a * first.u + b * second.u, mismatch=mismatch).least()
    departure = a * first.departure + b * second.departure
    return replace(first, departure=departure, mismatch=mismatch).least()


def _combined_mismatch(fluxes: Fluxes, factors: tuple[float, ...]) -> np.ndarray:
    """Above degree 1 the basis is hierarchical, and one field may have a degree more."""
    result = np.zeros(max(flux.mismatch.shape for flux in fluxes))
    for k, flux in zip(factors, fluxes):
        result[:, :, : flux.mismatch.shape[2]] += k * flux.mismatch
    return result


def _constants(fluxes: Fluxes, factors: tuple[float, ...]) -> list[fem.Constant]:
    return [fem.Constant(fluxes[0].material.grid.mesh, float(k)) for k in factors]
