"""Weighted means of data, on the cells or facets where no plain rule can find them.

The weights of degree p are the products of p barycentric coordinates. They are not negative, so
each mean lies in the data's range, and together they give its moments up to that degree.
"""

import functools
import hashlib
import itertools
import math
import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals

from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.sampling import BLOCK, Sampler, cell_means
from fvfenicsx.expressions.structure import Expr, is_cellwise
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import global_any
from fvfenicsx.ranges.enclosure import Tape
from fvfenicsx.ranges.partition import partition
from fvfenicsx.ranges.pieces import Pieces, Simplices, cells_of
from fvfenicsx.ranges.pixels import crossed_by
from fvfenicsx.ranges.tiles import nodes, tiles_of

# Data is resolved where it is close to a polynomial of this degree. A lower one would take smooth
# data on coarse meshes away from the schemes' own rules.
_DEGREE = 6
# How close, over its variation there: by range arithmetic, which is cheap and pessimistic; and
# failing that, by the true error of a plain rule. Less is more accurate, and cuts up more cells.
_PROVEN, _MEASURED = 1e-3, 1e-5
# So many consecutive cells are first tried at once. Longer runs would save more time where they
# pass, and pass less often.
_RUN = 32
_NEGLIGIBLE = 1e-9  # of the data's mean size; less would follow a peak's tails further
_ROUND_OFF = 1e-13  # of the data's size in one simplex
_RTOL = 1e-6  # what the pieces aim at; less costs time at peaks and singularities
_KEPT = 16  # results for each mesh: enough for all data of a problem, which bounds the memory

