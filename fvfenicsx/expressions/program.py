"""UFL expressions as NumPy programs.

The bounds sample data at many sets of points. A `dolfinx.fem.Expression` is compiled for each
expression and each set, which took most of a first run's time. So common operators are interpreted
here, and `sampling.py` compiles an expression only if it holds another.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from fvfenicsx.mesh.grid import Grid

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}


class Places:
    """Where to evaluate: in each of the `cells`, at one of the (set, point, vertex) `points`.

    Attributes:
        sets: Which set each cell has; `None` if there is only one.
        sides: On facets, each cell's side.
    """

    def __init__(
        self,
        grid: Grid,
        cells: np.ndarray | slice,
        points: np.ndarray,
        sets: np.ndarray | None = None,
        sides: np.ndarray | None = None,
    ) -> None:
        self.grid, self.cells, self.points, self.sets, self.sides = grid, cells, points, sets, sides
        self.nodes = grid.cells[cells]

    def combine(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """(cell, point) From (cell, dof) values and a (set, point, dof) table."""
        if self.sets is None or table.shape[0] == 1:
            return values @ table[0].T
        return np.einsum("kn,kqn->kq", values, table[self.sets])


class Program:
    """The scalar components of some expressions, with common parts computed once.

    Raises:
        NotImplementedError: For an operator or an element that is not interpreted.
    """

    def __init__(self, expressions: list[Any], points: np.ndarray) -> None:
        self._points = points
        self._steps: list[tuple[Callable[..., Any], tuple[int, ...]]] = []
        self._known: dict[Any, int] = {}
        lowered = [expand_derivatives(expression) for expression in expressions]
        self._results = [[self._scalar(e, c, {}) for c in np.ndindex(e.ufl_shape)] for e in lowered]
        self._known.clear()
        self._last_use = {i: n for n, (_, inputs) in enumerate(self._steps) for i in inputs}
        self._last_use |= dict.fromkeys(itertools.chain(*self._results), -1)

    def __call__(self, places: Places) -> list[list[Any]]:
        """For each expression its components: numbers, or arrays (cell, point or 1)."""
        values: list[Any] = []
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for number, (function, inputs) in enumerate(self._steps):
                values.append(
                    function(*(values[i] for i in inputs)) if inputs else function(places)
                )
                for i in inputs:
                    if self._last_use[i] == number:
                        values[i] = None
        return [[values[i] for i in components] for components in self._results]

    def _step(self, function: Callable[..., Any], *inputs: int, key: Any = None) -> int:
        key = key or (function, inputs)
        if key not in self._known:
            self._known[key] = len(self._steps)
            self._steps.append((function, inputs))
        return self._known[key]

    def _number(self, value: float) -> int:
        return self._step(lambda _: np.float64(value), key=("number", value))

    def _sum(self, terms: list[int]) -> int:
        total = terms[0]
        for term in terms[1:]:
            total = self._step(operator.add, total, term)
        return total

    def _scalar(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        key = (
            id(node),
            component,
            tuple(indices[i] for i in getattr(node, "ufl_free_indices", ())),
        )
        if key not in self._known:
            self._known[key] = self._translate(node, component, indices)
        return self._known[key]

    def _translate(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        if type(node) in _OPERATORS:
            inputs = [self._scalar(o, component if o.ufl_shape else (), indices) for o in operands]
            return self._step(_OPERATORS[type(node)], *inputs)
        if isinstance(node, classes.Indexed):
            chosen = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self._scalar(operands[0], tuple(chosen), indices)
        if isinstance(node, classes.ComponentTensor):
            return self._scalar(
                operands[0], (), indices | {i.count(): c for i, c in zip(operands[1], component)}
            )
        if isinstance(node, classes.IndexSum):
            index = operands[1][0].count()
            return self._sum(
                [
                    self._scalar(operands[0], component, indices | {index: k})
                    for k in range(node.dimension())
                ]
            )
        if isinstance(node, classes.ListTensor):
            return self._scalar(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return self._scalar(operands[0], component, indices)
        if isinstance(node, classes.Grad | fem.Function):
            return self._function(node, component)
        return self._terminal(node, component)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> int:
        if isinstance(node, classes.Zero | classes.RealValue):
            return self._number(float(node) if isinstance(node, classes.RealValue) else 0.0)
        if isinstance(node, classes.Identity):
            return self._number(float(component[0] == component[1]))
        if isinstance(node, fem.Constant):
            return self._step(
                lambda _: np.float64(node.value[component]), key=(id(node), component, None)
            )
        return self._geometry(type(node), component)

    def _geometry(self, kind: type, c: tuple[int, ...]) -> int:
        def normal(at: Places) -> np.ndarray:
            inward = at.grid.gradients[at.cells, at.sides]
            return -inward[:, c[0], None] / np.linalg.norm(inward, axis=1, keepdims=True)

        quantities: dict[type, Callable[[Places], np.ndarray]] = {
            classes.SpatialCoordinate: lambda at: at.combine(at.grid.x[at.nodes, c[0]], at.points),
            classes.CellVertices: lambda at: at.grid.x[at.nodes[:, c[0], None], c[1]],
            classes.JacobianInverse: lambda at: at.grid.gradients[at.cells, c[0] + 1, c[1], None],
            classes.FacetNormal: normal,
        }
        if kind not in quantities:
            raise NotImplementedError(kind)
        return self._step(quantities[kind], key=(kind, c))

    def _function(self, node: Any, component: tuple[int, ...]) -> int:
        """A Lagrange function or a derivative of one, by the chain rule."""
        order = 0
        while isinstance(node, classes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if not isinstance(node, fem.Function) or not _is_lagrange(node):
            raise NotImplementedError(node)
        entry, axes = component[: len(component) - order], component[len(component) - order :]
        terms = []
        for directions in itertools.product(range(self._points.shape[2] - 1), repeat=order):
            term = self._reference_derivative(node, entry, tuple(sorted(directions)))
            for pair in zip(directions, axes):
                term = self._step(operator.mul, term, self._geometry(classes.JacobianInverse, pair))
            terms.append(term)
        return self._sum(terms)

    def _reference_derivative(
        self, function: fem.Function, entry: tuple[int, ...], directions: tuple[int, ...]
    ) -> int:
        dofmap, element = (
            function.function_space.dofmap,
            function.function_space.element.basix_element,
        )
        dim, order, array, dofs = (
            self._points.shape[2] - 1,
            len(directions),
            function.x.array,
            dofmap.list,
        )
        points = self._points if element.degree > order else self._points[:1, :1]
        row = basix.index(*np.bincount(directions, minlength=dim).tolist()) if order else 0
        table = element.tabulate(order, points[:, :, 1:].reshape(-1, dim))[row].reshape(
            *points.shape[:2], -1
        )
        if element.degree <= 1:  # exactly, so that constants have no gradient
            table = np.rint(table) if order or not element.degree else points
        column = array[
            int(np.ravel_multi_index(entry, function.ufl_shape)) if entry else 0 :: dofmap.bs
        ]
        values = self._step(lambda at: column[dofs[at.cells]], key=(id(function), entry, "dofs"))
        places = self._step(lambda at: at, key="places")
        key = (id(function), entry, directions, None)
        return self._step(lambda at, found: at.combine(found, table), places, values, key=key)


def _is_lagrange(function: fem.Function) -> bool:
    element, dofmap = function.ufl_element(), function.function_space.dofmap
    scalar = element.sub_elements[0] if element.sub_elements else element
    cell, degree = function.function_space.mesh.basix_cell(), element.embedded_superdegree
    usual = [
        repr(basix.ufl.element(family, cell, degree)) for family in ("DG", "Lagrange")[: degree + 1]
    ]
    return (
        not element.is_mixed and dofmap.bs == np.prod(function.ufl_shape) and repr(scalar) in usual
    )
