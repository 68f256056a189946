"""Proven ranges of data over a span of time, and of what linear interpolation in t leaves of it.

Range arithmetic follows rays from a simplex's centre. Here the time moves along each ray too, from
the middle of the span to any t in it, as the square of the ray's parameter. So it has no slope at
the centre, and every rule of `arithmetic.py` holds for all times at once.
"""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fvfenicsx.expressions import algebra
from fvfenicsx.expressions.graph import Op
from fvfenicsx.expressions.program import Program, lowered
from fvfenicsx.expressions.structure import Expr
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.ranges.arithmetic import ABOVE, BELOW, HIGH, LOW, TAYLOR, VALUE
from fvfenicsx.ranges.enclosure import Enclosure, Tape
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Parts, Pieces, Simplices

# A span is this much wider than asked, so that it holds both branches of a switch at its very end.
_MARGIN = 1e-9
# The share of a partition's budget for the pieces that a switch crosses. More narrow the strip that
# a moving front sweeps, and cost time in every trial step.
_EFFORT = 0.5
_ANY_ERROR = 1e6  # as the tolerance of a partition, this leaves smooth pieces whole


@dataclass(frozen=True)
class Span:
    """Bounds on a function f that hold at all times of a span. They may be infinite.

    Attributes:
        rows, measures: For each piece, its simplex and its measure.
        lows, highs: (piece, component) The range of f.
        drift: How much f differs between any two times, at one point.
        remainder: The size of f less its linear interpolant in time.
        rate: That of the remainder's derivative in time.
    """

    rows: np.ndarray
    measures: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    drift: np.ndarray
    remainder: np.ndarray
    rate: np.ndarray
    count: int

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each simplex, the largest of its pieces' values."""
        result = np.full(self.count, -np.inf)
        np.maximum.at(result, self.rows, values)
        return result

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """For each simplex, the integral of what has these values on its pieces."""
        return np.bincount(self.rows, values * self.measures, self.count).astype(float)


class Spans:
    """An expression that holds a `clock`, on some simplices. Every call is collective.

    It keeps the values that its other constants have at first. Its Lagrange functions may change.

    Args:
        splits: Along each edge. Smaller pieces show more of what cancels in the expression.
    """

    def __init__(
        self, simplices: Simplices, field: Expr, clock: fem.Constant, splits: int = 1
    ) -> None:
        self._simplices, self._pieces, time = simplices, simplices.whole(), ufl.variable(clock)
        self._size, self._tape = math.prod(field.ufl_shape), None
        fields = [ufl.replace(lowered(field), {clock: time})]
        for _ in range(2):
            fields.append(lowered(ufl.diff(fields[-1], time)))
        with contextlib.suppress(NotImplementedError):
            self._tape = _TimedTape(_TimedProgram(simplices.grid, fields, clock))
        if splits > 1:
            corners, count = simplex.lattice(simplices.dim, splits), len(simplices)
            parents = np.repeat(np.arange(count), len(corners))
            shares = np.full(len(parents), 1 / len(corners))
            self._pieces = self._pieces.divided(
                Parts(parents, np.tile(corners, (count, 1, 1)), shares)
            )

    def __call__(self, start: float, end: float) -> Span:
        simplices, tape, size, length = self._simplices, self._tape, self._size, end - start
        if tape is None:
            unknown = np.full((len(simplices), size), np.inf)
            rows = np.arange(len(simplices))
            ranges = -unknown, unknown
            return Span(rows, simplices.measures, *ranges, unknown, unknown, unknown, len(rows))
        tape.span = (start + end) / 2, length / 2 * (1 + _MARGIN) + np.spacing(end)
        found = tape(self._pieces)
        if tape.arguments:
            found = Enclosure.joined(
                partition(
                    tape,
                    simplices,
                    _ANY_ERROR,
                    lambda part: tape.undecided(part).any(axis=1),
                    _EFFORT,
                    found,
                )
            )
        undecided = tape.undecided(found)
        kinked, jumping = undecided @ tape.kinks, undecided @ tape.jumps
        lows, highs = (np.split(e[:, : 3 * size], 3, axis=1) for e in (found.lows, found.highs))
        with np.errstate(over="ignore"):
            widths, sizes = np.subtract(highs, lows), np.maximum(np.negative(lows), highs)
            speed, change = (np.where(jumping, np.inf, bound[1]) for bound in (sizes, widths))
            bend = np.where(kinked | np.isinf(speed), np.inf, sizes[2])
            drift = np.minimum(length * speed, widths[0])
            remainder = np.minimum(np.minimum(length**2 / 8 * bend, length / 4 * change), drift)
            rate = np.minimum(length / 2 * bend, change)
        rows, measures = found.pieces.rows, found.pieces.measures
        return Span(rows, measures, lows[0], highs[0], drift, remainder, rate, len(simplices))


