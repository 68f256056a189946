"""Values of UFL expressions at reference points of cells or boundary facets."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx._compat import rebuilt
from fvfenicsx._jit import compile_expression, compile_form
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.parallel import global_sum

type Expr = Any  # a UFL expression


def degree_of(function: Expr) -> int:
    """The polynomial degree of a function's element."""
    return function.ufl_element().embedded_superdegree


def contains(expression: Expr, kinds: type | tuple[type, ...]) -> bool:
    """Whether any node of the expression is one of these UFL classes."""
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))


def may_jump(expression: Expr) -> bool:
    """Whether the expression has a branch that depends on the position within a cell."""
    branches = [n for n in unique_pre_traversal(expression) if isinstance(n, ufl.classes.Condition)]
    return not all(
        is_cellwise(side)
        for branch in branches
        for side in branch.ufl_operands
        if not isinstance(side, ufl.classes.Condition)
    )


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)


def is_cellwise(expression: Expr) -> bool:
    """Whether the expression is constant on each cell, by its form.

    UFL's estimate of the degree would not do: it ignores the condition of a conditional.
    """
    pending, seen = [expand_derivatives(expression)], set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        operand = node.ufl_operands[0] if isinstance(node, ufl.classes.Grad) else None
        if isinstance(operand, ufl.Coefficient) and degree_of(operand) == 1:
            continue
        if isinstance(node, ufl.SpatialCoordinate):
            return False
        if isinstance(node, ufl.Coefficient) and degree_of(node) > 0:
            return False
        pending.extend(node.ufl_operands)
    return True


class Sampler:
    """Evaluates named expressions at barycentric `points` of cells, or of facets.

    Making one is collective; calling it is not.
    """

    def __init__(self, grid: Grid, fields: Mapping[str, Expr], points: np.ndarray) -> None:
        self._grid = grid
        self._fields = dict(fields)
        self._width = 1
        plain = (ufl.classes.Zero, ufl.classes.ScalarValue, fem.Constant)
        self._plain = [name for name, field in fields.items() if isinstance(field, plain)]
        rest = [name for name in fields if name not in self._plain]
        self.varying = [name for name in rest if not is_cellwise(fields[name])]
        self._bundles = [
            self._bundle([name], simplex.centre(points.shape[1] - 1))
            for name in rest
            if name not in self.varying
        ]
        if self.varying:
            self._bundles.append(self._bundle(self.varying, points))

    def _bundle(self, names: list[str], points: np.ndarray) -> tuple[list[str], fem.Expression]:
        fields = [self._fields[name] for name in names]
        entries = [f[i] if i else f for f in fields for i in np.ndindex(f.ufl_shape)]
        if not extract_coefficients(expand_derivatives(ufl.as_vector(entries))):
            # What simplifies to plain numbers must still name its mesh.
            entries.append(ufl.SpatialCoordinate(self._grid.mesh)[0])
        self._width += len(entries) * len(points)
        reference = np.ascontiguousarray(points[:, 1:])
        return names, compile_expression(ufl.as_vector(entries), reference, self._grid.comm)

    def __call__(self, entities: np.ndarray) -> dict[str, np.ndarray]:
        """Arrays (entity, point, *shape), with a single point where a field does not vary.

        `entities` are cells, or (cell, side) pairs.
        """
        values, count = {}, len(entities)
        for name in self._plain:
            field = self._fields[name]
            value = field.value if isinstance(field, fem.Constant) else 0.0
            value = float(field) if isinstance(field, ufl.classes.ScalarValue) else value
            values[name] = np.broadcast_to(value, (count, 1, *field.ufl_shape))
        for names, expression in self._bundles:
            table, start = expression.eval(self._grid.mesh, entities), 0
            for name in names:
                shape = self._fields[name].ufl_shape
                block = table[:, :, start : start + math.prod(shape)]
                values[name] = block.reshape(*block.shape[:2], *shape)
                start += math.prod(shape)
        return values

    def chunks(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """The values on all owned cells, in blocks that fit the processor's cache."""
        step = max(1, min(400_000 // self._width, 20_000))
        for start in range(0, self._grid.count, step):
            stop = min(start + step, self._grid.count)
            yield slice(start, stop), self(np.arange(start, stop, dtype=np.int32))


def on_cells(grid: Grid, field: Expr, points: np.ndarray) -> np.ndarray:
    """(cell, point, *shape) One expression on all owned cells."""
    values = Sampler(grid, {"": field}, points)(np.arange(grid.count, dtype=np.int32))[""]
    return np.broadcast_to(values, (grid.count, len(points), *field.ufl_shape))


def on_boundary(grid: Grid, field: Expr, points: np.ndarray, which: np.ndarray) -> np.ndarray:
    """(facet, point, *shape) One expression on some rows of `grid.boundary`."""
    entities = grid.boundary.entities(which)
    values = Sampler(grid, {"": field}, points)(entities)[""]
    return np.broadcast_to(values, (len(entities), len(points), *field.ufl_shape))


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
    entities = np.argwhere(np.ones(grid.cells.shape, bool)).astype(np.int32)
    return Sampler(grid, {"": field}, points)(entities)[""]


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


def integrate(grid: Grid, form: ufl.Form) -> float:
    """A UFL functional, summed over the ranks."""
    return 0.0 if form.empty() else global_sum(grid.comm, fem.assemble_scalar(compile_form(form)))


class CellIntegrals:
    """Several integrals over each owned cell, assembled as one form."""

    def __init__(self, grid: Grid, integrals: list[tuple[Expr, ufl.Measure]]) -> None:
        space = fem.functionspace(grid.mesh, ("DG", 0, (len(integrals),)))
        test = ufl.TestFunction(space)
        self._form = compile_form(sum(f * test[k] * dx for k, (f, dx) in enumerate(integrals)))
        rows = space.dofmap.list[: grid.count, 0]
        self._rows = slice(grid.count) if (rows == np.arange(grid.count)).all() else rows

    def __call__(self) -> np.ndarray:
        """(cell, integral) For the current values of the functions in them."""
        vector = fem.assemble_vector(self._form)
        return vector.array.reshape(-1, vector.block_size)[self._rows]
