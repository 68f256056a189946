"""Keeping the values of a nonlinear solve where the problem's data makes sense."""

from dataclasses import fields, replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from fvfenicsx.expressions.sampling import Resampler
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.model.averaging import Averaged, averaged
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.laws import Barrier, barriers, is_pointwise, with_finite_slopes
from fvfenicsx.model.separation import Separation
from fvfenicsx.model.values import some_node
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.pieces import cells_of
from fvfenicsx.ranges.quadrature import project

# A step goes this share of the way to a barrier. More reaches a dead core in fewer steps, but
# takes longer to return from a barrier that was approached in error.
_APPROACH = 0.95
_MOST_CUTS = 8  # one is enough for a barrier that is linear in u
# A step passes a cusp that lies within this share of it. Newton's method overshoots a root at the
# cusp of u^p by 1 / p, which must not pass.
_PASSING = 0.01
_EVENTS = {"pole": "has a pole", "positive": "is not defined", "cusp": "has an infinite slope"}


def discretized(equation: Equation) -> Equation:
    """The equation that a nodal scheme solves: `averaged`, and fit for Newton's method.

    A source or reaction with a barrier, such as a saturating uptake, is lumped at the vertices.
    Integrated over a cell, it would drive the vertices beside a front across that barrier.
    """
    result, unknown = averaged(equation), equation.unknown
    if not equation.nonlinear:
        return result
    data = [equation.source, equation.reaction]
    if any(barriers(term, unknown) for term in data) and all(map(is_pointwise, data)):
        lumps = tuple(at_vertices(equation, data))
        kept = {field.name: getattr(result, field.name) for field in fields(result)}
        kept.update(source=ufl.zero(), reaction=ufl.zero(), lumps=lumps)
        result = Averaged(**kept)
    return with_finite_derivatives(result.placed_as(equation))


def with_finite_derivatives(equation: Equation) -> Equation:
    """The same nonlinear equation, with a Jacobian also where a fractional power is 0."""
    unknown = equation.unknown
    result = equation.mapped(lambda terms: [with_finite_slopes(term, unknown) for term in terms])
    vars(result).update(nonlinear=True)
    return result.placed_as(equation)


def at_vertices(equation: Equation, data: list[Expr]) -> list[Expr]:
    """Data for lumping: a term `g(x) r(u)` has at each corner the mean of g against its hat."""
    parts = Separation(data, equation.unknown, nodal=True)
    return parts.averaged([_hat_means(equation, g) for g in parts.weights])


def _hat_means(equation: Equation, weight: Expr) -> Expr:
    """The function whose value at each corner is the mean of a weight against its hat."""
    grid = equation.domain.grid
    values = project(cells_of(grid), weight, 1).at(np.eye(grid.dim + 1))
    return grid.discontinuous((values + values.sum(axis=1)[:, None]) / (grid.dim + 2), 1)