_CACHE: weakref.WeakKeyDictionary[Grid, dict[Any, Any]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Unresolved:
    """The `rows` of some simplices in which data has a step, a kink or a narrow peak.

    Attributes:
        means: For each field, (row, weight, *shape). All are taken at the same points, so a
            linear relation between fields holds between their means.
        deviations: For each field, (row, *shape) the mean distance from its plain mean.
        anywhere: Whether any rank has such a row.
    """

    rows: np.ndarray
    means: list[np.ndarray]
    deviations: list[np.ndarray]
    anywhere: bool


def factors(dim: int, degree: int) -> np.ndarray:
    """(weight, degree) The barycentric coordinates that each weight is the product of."""
    return np.array(list(itertools.combinations_with_replacement(range(dim + 1), degree)), int)


def _weights(points: np.ndarray, degree: int) -> np.ndarray:
    """(..., weight) At (..., vertex) points, scaled to a mean of 1."""
    dim = points.shape[-1] - 1
    return points[..., factors(dim, degree)].prod(axis=-1) / weight_means(dim, degree)


@functools.cache
def weight_means(dim: int, degree: int) -> np.ndarray:
    """(weight,) The mean of each product over a simplex."""
    rule = simplex.rule(dim, max(degree, 1))
    return rule.weights @ rule.points[:, factors(dim, degree)].prod(axis=-1)


def unresolved(simplices: Simplices, fields: list[Expr], degree: int = 1) -> Unresolved:
    """Find where any of the fields is unresolved, and integrate all there. This is collective."""
    rows = np.zeros(0, int)
    width, count = sum(math.prod(f.ufl_shape) for f in fields), len(factors(simplices.dim, degree))
    means, deviations = np.zeros((0, count, width)), np.zeros((0, width))
    program = _program(simplices.grid, fields)
    if program and (exact := _on_pixels(program, simplices, fields, degree)):
        rows, means, deviations = exact
    elif program:
        tape, comm = Tape(program, (_DEGREE,)), simplices.grid.comm
        rows = _suspects(tape, simplices, _outside_smooth_runs(tape, simplices, fields))
        # A compiled form would not even find a raster's one value on a facet of such a cell.
        pixelled = crossed_by(list(program.overlays.values()), simplices)
        rows = np.union1d(rows, np.flatnonzero(pixelled))
        if global_any(comm, len(rows) > 0):
            chosen = _subset(simplices, rows)
            with np.errstate(all="ignore"):  # the caller names data that is not finite
                groups = [found.pieces for found in partition(tape, chosen, _RTOL)]
                means, deviations = _integrate(program, groups, degree)
                errors = np.abs(means - _integrate(program, [chosen.whole()], degree)[0]).max(1)
                largest = np.abs(means).max(axis=1)
                allowed = _MEASURED * deviations + _ROUND_OFF * largest
                allowed += _NEGLIGIBLE * _mean_size(simplices, deviations, rows)
            rough = ~(errors <= allowed).all(axis=1) | pixelled[rows]
            rows, means, deviations = rows[rough], means[rough], deviations[rough]
    anywhere = global_any(simplices.grid.comm, len(rows) > 0)
    return Unresolved(rows, _by_field(means, fields), _by_field(deviations, fields), anywhere)


def remembered(simplices: Simplices, fields: list[Expr]) -> Unresolved:
    """`unresolved` at degree 1, found again only if a value in the fields has changed."""
    grid, digest = simplices.grid, hashlib.blake2b()
    if all(map(is_cellwise, fields)):
        return unresolved(simplices, fields)
    arrays = [simplices.cells, *([] if simplices.sides is None else [simplices.sides])]
    for field in fields:
        arrays += [constant.value for constant in extract_constants(field)]
        arrays += [function.x.array for function in extract_coefficients(field)]
    for array in arrays:
        digest.update(np.ascontiguousarray(array))
    kept, key = _CACHE.setdefault(grid, {}), (simplices.dim, *fields, digest.digest())
    found = kept.pop(key, None)
    if global_any(grid.comm, found is None):
        found = unresolved(simplices, fields)
    kept[key] = found
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return found


def true_means(grid: Grid, field: Expr, exactness: int) -> np.ndarray:
    """(cell, *shape) The mean on each cell, by a rule of that exactness where it is resolved."""
    means, found = cell_means(grid, field, exactness), remembered(cells_of(grid), [field])
    means[found.rows] = found.means[0].mean(axis=1)
    return means


def weighted_means(simplices: Simplices, field: Expr, found: Unresolved, degree: int) -> np.ndarray:
    """(row, weight, *shape) On all whole cells or facets, given where the field is unresolved."""
    rule = simplex.rule(simplices.dim, _DEGREE + degree)
    sampler = Sampler(simplices.grid, {"": field}, rule.points)
    table = rule.weights[:, None] * _weights(rule.points, degree)
    means = np.empty((len(simplices), table.shape[1], *field.ufl_shape))
    step = BLOCK // len(table)
    for rows in (slice(start, start + step) for start in range(0, len(simplices), step)):
        sides = None if simplices.sides is None else simplices.sides[rows]
        values = sampler(simplices.cells[rows], sides)[""]
        if values.shape[1] > 1:
            values = np.moveaxis(np.tensordot(values, table, (1, 0)), -1, 1)
        means[rows] = values
    means[found.rows] = found.means[0]
    return means


def _program(grid: Grid, fields: list[Expr]) -> Program | None:
    """`None` if the fields are resolved by their form, or cannot be examined."""
    if all(map(is_cellwise, fields)):
        return None
    try:
        program = Program(grid, fields)
    except NotImplementedError:
        return None
    return program if max(program.degrees) > _DEGREE else None


def _on_pixels(
    program: Program, simplices: Simplices, fields: list[Expr], degree: int
) -> tuple[np.ndarray, ...] | None:
    """For polynomials on each pixel: the crossed rows, and their exact means and deviations."""
    if not (overlays := list(program.overlays.values())):
        return None
    program = Program(simplices.grid, fields, pixelwise=True)
    if (own := max(program.degrees)) > _DEGREE:
        return None
    exactness = int(own + max(own, degree))
    if (tiles := tiles_of(program, simplices, exactness)) is None:
        return None
    tests, width = _weights(nodes(simplices.dim, exactness), degree), sum(map(len, program.results))
    means = np.zeros((len(simplices), width, tests.shape[1]))
    plain, deviations = np.zeros((2, len(simplices), width))
    with np.errstate(all="ignore"):
        for rows, weights, values in tiles.samples(program, exactness):
            np.add.at(means, rows, np.tensordot(values * weights, tests, 1))
            np.add.at(plain, rows, (values * weights).sum(axis=2))
        # On each tile, the root mean square stands for the mean distance, and is no less.
        for rows, weights, values in tiles.samples(program, exactness):
            squares = ((values - plain[rows, :, None]) ** 2 * weights).sum(axis=2)
            np.add.at(deviations, rows, np.sqrt(np.abs(squares * weights.sum(axis=2))))
    rows = np.flatnonzero(crossed_by(overlays, simplices))
    return rows, means[rows].mT, deviations[rows]


def _suspects(tape: Tape, simplices: Simplices, rows: np.ndarray) -> np.ndarray:
    """Those of some rows in which range arithmetic cannot show the data to be resolved."""
    found = tape(_subset(simplices, rows).whole())
    errors, sizes = found.errors[:, :, 0], _mean_size(simplices, found.values, rows)
    with np.errstate(all="ignore"):
        allowed = _PROVEN * (found.highs - found.lows) + _NEGLIGIBLE * sizes
        resolved = np.isfinite(errors) & (errors <= allowed)
    return rows[(found.switches >= 0) | ~resolved.all(axis=1)]


def _outside_smooth_runs(tape: Tape, simplices: Simplices, fields: list[Expr]) -> np.ndarray:
    """The rows that need a look of their own.

    Data that depends on x alone is first enclosed on one large simplex around each run of cells.
    """
    grid, dim, rows = simplices.grid, simplices.dim, np.arange(len(simplices))
    allowed = (fem.Constant, classes.SpatialCoordinate, classes.ConstantValue, classes.MultiIndex)
    terminals = (node for field in fields for node in traverse_unique_terminals(field))
    if simplices.frames is not None or len(rows) < _RUN**2:
        return rows
    if not all(isinstance(node, allowed) for node in terminals):
        return rows
    x, starts = grid.x[grid.cells[simplices.cells].ravel()], (dim + 1) * rows[::_RUN]
    low, high, cells = (
        np.minimum.reduceat(x, starts),
        np.maximum.reduceat(x, starts),
        simplices.cells[::_RUN],
    )
    corners = [low + dim * (high - low) * unit for unit in np.eye(dim + 1)[:, 1:]]
    frames = np.stack([grid.barycentric(cells, corner) for corner in corners], axis=1)
    found = tape(Simplices(grid, cells, np.ones(len(cells)), frames).whole())
    with np.errstate(all="ignore"):
        errors = found.errors[:, :, 0]
        smooth = np.isfinite(errors) & (errors <= _PROVEN / _RUN * (found.highs - found.lows))
    return rows[((found.switches >= 0) | ~smooth.all(axis=1))[rows // _RUN]]


def _mean_size(simplices: Simplices, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(component,) Over all simplices, of a function with (row, component) values in some."""
    comm, measures = simplices.grid.comm, simplices.measures
    sums = comm.allreduce(measures[rows] @ np.where(np.isfinite(values), np.abs(values), 0))
    return sums / (comm.allreduce(measures.sum()) or 1)


def _subset(simplices: Simplices, rows: np.ndarray) -> Simplices:
    arrays = {name: getattr(simplices, name) for name in ("cells", "measures", "frames", "sides")}
    return replace(simplices, **{name: a[rows] for name, a in arrays.items() if a is not None})


def _integrate(
    program: Program, groups: list[Pieces], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """(row, weight, component) means and (row, component) deviations, summed over pieces."""
    whole, width = groups[0].simplices, sum(map(len, program.results))
    rule = simplex.rule(whole.dim, _DEGREE + degree)
    means = np.zeros((len(whole), len(factors(whole.dim, degree)), width))
    plain, deviations = np.zeros((2, len(whole), width))
    samples = []
    for _, pieces in itertools.chain(*(group.blocks(len(rule.weights)) for group in groups)):
        values = np.empty((len(pieces), len(rule.weights), width))
        for k, component in enumerate(itertools.chain(*program(pieces.places(rule.points)))):
            values[:, :, k] = component
        shares = (pieces.measures / whole.measures[pieces.rows])[:, None, None] * rule.weights
        tests = _weights(pieces.local(rule.points), degree).transpose(0, 2, 1)
        np.add.at(means, pieces.rows, shares * tests @ values)
        np.add.at(plain, pieces.rows, (shares @ values)[:, 0])
        samples.append((pieces.rows, shares, values))
    for rows, shares, values in samples:
        np.add.at(deviations, rows, (shares @ np.abs(values - plain[rows, None]))[:, 0])
    return means, deviations


def _by_field(table: np.ndarray, fields: list[Expr]) -> list[np.ndarray]:
    """From (..., component) to (..., *shape) for each field."""
    parts = np.split(table, np.cumsum([math.prod(f.ufl_shape) for f in fields], dtype=int), axis=-1)
    return [part.reshape(*table.shape[:-1], *f.ufl_shape) for part, f in zip(parts, fields)]
