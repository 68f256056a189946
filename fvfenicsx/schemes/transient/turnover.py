"""What goes both in and out by each condition in a run whose budget is found from mean values."""

import numpy as np

from fvfenicsx.dual.balance import drain
from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.equation import Equation
from fvfenicsx.schemes.budget import Budget, condition_rows


class Turnover:
    """Sums the inflows and the outflows of a step apart, without assembling over the cells.

    A Dirichlet condition counts by its vertices. That decides only how much of its flow cancels.

    Args:
        equation: A linear one.
        conductance: (cell, corner) By which Dirichlet facets share the flow of a vertex.
    """

    def __init__(self, equation: Equation, conductance: np.ndarray) -> None:
        self._grid = grid = equation.domain.grid
        self._rows = condition_rows(equation)
        self._shares = drain(grid, np.ones(grid.nodes.size), equation.dirichlet, conductance)
        self._leaks = {}
        for leak in equation.leaks:
            data = [cell_means(grid, e) * grid.volumes for e in (leak.transfer, leak.supply)]
            cells = np.flatnonzero(np.any(data, axis=0))
            self._leaks[leak.line] = grid.cells[cells], data[0][cells], data[1][cells]

    def tally(self, values: np.ndarray, surplus: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """This rank's inflow and outflow for each line.

        Args:
            values: The solution at the nodes.
            surplus: What each owned Dirichlet node must be rid of.
            pieces: (row, vertex) The outflows through the other facets.
        """
        grid = self._grid
        walls = grid.nodes.share(np.resize(surplus, grid.nodes.size))[grid.boundary.nodes]
        outflows = grid.netted((pieces + walls * self._shares).sum(axis=1))
        amounts = [outflows[rows] for rows in self._rows.values()]
        amounts += [h * values[nodes].mean(axis=1) - f for nodes, h, f in self._leaks.values()]
        return np.array([np.maximum(sign * a, 0).sum() for a in amounts for sign in (-1, 1)])

    def added_to(self, budget: Budget, tally: np.ndarray) -> Budget:
        """The budget of the mean values, given the mean of the tallies."""
        both_ways = self._grid.comm.allreduce(tally).reshape(-1, 2).min(axis=1)
        return budget.with_turnover(dict(zip([*self._rows, *self._leaks], both_ways.tolist())))