class Admissible:
    """The barriers of an equation, at the vertices. Arrays hold this rank's owned values."""

    def __init__(
        self, equation: Equation, space: fem.FunctionSpace | None = None, *, in_time: bool = False
    ) -> None:
        self._grid, unknown = equation.domain.grid, equation.unknown
        self._u, self._fixed = (
            fem.Function(self._grid.space if space is None else space),
            equation.forest.roots,
        )
        self._barriers: list[tuple[Barrier, np.ndarray | None, str]] = []
        self._samplers: dict[int, Resampler] = {}
        A = equation.diffusion
        if unknown in extract_coefficients(A):
            size = ufl.tr(A) if A.ufl_shape else A
            barrier = Barrier(size, "positive" if is_pointwise(A) else "start")
            self._add(barrier, unknown, None, "the diffusion vanishes")
        data: list[tuple[Expr, np.ndarray | None, str]] = [
            (term, None, f"the {name}") for name, term in equation.coefficients.items()
        ]
        data += [(term, side.facets, side.name) for side in equation.sides for term in side.data]
        for term, facets, name in data:
            for barrier in barriers(term, unknown):
                if barrier.kind != "cusp" or term is not A:
                    self._add(barrier, unknown, facets, f"{name} {_EVENTS[barrier.kind]}")
        if in_time and equation.content is not None:
            for barrier in barriers(equation.content, unknown):
                # Below 0 a fractional power counts as 0, which leaves the content monotone.
                kind = "cusp" if barrier.kind == "positive" else barrier.kind
                self._add(
                    replace(barrier, kind=kind), unknown, None, f"the content {_EVENTS[kind]}"
                )

    def _add(self, barrier: Barrier, unknown: Expr, facets: np.ndarray | None, event: str) -> None:
        value, active = (
            ufl.replace(term, {unknown: self._u}) for term in (barrier.value, barrier.active)
        )
        self._barriers.append((Barrier(value, barrier.kind, active), facets, event))

    def _nodes(self, facets: np.ndarray | None) -> np.ndarray:
        return self._grid.cells if facets is None else self._grid.boundary.nodes[facets]

    def _points(self, dim: int) -> np.ndarray:
        """Where barriers are looked at, in a cell or a facet."""
        return np.eye(dim + 1)

    def _counted(self, facets: np.ndarray | None) -> np.ndarray:
        """A mask of the `_points` whose value can change."""
        return ~self._fixed[self._nodes(facets)]

    def _by_unknown(self, shares: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
        """From shares at the `_points`, the least for each unknown."""
        return -self._grid.nodes.largest(self._nodes(facets), -shares, -1.0)

    def _values(self, x: np.ndarray, barrier: Barrier, facets: np.ndarray | None) -> np.ndarray:
        """At the `_points`; NaN where the barrier does not count."""
        grid = self._grid
        self._u.x.array[: len(x)] = x
        self._u.x.scatter_forward()
        if id(barrier) not in self._samplers:
            both = ufl.as_vector([barrier.value, barrier.active])
            points = self._points(grid.dim - (facets is not None))
            self._samplers[id(barrier)] = Resampler(grid, both, points)
        with np.errstate(all="ignore"):
            value, active = np.moveaxis(self._samplers[id(barrier)](facets), 2, 0)
        return np.where((active > 0) & self._counted(facets), value, np.nan)

    def holds(self, x: np.ndarray, *, strictly: bool) -> bool:
        """Whether no value is beyond a barrier, nor, if `strictly`, on one."""
        broken = False
        for barrier, facets, _ in self._barriers:
            values = self._values(x, barrier, facets)
            broken |= barrier.kind == "positive" and bool((values < 0).any())
            broken |= barrier.kind != "cusp" and strictly and bool((values == 0).any())
        return not global_any(self._grid.comm, broken)

    def limit(self, x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, str | None]:
        """`System.limit`: each unknown stops short of the first barrier on its way."""
        grid, obstacle = self._grid, None
        for barrier, facets, event in self._barriers:
            if barrier.kind == "start":
                continue
            old = self._values(x, barrier, facets)
            for cuts_left in reversed(range(_MOST_CUTS)):
                shares = _shares(barrier, old, self._values(x + step, barrier, facets))
                if not global_any(grid.comm, shares < 1):
                    break
                near = grid.nodes.flag(self._nodes(facets)[(shares < 1).any(axis=1)])
                shares = self._by_unknown(shares, facets)
                step = step * np.where(shares < 1, shares * bool(cuts_left), 1)[: len(x)]
                obstacle = obstacle or f"{event}, near {some_node(grid, near)[1]}"
        return step, obstacle


def _shares(barrier: Barrier, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The share of each step to take, from the barrier's values at its two ends."""
    with np.errstate(all="ignore"):
        zero = np.nan_to_num(old / (old - new))
    if barrier.kind == "pole":
        crossing = np.sign(old) * np.sign(new) < 0
    else:
        crossing = (new < 0) & (old >= 0) & ((barrier.kind == "positive") | (zero > _PASSING))
    return np.where(crossing, _APPROACH * zero, 1)
