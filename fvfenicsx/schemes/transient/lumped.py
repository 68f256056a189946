"""What the corners of the cells hold, in the schemes of degree 1."""

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.dual.voronoi import shares
from fvfenicsx.errors import InputError
from fvfenicsx.expressions.sampling import Sampler
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.model.dual_cells import centres_of
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.laws import with_finite_slopes
from fvfenicsx.model.timeline import derivative
from fvfenicsx.parallel import global_any
from fvfenicsx.schemes.admissible import at_vertices
from fvfenicsx.schemes.transient.stepper import Step

# Following a content costs this many evaluations at most, and ends within this share of its aim.
_SECANTS, _NEAR = 6, 0.05
_POWERS = 0.1, 4  # the range of a secant's slope; beyond it, it would leap
_ROUND_OFF = 1e-12


def check_slopes(grid: Grid, contents: np.ndarray, slopes: np.ndarray) -> None:
    """Refuse a content that is unfit at some (cell, point) places of the initial state."""
    if where := name_cells(grid, ~np.isfinite(contents + slopes).all(axis=1)):
        raise InputError(f"storage or content is NaN or infinite at the initial state, in {where}")
    if where := name_cells(grid, (slopes < 0).any(axis=1)):
        raise InputError(
            f"content falls as u rises, at the initial state in {where}; that is a negative storage"
        )


class LumpedContent:
    """A corner holds the content at its vertex's value, weighted by that vertex's hat function.

    Every method takes values at the nodes, and gives (cell, corner) amounts.
    """

    def __init__(self, equation: Equation, dual: str = "donald") -> None:
        self._grid = grid = equation.domain.grid
        centres = centres_of(equation, dual)
        parts = 1 / (grid.dim + 1) if centres is None else shares(centres)[1]
        self.volumes = np.broadcast_to(grid.volumes[:, None] * parts, grid.cells.shape)
        self.linear, unknown = equation.content is None, equation.unknown
        held = with_finite_slopes(at_vertices(equation, [equation.held])[0], unknown)
        self._u = fem.Function(grid.space)
        self._content, self._slope = (
            Sampler(grid, {"": ufl.replace(e, {unknown: self._u})}, np.eye(grid.dim + 1))
            for e in (held, derivative(held, unknown))
        )
        self._capacities = self._sampled(self._slope, self._u.x.array) if self.linear else None
        self._history: tuple[Step, np.ndarray, np.ndarray] | None = None

    def _sampled(self, sampler: Sampler, values: np.ndarray) -> np.ndarray:
        grid = self._grid
        self._u.x.array[:] = values
        found = np.broadcast_to(sampler(slice(grid.count))[""], grid.cells.shape)
        return found * self.volumes

    def amounts(self, values: np.ndarray) -> np.ndarray:
        return self._sampled(self._content, values)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `amounts`."""
        return self._sampled(self._slope, values) if self._capacities is None else self._capacities

    def gained(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        if self._capacities is None:
            return self.amounts(new) - self.amounts(old)
        return self._capacities * (new - old)[self._grid.cells]

    def rates(self, step: Step, values: np.ndarray) -> np.ndarray:
        """The step's formula for the time derivative of `amounts`."""
        if self._capacities is not None:
            return self._capacities * step.rate(values, step.last, step.before)[self._grid.cells]
        if self._history is None or self._history[0] is not step:
            self._history = step, self.amounts(step.last), self.amounts(step.before)
        return step.rate(self.amounts(values), *self._history[1:])

    def followed(
        self, values: np.ndarray, change: np.ndarray, gain: np.ndarray, leak: np.ndarray
    ) -> np.ndarray:
        """About the change of each node for which `its content + leak * u` gains what is given.

        A Newton step along the tangent barely leaves a point where the content is steep, as
        Freundlich's is at 0. This follows the content itself, by secants on logarithmic axes.
        """
        grid = self._grid
        held = grid.nodes.assemble(grid.cells, self.amounts(values))
        open_ = np.abs(gain) > _ROUND_OFF * (np.abs(held) + leak * np.abs(values))
        farthest, last = np.abs(gain) / leak, None
        for _ in range(_SECANTS):
            reached = grid.nodes.assemble(grid.cells, self.amounts(values + change)) - held
            miss = np.log((reached + leak * change) / gain)
            open_ &= np.abs(miss) > _NEAR  # and not NaN, as beyond a pole
            if not global_any(grid.comm, open_):
                break
            size = np.log(np.abs(change))
            power = 1.0 if last is None else np.nan_to_num((miss - last[1]) / (size - last[0]))
            better = np.minimum(np.exp(size - miss / np.clip(power, *_POWERS)), farthest)
            change, last = np.where(open_, np.sign(gain) * better, change), (size, miss)
        return change
