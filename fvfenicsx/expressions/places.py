"""Points in cells, and the values of coordinates, geometry and functions there."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from ufl import classes

from fvfenicsx._jit import compile_expression
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid

type Leaf = Callable[["Places"], np.ndarray]


class Places:
    """Where to evaluate: in each of the `cells`, at one of the (set, point, vertex) `points`.

    Attributes:
        sets: Which set each cell has; `None` if there is only one, or one for each cell.
        sides: On facets, each cell's side.
        rows: On pieces, the simplex that each is part of.
        amid: (cell, 1, vertex) Where to read the rasters, if not amid the points.
    """

    amid: np.ndarray | None = None

    def __init__(
        self,
        grid: Grid,
        cells: np.ndarray | slice,
        points: np.ndarray,
        sets: np.ndarray | None = None,
        sides: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        self.rows = rows
        self.grid, self.cells, self.points, self.sets, self.sides = grid, cells, points, sets, sides
        self._tables: dict[Any, np.ndarray] = {}

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.grid.cells[self.cells]

    def combine(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """(cell, point) From (cell, dof) values and a (set, point, dof) table."""
        if table.shape[0] == 1:
            return values @ table[0].T
        return np.einsum("kn,kqn->kq", values, table if self.sets is None else table[self.sets])

    def coordinate(self, axis: int) -> np.ndarray:
        """(cell, point) On a facet where it is constant, exactly: a condition may test it."""
        corners = self.grid.x[self.nodes, axis]
        values = self.combine(corners, self.points)
        if self.sides is None:
            return values
        own = np.take_along_axis(corners, simplex.facets(self.grid.dim)[self.sides], axis=1)
        return np.where((own == own[:, :1]).all(axis=1, keepdims=True), own[:, :1], values)

    def table(self, element: Any, directions: tuple[int, ...]) -> np.ndarray:
        """(set, point, dof) A reference derivative of a Lagrange element's basis."""
        dim, order = self.grid.dim, len(directions)
        if element.degree <= 1:  # exactly, so that constants have no gradient
            if not element.degree:
                return np.ones((1, 1, 1))
            return simplex.gradients(dim).T[None, list(directions)] if order else self.points
        key = element.degree, element.lagrange_variant, order
        if key not in self._tables:
            points = self.points if element.degree > order else simplex.centre(dim)[None]
            flat = np.vstack([points[:, :, 1:].reshape(-1, dim), np.zeros(dim)])  # never empty
            values = element.tabulate(order, flat)[:, :-1]
            self._tables[key] = values.reshape(len(values), *points.shape[:2], element.dim)
        return self._tables[key][basix.index(*(directions.count(axis) for axis in range(dim)))]


def geometry(grid: Grid, quantity: Any, c: tuple[int, ...]) -> Leaf:
    """A component of a geometric quantity that is constant on each cell or facet."""

    def normal(at: Places) -> np.ndarray:
        inward = grid.gradients[at.cells, at.sides]
        return -inward[:, c[0], None] / np.linalg.norm(inward, axis=1, keepdims=True)

    known: dict[type, Leaf] = {
        classes.CellVertices: lambda at: grid.x[at.nodes[:, c[0], None], c[1]],
        classes.JacobianInverse: lambda at: grid.gradients[at.cells, c[0] + 1, c[1], None],
        classes.CellDiameter: lambda at: grid.diameters[at.cells, None],
        classes.CellVolume: lambda at: grid.volumes[at.cells, None],
        classes.FacetArea: lambda at: grid.areas[at.cells, at.sides, None],
        classes.FacetNormal: normal,
    }
    if type(quantity) in known:
        return known[type(quantity)]
    if not isinstance(quantity, classes.GeometricCellQuantity):
        raise NotImplementedError(quantity)
    values = _compiled(grid, quantity[c] if c else quantity, simplex.centre(grid.dim)[:, 1:])
    return lambda at: values[at.cells]


class Polynomials:
    """A `Function` of any element, as Lagrange polynomials on each cell."""

    def __init__(self, grid: Grid, function: fem.Function) -> None:
        self.degree: int = function.ufl_element().embedded_superdegree
        space, self._shape = function.function_space, function.ufl_shape
        if _is_lagrange(function):
            self._element, self._dofs = space.element.basix_element, space.dofmap.list
            self._values = function.x.array.reshape(-1, space.dofmap.bs)
            return
        element = function.ufl_element()
        if element.is_quadrature or self.degree is None or element.polyset_type.name != "standard":
            raise NotImplementedError(element)
        self._element = simplex.lagrange(grid.dim, self.degree)
        self._values = _compiled(grid, function, self._element.points)
        self._values = self._values.reshape(-1, int(np.prod(self._shape)))
        self._dofs = np.arange(len(self._values)).reshape(-1, self._element.dim)

    def derivative(self, entry: tuple[int, ...], directions: tuple[int, ...]) -> Leaf:
        """One component's derivative along some reference axes."""
        column = self._values[:, np.ravel_multi_index(entry, self._shape) if entry else 0]

        def leaf(at: Places) -> np.ndarray:
            values, table = column[self._dofs[at.cells]], at.table(self._element, directions)
            if not self.degree or not table.size:
                return at.combine(values, table)
            # From the nearest dof, so that a plateau is exact: a condition may test its level.
            nearest = table[:, 0].argmax(axis=1)
            nearest = nearest if at.sets is None or len(table) == 1 else nearest[at.sets]
            base = np.take_along_axis(values, nearest[:, None], axis=1)
            rises = at.combine(values - base, table)
            return rises if directions else base + rises

        return leaf


def _compiled(grid: Grid, expression: Any, points: np.ndarray) -> np.ndarray:
    """(cell, point, *shape) Values by DOLFINx, at reference points."""
    compiled = compile_expression(expression, np.ascontiguousarray(points), grid.comm)
    return compiled.eval(grid.mesh, np.arange(grid.count, dtype=np.int32))


def _is_lagrange(function: fem.Function) -> bool:
    element, dofmap = function.ufl_element(), function.function_space.dofmap
    if element.is_mixed or element.is_quadrature or dofmap.bs != np.prod(function.ufl_shape):
        return False
    scalar = element.sub_elements[0] if element.sub_elements else element
    return repr(scalar) in _usual_elements(element.cell_type, element.embedded_superdegree)


@cache
def _usual_elements(cell: basix.CellType, degree: int) -> list[str]:
    families = ("DG", "Lagrange")[: degree + 1]
    return [repr(basix.ufl.element(family, cell, degree)) for family in families]
