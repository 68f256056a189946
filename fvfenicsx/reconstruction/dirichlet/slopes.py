"""The Dirichlet error `e = g - u` on edges or facets, on pieces where it is nearly a polynomial.

Only the slopes of g are enclosed: its derivatives along the edges from a simplex's first vertex.
If they are within E of polynomials of degree n on a piece, then g, which is continuous, is within
E times the distance from any point of the piece of a polynomial of degree n + 1.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import ufl

from fvfenicsx.expressions.graph import ZERO, Op
from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.structure import Expr, degree_of
from fvfenicsx.mesh import lagrange, simplex
from fvfenicsx.parallel import global_any, global_range
from fvfenicsx.ranges.enclosure import Enclosure, Tape
from fvfenicsx.ranges.jumps import ROUND_OFF
from fvfenicsx.ranges.limits import stacked
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Parts, Pieces, Simplices
from fvfenicsx.reconstruction.dirichlet.grading import graded

# What the slopes' errors aim at, over their size. They are part of the bound, so this trades time
# for sharpness. The second leaves the budget of pieces to the grading toward a singular point.
_RTOLS = 1e-8, 1e-2
# The polynomials have this many degrees more than the functions, and at least two more than that.
# Their error then falls much faster than that of u.
_EXTRA_DEGREE = 3
_HUGE = 1e100  # an error above this counts as infinite, since its square may overflow
_EXACT_DEGREE = 10  # polynomials up to this need no ranges
# Where a slope is unbounded, g is taken to be linear on a piece whose width is at most this share
# of its simplex, or so many units of round-off, if it varies there by at most this share of its
# range. On a larger piece it may vary by round-off alone.
_POINT, _POINT_ROUND_OFF, _FLAT = 1e-8, 1000, 1e-4
# Chebyshev points for each degree, at which a polynomial's size is taken. Their factor on a line is
# 1 / cos(pi / (2 * this)); more of them cost time.
_CHEBYSHEV = 4


@dataclass(frozen=True)
class Slopes:
    """Pieces that cover some simplices.

    Attributes:
        program: Its results are g and its slopes.
        u: (simplex, dof, 1 + slope) u and its slopes, in `simplex.lagrange` of `u_degree`.
        errors, lows, highs: (piece, slope) The distance from polynomials of that `degree`, and the
            range of g's slope.
        variations: (piece,) The width of g's range, if that was enclosed; else infinite.
        unbounded: A mask of the simplices with a piece that has no bounds. Its slopes count as 0.
    """

    program: Program
    u: np.ndarray
    u_degree: int
    degree: int
    pieces: Pieces
    errors: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    variations: np.ndarray
    unbounded: np.ndarray

    def divided(self, parts: Parts) -> "Slopes":
        own = parts.parents
        kept = {
            name: getattr(self, name)[own] for name in ("errors", "lows", "highs", "variations")
        }
        return replace(self, pieces=self.pieces.divided(parts), **kept)

    def sample(self, which: slice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """e as (piece, point), its (piece, point, slope) slopes, and (piece, slope) errors."""
        pieces = self.pieces[which]
        places, of_u = pieces.places(points), self.u[pieces.rows]
        values, of_g = (stacked(found, places) for found in self.program(places))
        base = of_u[:, :1]  # the basis sums to 1 only up to round-off
        of_u = of_u - base
        nodes, corners = lagrange.nodes(pieces.simplices.dim, self.u_degree), pieces.explicit()
        part = (corners != np.eye(corners.shape[1])).any(axis=(1, 2))
        of_u[part] = simplex.basis(self.u_degree, nodes @ corners[part]) @ of_u[part]
        of_u = base + simplex.basis(self.u_degree, points) @ of_u
        lows, highs = self.lows[which, None], self.highs[which, None]
        # A formula may give 0 / 0 where its range is known, as that of a root of a ramp does.
        undefined = ~np.isfinite(of_g).all(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            of_g = np.where(
                undefined,
                np.nan_to_num((lows + highs) / 2, posinf=0, neginf=0),
                np.clip(of_g, lows, highs),
            )
        errors = np.fmax(np.where(undefined, highs - lows, 0)[:, 0] / 2, self.errors[which])
        errors = np.where(errors <= _HUGE, errors, 0)
        return values[:, :, 0] - of_u[:, :, 0], of_g - of_u[:, :, 1:], errors


def enclose_slopes(simplices: Simplices, g: Expr, u: Expr) -> Slopes:
    """Divide simplices whose vertices are in the order of their cell's. This is collective."""
    program, of_u = _program(simplices, g), (_with_slopes(simplices, u), degree_of(u))
    count, own = len(simplices), max(program.degrees[0], degree_of(u))
    if own <= _EXACT_DEGREE:
        errors, none = np.zeros((count, simplices.dim)), np.zeros(count, bool)
        ranges = errors - np.inf, errors + np.inf, np.full(count, np.inf)
        return Slopes(program, *of_u, max(int(own), 2), simplices.whole(), errors, *ranges, none)
    degree = max(2, degree_of(u), program.leaf_degree) + _EXTRA_DEGREE
    results, program.results = program.results, program.results[1:2]
    tape = Tape(program, (degree,))
    program.results = results
    start, thin, widths = _start(tape, simplices)
    for rtol in _RTOLS:
        found = Enclosure.joined([*partition(tape, simplices, rtol, start=start), thin])
        errors, singular = found.errors[:, :, 0].copy(), _is_singular(found)
        lows, highs, unbounded = found.lows.copy(), found.highs.copy(), np.zeros(count, bool)
        variations = np.full(len(found), np.inf)
        if global_any(simplices.grid.comm, singular):
            extents = np.ptp(found.pieces.explicit(), axis=1).max(axis=1)
            extents[len(found) - len(thin) :] = widths
            variations, chords = _chords(g, found.pieces, extents)
            chords = chords[singular]
            unbounded[found.pieces.rows[singular][np.isinf(chords)]] = True
            errors[singular] = np.where(np.isinf(chords), 0, chords)[:, None]
            lows[singular] = highs[singular] = 0
        if not global_any(simplices.grid.comm, unbounded):
            break
    return Slopes(program, *of_u, degree, found.pieces, errors, lows, highs, variations, unbounded)


