"""Values of UFL expressions at reference points of cells or boundary facets."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants

from fvfenicsx._compat import rebuilt
from fvfenicsx._jit import compile_expression
from fvfenicsx.expressions.places import Places
from fvfenicsx.expressions.program import Program
from fvfenicsx.expressions.structure import Expr, is_cellwise, may_jump
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid

# Values in one block: more would leave the processor's cache, and fewer cost more Python calls.
BLOCK = 40_000


class Sampler:
    """Evaluates named expressions at barycentric `points` of cells, or of facets.

    On a facet the points refer to its vertices in the order of their global numbers, so that both
    of its cells see the same ones. Making a sampler is collective; calling it is not.

    Attributes:
        varying: The names of the fields that are not constant on each cell.
    """

    def __init__(self, grid: Grid, fields: Mapping[str, Expr], points: np.ndarray) -> None:
        self._grid, self._fields = grid, dict(fields)
        self.varying = [name for name, field in fields.items() if not is_cellwise(field)]
        self._points = points[None]
        if (
            points.shape[1] == grid.dim
        ):  # one set of points for each facet and order of its vertices
            self._points = points @ np.eye(grid.dim + 1)[simplex.orders(grid.dim)[:, :-1]]
        self._evaluate: Callable[[Places], list[list[Any]]]
        try:
            self._evaluate = Program(grid, list(fields.values()))
        except NotImplementedError:
            self._evaluate = self._compiled(on_facets=points.shape[1] == grid.dim)

    def _compiled(self, *, on_facets: bool) -> Callable[[Places], list[list[Any]]]:
        """The same by DOLFINx, which evaluates at every set of points in each cell."""
        grid, count = self._grid, self._points.shape[1]
        normal, fields = ufl.FacetNormal(grid.mesh), list(self._fields.values())
        inverse = ufl.JacobianInverse(grid.mesh)
        compiled = []
        for side, slope in enumerate(simplex.gradients(grid.dim) if on_facets else [None]):
            if slope is not None:
                inward = inverse.T * ufl.as_vector(slope.tolist())
                outward = -inward / ufl.sqrt(ufl.dot(inward, inward))
                fields = [ufl.replace(f, {normal: outward}) for f in self._fields.values()]
            entries = [f[i] if i else f for f in fields for i in np.ndindex(f.ufl_shape)]
            chosen = (
                np.flatnonzero(simplex.orders(grid.dim)[:, -1] == side)
                if on_facets
                else np.zeros(1, int)
            )
            reference = self._points[chosen, :, 1:].reshape(-1, grid.dim)
            vector = ufl.as_vector([*entries, ufl.SpatialCoordinate(grid.mesh)[0]])
            compiled.append((chosen, compile_expression(vector, reference, grid.comm)))

        def evaluate(places: Places) -> list[list[Any]]:
            cells = np.arange(grid.count, dtype=np.int32)[places.cells]
            which = np.zeros(len(cells), int) if places.sets is None else places.sets
            table = np.empty((len(cells), count, len(entries) + 1))
            for chosen, expression in compiled:
                rows = np.flatnonzero(np.isin(which, chosen))
                found = expression.eval(grid.mesh, cells[rows]).reshape(
                    len(rows), len(chosen), *table.shape[1:]
                )
                table[rows] = found[np.arange(len(rows)), np.searchsorted(chosen, which[rows])]
            columns = iter(np.moveaxis(table, 2, 0))
            return [[next(columns) for _ in np.ndindex(f.ufl_shape)] for f in fields]

        return evaluate

    def __call__(
        self,
        cells: np.ndarray | slice,
        sides: np.ndarray | None = None,
        *,
        in_cell_order: bool = False,
    ) -> dict[str, np.ndarray]:
        """Arrays (cell, point, *shape), with a single point where a field does not vary.

        With `in_cell_order`, a facet's vertices keep the cell's order, as they do in a form.
        """
        grid, sets = self._grid, None
        if sides is not None:
            own = simplex.facets(grid.dim)[sides]
            corners = own if in_cell_order else grid.facet_corners(cells, sides)
            codes = (grid.dim + 1) ** np.arange(grid.dim)[::-1]
            sets = np.searchsorted(simplex.orders(grid.dim)[:, :-1] @ codes, corners @ codes)
        places, values = Places(grid, cells, self._points, sets, sides), {}
        for (name, field), components in zip(self._fields.items(), self._evaluate(places)):
            count = self._points.shape[1] if name in self.varying else 1
            table = np.empty((len(places.nodes), count, len(components)))
            for k, component in enumerate(components):
                table[:, :, k] = component[:, :count] if np.ndim(component) else component
            values[name] = table.reshape(len(table), count, *field.ufl_shape)
        return values

    def chunks(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """The values on all owned cells, in blocks that fit the processor's cache."""
        step = max(1, BLOCK // (self._points.shape[1] if self.varying else 2))
        for start in range(0, self._grid.count, step):
            cells = slice(start, min(start + step, self._grid.count))
            yield cells, self(cells)


class Resampler:
    """One expression, evaluated again and again while its Lagrange functions change.

    A `Sampler` reads their present values, but holds those that its `Constant`s had. So it is made
    anew when one of those has changed.
    """

    def __init__(self, grid: Grid, field: Expr, points: np.ndarray) -> None:
        self._grid, self._field, self._points = grid, field, points
        self._constants = extract_constants(field)
        self._made: tuple[list[bytes], Sampler] | None = None

    def __call__(self, rows: np.ndarray | None = None) -> np.ndarray:
        """(cell or facet, point, *shape) On all owned cells, or on rows of `grid.boundary`."""
        grid, key = self._grid, [np.asarray(c.value).tobytes() for c in self._constants]
        if self._made is None or self._made[0] != key:
            self._made = key, Sampler(grid, {"": self._field}, self._points)
        where = (slice(grid.count),) if rows is None else grid.boundary.facets(rows)
        values = self._made[1](*where)[""]
        return np.broadcast_to(values, (len(values), len(self._points), *self._field.ufl_shape))


def on_cells(grid: Grid, field: Expr, points: np.ndarray) -> np.ndarray:
    """(cell, point, *shape) One expression on all owned cells."""
    values = Sampler(grid, {"": field}, points)(slice(grid.count))[""]
    return np.broadcast_to(values, (grid.count, len(points), *field.ufl_shape))


def at_own_points(grid: Grid, field: Expr, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(cell, *shape) At one barycentric point in each cell; its mean if it must be compiled."""
    try:
        program = Program(grid, [field])
    except NotImplementedError:
        return cell_means(grid, field)[cells]
    values = np.empty((len(cells), int(np.prod(field.ufl_shape))))
    if len(cells):
        places = Places(grid, cells, points[:, None], np.arange(len(cells)), None)
        for column, component in zip(values.T, program(places)[0]):
            column[:] = component[:, 0] if np.ndim(component) else component
    return values.reshape(len(cells), *field.ufl_shape)


def on_boundary(grid: Grid, field: Expr, points: np.ndarray, which: np.ndarray) -> np.ndarray:
    """(facet, point, *shape) One expression on some rows of `grid.boundary`."""
    values = Sampler(grid, {"": field}, points)(*grid.boundary.facets(which))[""]
    return np.broadcast_to(values, (len(values), len(points), *field.ufl_shape))


def on_facets(grid: Grid, field: Expr, points: np.ndarray) -> np.ndarray:
    """(cell * side, point or 1) A scalar on every facet of every cell, as seen from that cell.

    Both cells of a facet get its points in the same order.
    """
    if may_jump(field):  # a condition on x must not be decided on the facet itself
        x, corners = ufl.SpatialCoordinate(grid.mesh), ufl.geometry.CellVertices(grid.mesh)
        centre = ufl.as_vector([sum(corners[a, c] for a in range(grid.dim + 1)) for c in grid.axes])
        field = _inside_conditions(
            expand_derivatives(field), {x: x + 1e-6 * (centre / (grid.dim + 1) - x)}
        )
    return Sampler(grid, {"": field}, points)(*np.nonzero(np.ones(grid.cells.shape)))[""]


def _inside_conditions(node: Expr, changes: dict[Expr, Expr]) -> Expr:
    """`ufl.replace`, in the conditions of an expression alone."""
    if isinstance(node, ufl.classes.Condition):
        return ufl.replace(node, changes)
    operands = [_inside_conditions(operand, changes) for operand in node.ufl_operands]
    return rebuilt(node, operands) if operands else node


def cell_means(grid: Grid, field: Expr, degree: int = 2) -> np.ndarray:
    """(cell, *shape) The mean of an expression on each owned cell."""
    rule = simplex.rule(grid.dim, degree)
    means = np.empty((grid.count, *field.ufl_shape))
    for cells, values in Sampler(grid, {"": field}, rule.points).chunks():
        means[cells] = average(values[""], rule.weights)
    return means


def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of sampled values over their second axis."""
    return values[:, 0] if values.shape[1] == 1 else np.moveaxis(values, 1, -1) @ weights
