"""What leaves the domain through interior facets, in the scheme with two-point fluxes."""

import numpy as np

from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.cells.data import CellData, own_water


class LineSinks:
    """The outflows that open interior facets add to the usual flux between their two cells.

    The facet's value m is eliminated from the two resistances in series. Each cell then supplies
    the other's share of the resistance of the outflow `transfers * m + given`.

    Args:
        conductances, shares: (cell, side) From centre to centre, and the cell's own share of the
            resistance.

    Attributes:
        passing: (cell, side) The outflow of b, less the water that leaves through such facets.
    """

    def __init__(
        self, equation: Equation, data: CellData, conductances: np.ndarray, shares: np.ndarray
    ) -> None:
        grid = equation.domain.grid
        rows = grid.boundary.inner & ~equation.dirichlet
        self._at = at = grid.boundary.facets(rows)
        water, net = own_water(equation, data.flows), grid.leaving(data.flows)[rows]
        self.passing, water = grid.passing(data.flows, water * rows), water[rows]
        transfers, given = (2 * grid.netted(part)[rows] for part in (data.transfers, data.given))
        near, far = shares[at], 1 - shares[at]
        parallel = near * far / conductances[at]
        # Each of these is affine: the factors of this cell's value, of the other's, and of 1.
        value = np.array([far, near, -parallel * given]) / (1 + parallel * transfers)
        outflow = transfers * value + np.outer([0, 0, 1], given)
        # Water that leaves takes its cell's value, unless the total flux is prescribed.
        carried = np.where((net > 0) & (transfers > -net), np.eye(3)[:, :1], value)
        self._factors = np.array([far * outflow, water * carried])

    def add(self, fluxes: np.ndarray, own: np.ndarray, others: np.ndarray, with_data: bool) -> None:
        """Add to (2, cell, side) diffusive and convective outflows, given (cell, side) values."""
        for flux, (near, far, fixed) in zip(fluxes, self._factors):
            flux[self._at] += near * own[self._at] + far * others[self._at] + with_data * fixed

    def add_slopes(self, own: np.ndarray, others: np.ndarray) -> None:
        """Add to the (cell, side) derivatives of the total outflows by the two values."""
        near, far, _ = self._factors.sum(axis=0)
        own[self._at] += near
        others[self._at] += far
