"""What linear interpolation between the ends of a step misses of the data."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.estimators.runs.leftovers import Leftovers
from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import middle_of
from fvfenicsx.ranges.pieces import Simplices, boundary_of, cells_of
from fvfenicsx.ranges.spans import Span, Spans
from fvfenicsx.schemes.centring import shifted_by


class Remainders:
    """Those of the net source, the outflows and the flux of `ubar`, between two sudden changes.

    Args:
        operator: Whether the operator holds the clock. If not, it leaves no remainder.
    """

    def __init__(self, timeline: Timeline, space: fem.FunctionSpace, *, operator: bool) -> None:
        equation, clock = timeline.equation, timeline.clock
        self._grid = grid = equation.domain.grid
        self._first, self._slope = fem.Function(space), fem.Function(space)
        self._start, self._level = (grid.cell_function(np.zeros(grid.count)) for _ in range(2))
        self._operator, ubar = operator, ufl.zero()
        if operator:  # less its level, so that a datum costs nothing
            equation = shifted_by(equation, self._level)
            ubar = self._first + (clock - self._start) * self._slope
        equation = equation.at(self._first)

        def spans(simplices: Simplices, field: Expr) -> Spans | None:
            return Spans(simplices, field, clock) if timeline.varies(field) else None

        self._source = spans(cells_of(grid), equation.net_source(ubar))
        self._flux = spans(cells_of(grid), equation.flux(ubar)) if operator else None
        self._outflows = [
            (np.flatnonzero(side.facets), found)
            for side in equation.open_sides
            if (
                found := spans(
                    boundary_of(grid, side.facets), side.outflow(ubar, equation.normal_velocity)
                )
            )
        ]

    def add(
        self, left: Leftovers, last: Node, time: float, u: np.ndarray, weights: Weights
    ) -> None:
        """For the step that ends with the dofs `u` at a time."""
        grid, first = self._grid, last.u.x.array
        level = middle_of(grid.comm, first) if self._operator else 0.0
        self._start.x.array[:], self._level.x.array[:] = last.time, level
        self._first.x.array[:] = first - level
        self._slope.x.array[:] = (u - first) / (time - last.time)
        if self._source:
            span = self._source(last.time, time)
            left.cells += _norms(span, left.finite(span.remainder[:, 0], span.rows))
        for rows, spans in self._outflows:
            span = spans(last.time, time)
            sizes = left.finite(span.remainder[:, 0], grid.boundary.cells[rows[span.rows]])
            left.facets[:, rows] += _norms(span, sizes)
        if self._flux:
            span, material = self._flux(last.time, time), weights.material
            metric = np.sqrt(np.einsum("kdd->kd", material.inverse) / material.softest[:, None])
            sizes = left.finite((span.remainder * metric[span.rows]).sum(axis=1), span.rows)
            left.gradient += _norms(span, sizes)[1]


def _norms(span: Span, sizes: np.ndarray) -> np.ndarray:
    """(2, simplex) The L1 and the L2 norm of what has these sizes on the pieces."""
    return np.array([span.integrals(sizes), np.sqrt(span.integrals(sizes**2))])