def always_vanishes(grid: Grid, expression: Expr, clock: fem.Constant) -> bool:
    """Whether an expression is zero on paper, at all times. Collective."""
    try:
        program = _TimedProgram(grid, [expression], clock)
    except NotImplementedError:
        return False
    return all(algebra.vanishes(program.graph, index) for index in program.results[0])


class _TimedProgram(Program):
    """Its clock is no number but a leaf, whose range the tape gives."""

    def __init__(self, grid: Grid, expressions: list[Expr], clock: fem.Constant) -> None:
        self._clock = clock
        super().__init__(grid, expressions)

    @property
    def time(self) -> int:
        """Its node."""
        return self.graph.leaf("t", lambda _: 0.0, np.inf)

    def _terminal(self, node: Any, c: tuple[int, ...]) -> int:
        return self.time if node is self._clock else super()._terminal(node, c)


class _TimedTape(Tape):
    """For all times of a `span`, given by its middle and its radius.

    Its last results are the arguments of the first expression's switches that hold the time.

    Attributes:
        kinks, jumps: (such a switch, component of that expression) Whether the component depends
            on the switch; and whether it may jump there, and not only bend.
    """

    def __init__(self, program: _TimedProgram) -> None:
        graph, timed = program.graph, {program.time}
        nodes = graph.nodes
        order = graph.needed(program.results[0], lambda index: nodes[index].inputs)
        for index in order:
            if timed.intersection(nodes[index].inputs):
                timed.add(index)
        switches = [i for i in order if nodes[i].op == Op.SIGN and i in timed]
        self.kinks, self.jumps = np.zeros((2, len(switches), len(program.results[0])), bool)
        for k, result in enumerate(program.results[0]):
            own = graph.needed([result], lambda index: nodes[index].inputs)
            sudden = [
                j for i in own if nodes[i].op not in (Op.MAX, Op.ABS) for j in nodes[i].inputs
            ]
            self.kinks[:, k] = np.isin(switches, own)
            self.jumps[:, k] = np.isin(switches, [result, *sudden])
        arguments = [nodes[index].inputs[0] for index in switches]
        program.results.append(arguments)
        super().__init__(program, (1,))
        self.span, self._time = (0.0, 0.0), np.equal(self._leaves, program.time)
        self._switches = [self.arguments.index(argument) for argument in arguments]

    def undecided(self, found: Enclosure) -> np.ndarray:
        """(piece, switch that holds the time) Whether it may change its sign."""
        first = found.lows.shape[1] - len(self._switches)
        lows, highs = found.lows[:, first:], found.highs[:, first:]
        known = np.abs(found.known[:, self._switches]) == 1
        return ~(known | (lows > 0) | (highs < 0) | (lows == highs))

    def _describe(self, pieces: Pieces) -> np.ndarray:
        rows, (middle, radius) = super()._describe(pieces), self.span
        for leaf in np.flatnonzero(self._time):
            row = rows[:, leaf]
            row[:, [VALUE, LOW, HIGH]] = middle, middle - radius, middle + radius
            row[:, [BELOW, ABOVE, TAYLOR + 1, TAYLOR + 2]] = -radius, radius, 2 * radius, radius
        return rows
