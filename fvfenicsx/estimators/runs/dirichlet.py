"""Dirichlet data that moves: the liftings of a step, and their change in time."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.estimators.runs.leftovers import Leftovers
from fvfenicsx.estimators.runs.nodes import Node
from fvfenicsx.estimators.runs.weights import Weights
from fvfenicsx.expressions.structure import degree_of
from fvfenicsx.mesh.lagrange import Unknowns
from fvfenicsx.model.conditions import Dirichlet
from fvfenicsx.model.timeline import Timeline
from fvfenicsx.parallel import global_any, global_norm, global_sum
from fvfenicsx.ranges.pieces import boundary_of
from fvfenicsx.ranges.spans import Spans
from fvfenicsx.reconstruction.dirichlet.lifting import Sizes, lift

# Facets are split to about this many pieces, with at most so many along an edge. Smaller ones show
# better how well d follows the data, and cost time in every trial step.
_PIECES, _MOST_SPLITS = 500, 8


class MovingBoundary:
    """The lifting `w_q` of `q = g - gbar - d`, between two sudden changes."""

    def __init__(self, timeline: Timeline, u: fem.Function) -> None:
        self._timeline, self._grid = timeline, timeline.equation.domain.grid
        self._bend = fem.Function(u.function_space)
        self._middle = self._grid.cell_function(np.zeros(self._grid.count))
        self._sides = timeline.equation.dirichlet_sides
        self._dofs = Unknowns(self._grid, degree_of(u)).boundary
        self._varying = [timeline.varies(side.data[0]) for side in self._sides]
        self._spans: dict[int, Spans] = {}

    def rests(self, change: np.ndarray) -> bool:
        """Whether the data is constant in time, and a `change` of the dofs is 0 where it holds."""
        moved = change[self._dofs[self._timeline.equation.dirichlet]]
        return not any(self._varying) and not global_any(self._grid.comm, moved)

    def add(
        self, left: Leftovers, start: float, end: float, delta: np.ndarray, weights: Weights
    ) -> tuple[Sizes, np.ndarray]:
        """Add `(S dw_q/dt, v)`, and bound `w_q` at all times of the step.

        Returns:
            Its sizes; and the (2, cell) largest magnitudes of it and of its rate.
        """
        grid, outer = self._grid, self._grid.boundary
        self._bend.x.array[:], self._middle.x.array[:] = delta / (end - start), (start + end) / 2
        bounds = np.zeros((len(outer.cells), 3))
        for number, side in enumerate(self._sides):
            if self._varying[number] or global_any(grid.comm, delta[self._dofs[side.facets]]):
                span, rows = self._spans_of(number)(start, end), np.flatnonzero(side.facets)
                slopes = np.linalg.norm(span.remainder[:, 1:], axis=1)
                for k, sizes in enumerate([span.remainder[:, 0], slopes, span.rate[:, 0]]):
                    bounds[rows, k] = left.finite(span.largest(sizes), outer.cells[rows])
        around = grid.nodes.largest(outer.nodes, np.repeat(bounds[:, None], grid.dim, axis=1))
        cells = np.flatnonzero(around.any(axis=1)[grid.cells].any(axis=1))
        heights, slopes, rates = found = np.zeros((3, grid.count))
        found[:, cells] = around[grid.cells[cells]].max(axis=1).T
        arms, roots, steepest = grid.gradients[cells], np.sqrt(grid.volumes), np.zeros(grid.count)
        steepest[cells] = (arms @ weights.material.majorant[cells] * arms).sum(axis=2).max(axis=1)
        rises = 2 * grid.dim * heights + (grid.dim**2 - 1) * grid.diameters * slopes
        left.stored += weights.stored(rates * roots)
        on_facets = heights[outer.cells] * np.sqrt(outer.areas)
        return Sizes(np.sqrt(steepest) * rises * roots, heights * roots, on_facets), found[::2]

    def _spans_of(self, number: int) -> Spans:
        """Of a function whose remainder is q, and of its gradient along the boundary."""
        if number not in self._spans:
            grid, side, clock = self._grid, self._sides[number], self._timeline.clock
            bent = side.data[0] - (clock - self._middle) ** 2 / 2 * self._bend
            normal = ufl.FacetNormal(grid.mesh)
            along = (ufl.Identity(grid.dim) - ufl.outer(normal, normal)) * ufl.grad(bent)
            field = ufl.as_vector([bent, *(along[axis] for axis in grid.axes)])
            each = _PIECES / max(global_sum(grid.comm, side.facets), 1)
            splits = int(np.clip(each ** (1 / (grid.dim - 1)), 1, _MOST_SPLITS))
            self._spans[number] = Spans(boundary_of(grid, side.facets), field, clock, splits)
        return self._spans[number]


def lifting_change(last: Node, node: Node, negligible: float) -> np.ndarray:
    """For each cell, a bound on the L2 norm of the difference of two nodes' liftings.

    Args:
        negligible: Up to this S-norm, the parts that are no polynomials need not cancel.
    """
    weights, grid = node.weights, node.weights.grid
    if node.lifting is last.lifting:
        return np.zeros(grid.count)
    old, new = last.lifting.polynomial, node.lifting.polynomial
    highest = max(old, new, key=lambda polynomial: polynomial.degree)
    values = np.zeros((grid.count, highest.values.shape[1]))
    values[new.cells] += new.values
    values[old.cells] -= old.values
    rough = last.lifting.rough_sizes.norms + node.lifting.rough_sizes.norms
    if global_norm(grid.comm, weights.stored(rough)) > negligible:  # they are linear in g - u
        change = fem.Function(node.u.function_space)
        change.x.array[:] = node.u.x.array - last.u.x.array
        sides = tuple(
            replace(side, data=(side.data[0] - before.data[0],)) if side.kind is Dirichlet else side
            for side, before in zip(node.equation.sides, last.equation.sides)
        )
        found = lift(
            replace(node.equation, sides=sides), change, weights.material, weights.boundary
        )
        rough = np.where(found.unbounded, rough, np.minimum(rough, found.rough_sizes.norms))
    if not highest.degree:
        return rough
    return weights.polynomial(values, highest.degree).norms() + rough
