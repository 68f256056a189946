"""The least and the greatest value of data on each cell or facet."""

from dataclasses import dataclass

import numpy as np

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.ranges import bernstein
from fvfenicsx.ranges.enclosure import Enclosure, Tape
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Pieces, Simplices
from fvfenicsx.ranges.quadrature import project
from fvfenicsx.ranges.tiles import tiles_of

# A range enters a bound only through a constant, so its pieces need not be fine.
_RTOL = 1e-2
# Of the polynomial that stands in for data whose terms cancel. A higher one needs fewer pieces, and
# magnifies round-off more.
_DEGREE = 6
# Its points lie this far inside a piece, where no switch is decided by round-off.
_INSET = 1e-3


@dataclass(frozen=True)
class Extremes:
    """For each simplex, `least <= f <= most`, which may be infinite; and a value that f takes.

    That value is `witness`, the smallest one seen. If it is negative, so is f somewhere.
    """

    least: np.ndarray
    most: np.ndarray
    witness: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """A bound on `|f|`."""
        return np.maximum(-self.least, self.most)

    def finite(self) -> tuple["Extremes", np.ndarray]:
        """With the witness in place of infinite ends, and a mask of the simplices that had any."""
        unbounded = ~np.isfinite(self.most - self.least)
        if not unbounded.any():
            return self, unbounded
        ends = (np.where(np.isfinite(end), end, self.witness) for end in (self.least, self.most))
        return Extremes(*ends, self.witness), unbounded  # type: ignore[call-arg]


def extremes(
    simplices: Simplices,
    field: Expr,
    *,
    noise: np.ndarray | None = None,
    share: float = 0.0,
    effort: float = 1,
) -> Extremes:
    """Enclose a scalar expression. This is collective.

    Args:
        noise: For each simplex. If given, work on until `least >= -noise`, or a value is below it.
        share: Work on until each piece's least value is this share of a value that it has.
        effort: Multiplies the number of pieces that may be made.
    """
    if simplices.is_mesh and is_cellwise(field):
        values = project(simplices, field, 0).means
        return Extremes(values, values, values)
    try:
        program = Program(simplices.grid, [field])
    except NotImplementedError:
        means = project(simplices, field, 0).means
        return Extremes(np.full(len(means), -np.inf), np.full(len(means), np.inf), means)
    (degree,) = program.degrees
    if degree <= 1:
        points = np.eye(simplices.dim + 1)[: None if degree else 1]
        values = _values(program, simplices.whole(), points)
        least = values.min(axis=1)
        return Extremes(least, values.max(axis=1), least)
    if program.overlays and (exact := _on_pixels(simplices, field)):
        return exact
    witness = np.full(len(simplices), np.inf)

    def unsettled(found: Enclosure) -> np.ndarray:
        rows = found.pieces.rows
        np.fmin.at(witness, rows, found.values[:, 0])
        if noise is None:
            return np.zeros(len(found), bool)
        wanted = share * found.values[:, 0] * (found.switches < 0) - noise[rows]
        loose = (found.lows[:, 0] < wanted) & (witness[rows] >= -noise[rows])
        _tighten(program, found, np.flatnonzero(loose & (found.switches < 0)))
        return loose & (found.lows[:, 0] < wanted)

    least, most = np.full(len(simplices), np.inf), np.full(len(simplices), -np.inf)
    for found in partition(Tape(program, (_DEGREE,)), simplices, _RTOL, unsettled, effort):
        np.minimum.at(least, found.pieces.rows, found.lows[:, 0])
        np.maximum.at(most, found.pieces.rows, found.highs[:, 0])
        np.fmin.at(witness, found.pieces.rows, found.values[:, 0])
    return Extremes(least, most, witness)


def _on_pixels(simplices: Simplices, field: Expr) -> Extremes | None:
    """For data that is constant on each pixel of each cell."""
    program = Program(simplices.grid, [field], pixelwise=True)
    if program.degrees[0] or (tiles := tiles_of(program, simplices, 0)) is None:
        return None
    least = _values(program, simplices.whole(), simplex.centre(simplices.dim))[:, 0]
    most = least.copy()
    for rows, _, values in tiles.samples(program, 0):
        np.minimum.at(least, rows, values[:, 0, 0])
        np.maximum.at(most, rows, values[:, 0, 0])
    return Extremes(least, most, least)


def _values(program: Program, pieces: Pieces, points: np.ndarray) -> np.ndarray:
    values = np.empty((len(pieces), len(points)))
    for rows, block in pieces.blocks(len(points)):
        values[rows] = program(block.places(points))[0][0]
    return values


def _tighten(program: Program, found: Enclosure, rows: np.ndarray) -> None:
    """Narrow some ranges in place, by the Bernstein coefficients of an interpolant.

    The data is a polynomial plus a rest of at most E. Interpolation keeps the polynomial, and
    gives the rest coefficients of at most E times the norm of its matrix.
    """
    if not len(rows):
        return
    dim, degree = found.pieces.simplices.dim, int(min(program.degrees[0], _DEGREE))
    points = bernstein.lattice(dim, degree)
    points = points + _INSET * (simplex.centre(dim) - points)
    matrix = bernstein.coefficients(degree, points)
    values = _values(program, found.pieces[rows], points)
    with np.errstate(all="ignore"):
        coefficients = values[:, :1] + (values - values[:, :1]) @ matrix.T
        slack = (1 + np.abs(matrix).sum(axis=1).max()) * found.errors[rows, 0, 0]
        found.lows[rows, 0] = np.fmax(found.lows[rows, 0], coefficients.min(axis=1) - slack)
        found.highs[rows, 0] = np.fmin(found.highs[rows, 0], coefficients.max(axis=1) + slack)
