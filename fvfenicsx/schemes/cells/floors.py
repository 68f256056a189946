"""River beds and drains in the schemes with one value for each cell.

The outflow is convex and piecewise linear in u. So Newton's method solves linear problems, and
after each decides anew where u is above the floor. From everywhere, that set shrinks to its limit.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from dolfinx import fem

from fvfenicsx.expressions.sampling import on_boundary
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.model.conditions import Bed
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.floors import branches, kink_weight, kinks, linearized
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.means import true_means

_RULE = 6  # that of the schemes' data


class Balance(Protocol):
    """What the choice reads of a `CellBalance`."""

    @property
    def values(self) -> np.ndarray: ...

    @property
    def diffusive(self) -> np.ndarray: ...


class WetSet:
    """The rows of `grid.boundary`, and for each kink the cells, where u is above the floor."""

    def __init__(self, equation: Equation) -> None:
        grid = equation.domain.grid
        self._rows, self._cells = len(grid.boundary.cells), (len(kinks(equation)), grid.count)
        self._wet = np.ones(self._rows + np.prod(self._cells), bool)

    def linear(self, equation: Equation) -> Equation:
        """The equation that holds while the set stays as it is."""
        rows, cells = np.split(self._wet, [self._rows])
        return linearized(equation, rows, cells.reshape(self._cells))

    def settle(
        self, equation: Equation, solve: Callable[[bool], tuple[Balance, fem.Function]]
    ) -> None:
        """Call `solve` until the set holds for its result. Its argument says if the set is new."""
        changed, rewetted = False, np.zeros(len(self._wet), bool)
        while True:
            balance, u = solve(changed)
            found = [self._on_facets(equation, balance, u), *_on_cells(equation, balance)]
            # A place that is at its floor could turn back and forth for ever.
            wet = np.concatenate(found) & (self._wet | ~rewetted)
            if not (changed := global_any(equation.domain.grid.comm, wet != self._wet)):
                return
            rewetted |= wet & ~self._wet
            self._wet = wet

    def _on_facets(self, equation: Equation, balance: Balance, u: fem.Function) -> np.ndarray:
        """Whether the Robin condition takes more than the floor would."""
        grid, wet = equation.domain.grid, self._wet[: self._rows]
        rule, surplus = simplex.rule(grid.dim - 1, _RULE, 2), np.zeros(self._rows)
        leaving = grid.leaving(balance.diffusive) / grid.boundary.areas

        def means(data: Expr, rows: np.ndarray) -> np.ndarray:
            return on_boundary(grid, data, rule.points, rows) @ rule.weights

        for side in equation.sides:
            if side.kind is Bed:
                rows, (above, below) = side.facets, branches(side, equation.unknown)
                h, ambient = above.data
                offered = means(h, rows) * means(u, rows) - means(h * ambient, rows)
                taken = np.where(wet[rows], leaving[rows], offered)
                surplus[rows] = taken - means(below.data[0], rows)
        return grid.netted(surplus) >= 0


def _on_cells(equation: Equation, balance: Balance) -> list[np.ndarray]:
    grid, found = equation.domain.grid, []
    for kink in kinks(equation):
        h, floor = kink_weight(equation, kink), kink.ufl_operands[1]
        weights, moments = (true_means(grid, data, _RULE) for data in (h, h * floor))
        found.append(weights * balance.values >= moments)
    return found
