"""UFL expressions as NumPy programs.

The bounds sample data at many sets of points. A `dolfinx.fem.Expression` is compiled for each
expression and each set, which is slow, and cannot take other points in each cell. So common
operators are interpreted here, and `sampling.py` compiles an expression only if it holds another.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fvfenicsx._compat import PlainTanh, rebuilt
from fvfenicsx.expressions import algebra
from fvfenicsx.expressions.graph import NEGATIVE, POSITIVE, ZERO, Graph, Op, apply, operands
from fvfenicsx.expressions.places import Places, Polynomials, geometry
from fvfenicsx.expressions.rasters import Overlay
from fvfenicsx.expressions.structure import Expr, contains, degree_of, has_overlay
from fvfenicsx.mesh.grid import Grid


def _plain(op: Op) -> Callable[..., int]:
    return lambda graph, *inputs: graph.make(op, *inputs)


def _comparison(accepted: int) -> Callable[..., int]:
    return lambda graph, a, b: graph.test(a, b, accepted)


def _power(graph: Graph, base: int, exponent: int) -> int:
    if (value := graph.value(exponent)) is not None:
        return graph.power(base, value)
    if not graph.nodes[exponent].degree:
        return graph.make(Op.POWER, base, exponent)
    return graph.make(Op.EXP, graph.product([exponent, graph.make(Op.LN, base)]))


def _negation(graph: Graph, condition: int) -> int:
    return graph.difference(graph.number(1), condition)


def lowered(expression: Expr) -> Expr:
    """Without compound operators, and with derivatives of functions alone."""
    if not expression.ufl_operands:
        return expression
    if contains(expression, classes.Tanh):
        expression = map_expr_dag(_with_plain_tanh, expression)
    plain = all(map(_is_plain, unique_pre_traversal(expression)))
    return expression if plain else expand_derivatives(expression)


def _is_plain(node: Expr) -> bool:
    if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], fem.Function):
        return bool(degree_of(node.ufl_operands[0]))
    return not isinstance(node, classes.Derivative | classes.CompoundTensorOperator)


def _with_plain_tanh(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, classes.Tanh):
        return PlainTanh(*operands)
    return (
        node if all(map(operator.is_, operands, node.ufl_operands)) else rebuilt(node, [*operands])
    )


def _tanh_slope_argument(node: Any) -> Any:
    """y, if the node is UFL's derivative of `tanh(y)`, whose two `cosh` overflow; else `None`."""
    base = node.ufl_operands[0] if isinstance(node, classes.Power) else None
    if not isinstance(base, classes.Division):
        return None
    for factor in base.ufl_operands[0].ufl_operands:
        if isinstance(factor, classes.Cosh):
            (y,) = factor.ufl_operands
            return y if node == (2.0 * factor / (classes.Cosh(2.0 * y) + 1.0)) ** 2 else None
    return None


_OPERATORS: dict[type, Callable[..., int]] = {
    classes.Sum: _plain(Op.ADD),
    classes.Product: _plain(Op.MULTIPLY),
    classes.Division: algebra.quotient,
    classes.Power: _power,
    classes.Abs: Graph.absolute,
    classes.Sqrt: lambda g, a: g.power(a, 0.5),
    classes.Exp: _plain(Op.EXP),
    classes.Ln: _plain(Op.LN),
    classes.Sin: _plain(Op.SIN),
    classes.Cos: _plain(Op.COS),
    classes.Tan: lambda g, a: g.make(Op.DIVIDE, g.make(Op.SIN, a), g.make(Op.COS, a)),
    classes.Sinh: _plain(Op.SINH),
    classes.Cosh: _plain(Op.COSH),
    PlainTanh: _plain(Op.TANH),
    classes.Asin: _plain(Op.ASIN),
    classes.Acos: lambda g, a: g.difference(g.number(math.pi / 2), g.make(Op.ASIN, a)),
    classes.Atan: _plain(Op.ATAN),
    classes.Erf: _plain(Op.ERF),
    classes.Atan2: Graph.angle,
    classes.MinValue: Graph.minimum,
    classes.MaxValue: Graph.maximum,
    classes.EQ: _comparison(ZERO),
    classes.NE: _comparison(NEGATIVE | POSITIVE),
    classes.LT: _comparison(NEGATIVE),
    classes.LE: _comparison(NEGATIVE | ZERO),
    classes.GT: _comparison(POSITIVE),
    classes.GE: _comparison(POSITIVE | ZERO),
    classes.AndCondition: _plain(Op.MULTIPLY),
    classes.OrCondition: lambda g, a, b: _negation(g, g.product([_negation(g, i) for i in (a, b)])),
    classes.NotCondition: _negation,
    classes.Conditional: _plain(Op.SELECT),
}


