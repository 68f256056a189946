"""Integrals and projections of data, with a proven error.

Let a rule with positive weights be exact to degree D on a piece, where f is within `E_n` of a
polynomial of degree n. Then the rule's mean of f is off by at most `2 E_D`. Its root mean square
of f less a polynomial of degree `D / 2` is off by at most `2 E_(D/2)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import Sampler, cell_means
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.ranges.enclosure import Tape
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Pieces, Simplices
from fvfenicsx.ranges.pixels import crossed_by
from fvfenicsx.ranges.tiles import Tiles, nodes, tiles_of

# The error that the pieces aim at, over the integral of the data's size. What they leave is part of
# each bound, so this trades time for sharpness alone.
RTOL = 1e-7
_EXACT_DEGREE = 12  # polynomials up to this are integrated exactly, with no need of ranges


@dataclass(frozen=True)
class Projection:
    """A polynomial P on each simplex that is close to the L2 projection of a function f.

    An error is infinite where f could not be enclosed. All but `values` are (row, *shape).

    Attributes:
        values: (row, dof, *shape) P, in `simplex.lagrange` of that `degree`.
        rest: The root mean square of `f - P`, by quadrature.
        error: The true one is at most `rest + error`, and that of the projection of `f - P` onto
            P's degree at most `error`.
        mean_error: Bounds the mean of `f - P`.
    """

    values: np.ndarray
    degree: int
    means: np.ndarray
    rest: np.ndarray
    error: np.ndarray
    mean_error: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """(row, point, *shape) P at (point, vertex) barycentric coordinates."""
        table = simplex.basis(self.degree, points)
        return np.moveaxis(np.tensordot(self.values, table, (1, 1)), -1, 1)


class Quadrature:
    """A composite rule on some simplices that follows the steps and peaks of an expression.

    Making one is collective.

    Args:
        exactness: The least degree of the rule. It is raised with the functions in the expression.
        degree: Of the polynomials that the expression will be tested with or projected on.
        effort: Multiplies the number of pieces that may be made.
        squares: Whether the expression's square is integrated too.

    Attributes:
        groups: Pieces that cover the simplices once. Only the first group has whole ones alone.
            They leave out those that `tile_samples` covers.
        errors: For each group, (piece, component, 2) `E_D` and `E_(D/2)`; `None` if they are 0.
    """

    def __init__(
        self,
        simplices: Simplices,
        field: Expr,
        degree: int = 0,
        rtol: float = RTOL,
        exactness: int = 6,
        effort: float = 1,
        *,
        squares: bool = True,
    ) -> None:
        self.simplices, self._field = simplices, field
        self.groups = [simplices.whole()]
        self.errors: list[np.ndarray] | None = None
        self.degree, self._program = math.inf, None
        self._tiles: Tiles | None = None
        exactness = max(exactness, 2 * degree + 2)
        try:
            self._program = program = Program(simplices.grid, [field])
        except NotImplementedError:
            self.rule = simplex.rule(simplices.dim, exactness)
            self._sampler = Sampler(simplices.grid, {"": field}, self.rule.points)
            self.errors = [np.full((len(simplices), math.prod(field.ufl_shape), 2), np.inf)]
            return
        (self.degree,) = program.degrees
        if self.degree <= _EXACT_DEGREE:
            exactness = 2 * int(self.degree)
        elif exact := self._on_pixels(program, degree, squares=squares):
            self._program, exactness, self._tiles = exact
            self.groups = [self.groups[0][~crossed_by(list(program.overlays.values()), simplices)]]
        else:
            exactness = max(exactness, 2 * program.leaf_degree + 2)
            found = partition(
                Tape(program, (exactness, exactness // 2)), simplices, rtol, effort=effort
            )
            self.groups, self.errors = [f.pieces for f in found], [f.errors for f in found]
        self.rule, self.exactness = simplex.rule(simplices.dim, exactness), exactness

    def _on_pixels(
        self, program: Program, degree: int, *, squares: bool
    ) -> tuple[Program, int, Tiles] | None:
        """For a polynomial on each pixel: a program, a rule's degree and tiles that are exact."""
        if not program.overlays:
            return None
        program = Program(self.simplices.grid, [self._field], pixelwise=True)
        own = max(program.degrees[0], degree)
        exactness = own + (own if squares else degree)
        tiles = tiles_of(program, self.simplices, exactness)
        return None if tiles is None else (program, int(exactness), tiles)

    def tile_samples(self, degree: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Blocks of rows, the basis of a degree at the nodes, and values and weights there."""
        if self._tiles and self._program:
            tests = simplex.basis(degree, nodes(self.simplices.dim, self.exactness))
            for rows, weights, values in self._tiles.samples(self._program, self.exactness):
                yield rows, tests, values, weights

    def samples(self) -> Iterator[tuple[Pieces, np.ndarray, np.ndarray]]:
        """Blocks of pieces, with (piece or 1, point, vertex) coordinates in their simplices, and
        (piece, component, point) values."""
        for group in self.groups:
            for _, pieces in group.blocks(len(self.rule.weights)):
                yield pieces, *self._sample(pieces)

    def _sample(self, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        points, count = self.rule.points, len(self.rule.weights)
        components: Any
        if self._program is None:
            whole, rows = self.simplices, pieces.rows
            found = self._sampler(
                whole.cells[rows], None if whole.sides is None else whole.sides[rows]
            )
            components = np.moveaxis(found[""].reshape(*found[""].shape[:2], -1), 2, 0)
            local = points[None]
        else:
            (components,), local = self._program(pieces.places(points)), pieces.local(points)
        values = np.empty((len(pieces), len(components), count))
        for k, component in enumerate(components):
            values[:, k] = component
        return local, values

    def error_sums(self, column: int, power: int) -> np.ndarray:
        """(row, component) The mean of a power of twice `E_D` (column 0) or `E_(D/2)` (1)."""
        sums = np.zeros((len(self.simplices), math.prod(self._field.ufl_shape)))
        for pieces, errors in zip(self.groups, self.errors or []):
            with np.errstate(over="ignore", invalid="ignore"):
                amounts = (2 * errors[:, :, column]) ** power * _shares(pieces)[:, None]
            _accumulate(sums, pieces.rows, np.where(np.isnan(amounts), np.inf, amounts))
        return sums


def _shares(pieces: Pieces) -> np.ndarray:
    return pieces.measures / pieces.simplices.measures[pieces.rows]


def _accumulate(totals: np.ndarray, rows: np.ndarray, amounts: np.ndarray) -> None:
    width = math.prod(totals.shape[1:])
    np.add.at(
        totals.reshape(-1), (rows[:, None] * width + np.arange(width)).ravel(), amounts.ravel()
    )


def project(
    simplices: Simplices,
    field: Expr,
    degree: int,
    rtol: float = RTOL,
    *,
    exactness: int = 6,
    effort: float = 1,
    rest: bool = True,
) -> Projection:
    """Project an expression onto polynomials of a degree, or of its own if that is lower.

    Without `rest`, that of the result means nothing.
    """
    if simplices.is_mesh and is_cellwise(field):  # the common case, without copies
        means = cell_means(simplices.grid, field)
        return Projection(means[:, None], 0, means, *[np.broadcast_to(0.0, means.shape)] * 3)
    quadrature = Quadrature(simplices, field, degree, rtol, exactness, effort, squares=rest)
    degree, rule = int(min(degree, quadrature.degree)), quadrature.rule
    rest = rest and degree < quadrature.degree
    shape, count = field.ufl_shape, len(simplices)
    table = simplex.basis(degree, rule.points)
    mass = table.T * rule.weights @ table
    inverse, width = np.linalg.inv(mass), math.prod(shape)
    values, squares = np.zeros((count, width, len(mass))), np.zeros((count, width))
    divided = []
    with np.errstate(all="ignore"):  # the caller names data that is not finite
        for pieces, points, samples in quadrature.samples():
            tests, flat = simplex.basis(degree, points), samples.reshape(-1, samples.shape[2])
            if pieces.corners is None:
                own = flat @ (rule.weights[:, None] * tests[0] @ inverse)
                values[pieces.rows] = own.reshape(len(pieces), width, -1)
                if rest:
                    left = (flat - own @ tests[0].T) ** 2 @ rule.weights
                    squares[pieces.rows] = left.reshape(-1, width)
                continue
            weights = (_shares(pieces)[:, None] * rule.weights)[:, None]
            _accumulate(values, pieces.rows, samples * weights @ tests @ inverse)
            if rest:
                divided.append((pieces.rows, tests, samples, weights))
        for rows, tests, samples, weights in quadrature.tile_samples(degree):
            _accumulate(values, rows, np.tensordot(samples * weights, tests @ inverse, 1))
        for rows, tests, samples, weights in chain(divided, quadrature.tile_samples(degree)):
            if not rest:
                break
            fit = (
                np.tensordot(values[rows], tests.T, 1)
                if tests.ndim == 2
                else values[rows] @ tests.mT
            )
            _accumulate(squares, rows, ((samples - fit) ** 2 * weights).sum(axis=2))
        np.maximum(squares, 0, out=squares)
        means = values.reshape(-1, len(mass)) @ (rule.weights @ table)
    errors = np.sqrt(quadrature.error_sums(1, 2)), quadrature.error_sums(0, 1)
    return Projection(
        values.transpose(0, 2, 1).reshape(count, len(mass), *shape),
        degree,
        *(array.reshape(count, *shape) for array in (means, np.sqrt(squares), *errors)),
    )


def integrals(
    simplices: Simplices, field: Expr, rtol: float = RTOL, *, exactness: int = 6, effort: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """(row, *shape) The integral over each simplex, and a bound on its error, or infinity."""
    found = project(simplices, field, 0, rtol, exactness=exactness, effort=effort, rest=False)
    measures = simplices.measures.reshape(-1, *[1] * len(field.ufl_shape))
    return found.means * measures, found.mean_error * measures