def _is_singular(found: Enclosure) -> np.ndarray:
    return (found.errors > _HUGE).any(axis=(1, 2))


def _is_thin(pieces: Pieces, widths: np.ndarray) -> np.ndarray:
    return widths <= _POINT + _POINT_ROUND_OFF * pieces.simplices.precision[pieces.rows]


def _start(tape: Tape, simplices: Simplices) -> tuple[Enclosure, Enclosure, np.ndarray]:
    """The pieces to divide further; the thin, singular ones that are not; and their widths."""
    whole = tape(simplices.whole())
    singular = _is_singular(whole)
    if not singular.any():
        return whole, whole[singular], np.zeros(0)
    pieces = whole.pieces[singular]
    parts, widths = graded(pieces, lambda probes: _is_singular(tape(probes)))
    strips = tape(pieces.divided(parts))
    thin = _is_singular(strips) & _is_thin(strips.pieces, widths)
    return Enclosure.joined([whole[~singular], strips[~thin]]), strips[thin], widths[thin]


def _with_slopes(simplices: Simplices, u: Expr) -> np.ndarray:
    assert simplices.frames is not None
    dim, degree, element = simplices.dim, degree_of(u), u.ufl_element()
    own = u.x.array[u.function_space.dofmap.list[simplices.cells]]
    nodes = lagrange.nodes(dim, degree)
    values = np.empty((len(own), len(nodes)))
    kinds = simplices.frames.argmax(axis=2) @ (simplices.grid.dim + 1) ** np.arange(dim + 1)
    for kind, first in zip(*np.unique(kinds, return_index=True)):
        table = element.tabulate(0, np.ascontiguousarray((nodes @ simplices.frames[first])[:, 1:]))
        values[kinds == kind] = own[kinds == kind] @ table[0].T
    slopes = simplex.lagrange(dim, degree).tabulate(1, np.ascontiguousarray(nodes[:, 1:]))[1:]
    return np.dstack([values, np.einsum("sij,kj->kis", slopes[..., 0], values - values[:, :1])])


def _program(simplices: Simplices, g: Expr) -> Program:
    assert simplices.frames is not None
    grid = simplices.grid
    zero = ufl.zero(grid.dim)
    gradient = ufl.grad(g) if ufl.domain.extract_domains(g) else zero
    program = Program(grid, [ufl.as_ufl(g), gradient])
    graph, corners = program.graph, simplices.frames @ grid.x[grid.cells[simplices.cells]]

    def term(derivative: int, vertex: int, axis: int) -> int:
        arms = corners[:, vertex, axis] - corners[:, 0, axis]
        arm = graph.leaf(("arm", vertex, axis), lambda at: arms[at.rows, None], 0)
        # A derivative across the simplex may be infinite, as that of sqrt(x) is on x = 0.
        across = graph.test(arm, graph.number(0), ZERO)
        return graph.make(Op.SELECT, across, graph.number(0), graph.product([derivative, arm]))

    program.results[1:] = [
        [
            graph.sum([term(nodes[axis], vertex, axis) for axis in grid.axes])
            for vertex in range(1, simplices.dim + 1)
        ]
        for nodes in program.results[1:]
    ]
    return program


def _chords(g: Expr, pieces: Pieces, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of g on each piece, and its slope if taken as linear; infinite if it may not be."""
    grid = pieces.simplices.grid
    found = Tape(Program(grid, [g]), (0,))(pieces)
    values = found.values[np.isfinite(found.values)]
    least, most = global_range(grid.comm, values)
    spread = most - least
    variations = np.nan_to_num((found.highs - found.lows)[:, 0], nan=np.inf, posinf=np.inf)
    allowed = np.where(_is_thin(pieces, widths), _FLAT, ROUND_OFF) * spread
    with np.errstate(all="ignore"):
        return variations, np.where(variations <= allowed, variations / widths, np.inf)


def heights(
    values: np.ndarray, errors: np.ndarray, dim: int, degree: int, exact: int
) -> np.ndarray:
    """For each piece, a bound on a function that is within `errors` of a polynomial of a degree.

    Args:
        values: (piece, point) At the points of `simplex.rule(dim, exact)`.
    """
    matrix = _to_chebyshev(dim, degree, exact)
    factor = math.cos(math.pi / (2 * _CHEBYSHEV)) ** -dim  # Ehlich and Zeller (1964)
    magnified = np.abs(matrix).sum(axis=1).max() * errors
    return factor * (np.abs(values @ matrix.T).max(axis=1) + magnified) + errors


@functools.cache
def _to_chebyshev(dim: int, degree: int, exact: int) -> np.ndarray:
    """From a polynomial's values at a rule's points to those on a collapsed Chebyshev grid."""
    count, rule = _CHEBYSHEV * degree, simplex.rule(dim, exact)
    s = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    grid = np.column_stack([s] if dim == 1 else [np.repeat(s, count), np.outer(1 - s, s).ravel()])
    roots = np.sqrt(rule.weights)
    fit = np.linalg.pinv(roots[:, None] * simplex.basis(degree, rule.points)) * roots
    return simplex.basis(degree, simplex.barycentric(grid)) @ fit