class Program:
    """The scalar components of some expressions, for the present values of their `Constant`s.

    Making one is collective; running it is not.

    Args:
        pixelwise: Whether it will run only on pieces where each raster is constant.

    Attributes:
        results: For each expression, the nodes of `graph` that are its components.
        overlays: By node, the rasters whose pixels the mesh does not follow.

    Raises:
        NotImplementedError: For an operator or an element that is not interpreted.
    """

    def __init__(self, grid: Grid, expressions: list[Expr], *, pixelwise: bool = False) -> None:
        self.grid, self.graph, self._pixelwise = grid, Graph(), pixelwise
        self.overlays: dict[int, Overlay] = {}
        self._known: dict[Any, int] = {}
        self._functions: dict[int, Polynomials] = {}
        self._schedules: dict[tuple[int, ...], tuple[list[int], dict[int, int]]] = {}
        plain = [lowered(expression) for expression in expressions]
        self.results = [[self._scalar(e, c, {}) for c in np.ndindex(e.ufl_shape)] for e in plain]
        self._known.clear()

    @property
    def degrees(self) -> list[float]:
        """Each expression's degree as a polynomial on a cell; infinite if it is none."""
        return [max(self.graph.nodes[i].degree for i in nodes) for nodes in self.results]

    @property
    def leaf_degree(self) -> int:
        """The highest degree of a coordinate or a function in it."""
        leaves = [node.degree for node in self.graph.nodes if node.op == Op.LEAF]
        return int(max([0, *filter(math.isfinite, leaves)]))

    def coordinate(self, axis: int) -> int:
        """Its node."""
        return self.graph.leaf(axis, lambda at: at.coordinate(axis), 1)

    def __call__(self, places: Places) -> list[list[Any]]:
        """For each expression its components: numbers, or arrays (cell, point or 1)."""
        values = iter(self.evaluate(list(itertools.chain(*self.results)), places))
        return [[next(values) for _ in components] for components in self.results]

    def evaluate(self, wanted: list[int], places: Places) -> list[Any]:
        """The values of any nodes of the graph."""
        nodes, (order, last_use) = self.graph.nodes, self._schedule(wanted)
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for index in order:
                node, inputs = nodes[index], operands(nodes[index])
                if inputs:
                    values[index] = apply(node, [values[i] for i in inputs])
                else:
                    values[index] = node.data(places) if node.op == Op.LEAF else node.data
                for i in inputs:
                    if last_use[i] == index:
                        values[i] = None
        return [values[index] for index in wanted]

    def _schedule(self, wanted: list[int]) -> tuple[list[int], dict[int, int]]:
        """The nodes to evaluate, and after which one each may be forgotten."""
        if (key := tuple(wanted)) not in self._schedules:
            nodes = self.graph.nodes
            order = self.graph.needed(wanted, lambda index: operands(nodes[index]))
            last_use = {i: index for index in order for i in operands(nodes[index])}
            self._schedules[key] = order, last_use | dict.fromkeys(wanted, -1)
        return self._schedules[key]

    def _scalar(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        free = tuple(indices[i] for i in getattr(node, "ufl_free_indices", ()))
        if (key := (id(node), component, free)) not in self._known:
            self._known[key] = self._translate(node, component, indices)
        return self._known[key]

    def _translate(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        parts = node.ufl_operands
        if (argument := _tanh_slope_argument(node)) is not None:
            graph = self.graph
            tanh = graph.make(Op.TANH, self._scalar(argument, (), indices))
            return graph.difference(graph.number(1), graph.power(tanh, 2))
        if type(node) in _OPERATORS:
            inputs = [self._scalar(o, component if o.ufl_shape else (), indices) for o in parts]
            return _OPERATORS[type(node)](self.graph, *inputs)
        if isinstance(node, classes.Indexed):
            chosen = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in parts[1]
            )
            return self._scalar(parts[0], tuple(chosen), indices)
        if isinstance(node, classes.ComponentTensor):
            return self._scalar(
                parts[0], (), indices | {i.count(): c for i, c in zip(parts[1], component)}
            )
        if isinstance(node, classes.IndexSum):
            index, span = parts[1][0].count(), range(node.dimension())
            return self.graph.sum(
                [self._scalar(parts[0], component, indices | {index: k}) for k in span]
            )
        if isinstance(node, classes.ListTensor):
            return self._scalar(parts[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return self._scalar(parts[0], component, indices)
        if isinstance(node, classes.Grad | fem.Function):
            return self._function(node, component)
        return self._terminal(node, component)

    def _terminal(self, node: Any, c: tuple[int, ...]) -> int:
        graph = self.graph
        if isinstance(node, classes.Zero | classes.RealValue):
            return graph.number(float(node) if isinstance(node, classes.RealValue) else 0.0)
        if isinstance(node, classes.Identity):
            return graph.number(c[0] == c[1])
        if isinstance(node, fem.Constant):
            return graph.number(node.value[c])
        if isinstance(node, classes.SpatialCoordinate):
            return self.coordinate(c[0])
        return graph.leaf((type(node).__name__, c), geometry(self.grid, node, c), 0)

    def _function(self, node: Any, component: tuple[int, ...]) -> int:
        """A function or a derivative of one, by the chain rule."""
        graph, order = self.graph, 0
        while isinstance(node, classes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if not isinstance(node, fem.Function):
            raise NotImplementedError(node)
        if has_overlay(node) and not order:
            read, degree = (
                (node.overlay.between, 0) if self._pixelwise else (node.overlay, math.inf)
            )
            self.overlays[leaf := graph.leaf((id(node),), read, degree)] = node.overlay
            return leaf
        if id(node) not in self._functions:
            self._functions[id(node)] = Polynomials(self.grid, node)
        function, inverse = self._functions[id(node)], classes.JacobianInverse(self.grid.mesh)
        entry, axes = component[: len(component) - order], component[len(component) - order :]
        terms = []
        for directions in itertools.product(self.grid.axes, repeat=order):
            key = entry, tuple(sorted(directions))
            factors = [self._terminal(inverse, pair) for pair in zip(directions, axes)]
            if order <= function.degree:
                leaf = graph.leaf(
                    (id(node), key), function.derivative(*key), function.degree - order
                )
                terms.append(graph.product([leaf, *factors]))
        return graph.sum(terms)


def vanishes(grid: Grid, expression: Expr) -> bool:
    """Whether an expression is zero on paper, as the divergence of a curl is. Collective."""
    try:
        program = Program(grid, [expression])
    except NotImplementedError:
        return False
    return all(algebra.vanishes(program.graph, index) for index in program.results[0])
