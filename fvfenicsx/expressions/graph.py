"""Scalar expressions as a graph of a few operations, which NumPy and the ranges both run.

Every branch, however it was written, is decided by one `SIGN` node: a switch.
"""

import math
from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fvfenicsx._jit import kernel


class Op(IntEnum):
    """An operation. `TEST` and all after it have a switch as their first input."""

    LEAF, NUMBER, ADD, MULTIPLY, DIVIDE, POWER = range(6)
    EXP, LN, SIN, COS, SINH, COSH, TANH, ASIN, ATAN, ERF = range(6, 16)
    SELECT, SIGN, TEST, MAX, ABS, ANGLE = range(16, 22)


# The signs that a `TEST` accepts, as bits.
NEGATIVE, ZERO, POSITIVE = 1, 2, 4


class Node(NamedTuple):
    """One operation on earlier nodes.

    Attributes:
        data: A leaf's function of `Places`; a number; the signs that a test accepts; or for a
            quotient a known bound on its size.
        degree: As a polynomial on a cell; infinite if it is none.
    """

    op: Op
    inputs: tuple[int, ...]
    data: Any
    degree: float


@kernel
def _erf(values: np.ndarray) -> np.ndarray:
    result = np.empty(len(values))
    for k in range(len(values)):
        result[k] = math.erf(values[k])
    return result


def _test(accepted: int, sign: np.ndarray) -> np.ndarray:
    comparison = {1: np.less, 2: np.equal, 3: np.less_equal, 4: np.greater, 5: np.not_equal}
    return 1.0 * comparison.get(accepted, np.greater_equal)(sign, 0)


_NUMPY: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.POWER: lambda base, exponent: base**exponent,
    Op.EXP: np.exp,
    Op.LN: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.SINH: np.sinh,
    Op.COSH: np.cosh,
    Op.TANH: np.tanh,
    Op.ASIN: np.arcsin,
    Op.ATAN: np.arctan,
    Op.ERF: lambda x: _erf(np.array(x, float).ravel()).reshape(np.shape(x)),
    Op.SELECT: lambda condition, yes, no: np.where(condition > 0.5, yes, no),
    Op.SIGN: np.sign,
    Op.MAX: np.fmax,
    Op.ABS: np.abs,
    Op.ANGLE: lambda y, x: np.arctan2(y + 0.0, x),
}


def operands(node: Node) -> tuple[int, ...]:
    """The inputs that `apply` takes. A value at a point needs no switch, unless it is a test."""
    return node.inputs[1:] if node.op > Op.TEST else node.inputs


def apply(node: Node, values: list[Any]) -> Any:
    """The node's value, given those of its `operands`."""
    return _test(node.data, *values) if node.op == Op.TEST else _NUMPY[node.op](*values)


class Graph:
    """Nodes in an order of evaluation. Equal ones are made once, and numbers are folded."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, int] = {}
        self._domains: dict[int, int] = {}

    def _keep(self, key: Hashable, node: Node) -> int:
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def leaf(self, key: Hashable, function: Callable[..., Any], degree: float) -> int:
        """A polynomial on each cell."""
        return self._keep((Op.LEAF, key), Node(Op.LEAF, (), function, degree))

    def number(self, value: float) -> int:
        return self._keep((Op.NUMBER, float(value)), Node(Op.NUMBER, (), np.float64(value), 0))

    def value(self, index: int) -> float | None:
        """A node's value, if it is a number."""
        node = self.nodes[index]
        return node.data if node.op == Op.NUMBER else None

    def make(self, op: Op, *inputs: int, data: Any = None) -> int:
        """An operation on nodes, with its switch first if it has one."""
        if op in (Op.ADD, Op.MULTIPLY):
            inputs = tuple(sorted(inputs))
            for one, other in (inputs, inputs[::-1]):
                if self.value(one) == (0 if op == Op.ADD else 1):
                    return other
            if op == Op.MULTIPLY and inputs[0] == inputs[1]:
                return self.power(inputs[0], 2)
        if op == Op.SELECT and (condition := self.value(inputs[0])) is not None:
            return inputs[1 if condition else 2]
        node = Node(op, inputs, data, self._degree(op, inputs))
        numbers = [self.value(i) for i in operands(node)]
        if None not in numbers:
            with np.errstate(all="ignore"):
                return self.number(apply(node, numbers))
        return self._keep((op, inputs, data), node)

    def _degree(self, op: Op, inputs: tuple[int, ...]) -> float:
        degrees = [self.nodes[i].degree for i in inputs]
        if op == Op.MULTIPLY:
            return sum(degrees)
        if op == Op.ADD or (op == Op.SELECT and not degrees[0]):
            return max(degrees)
        if op == Op.DIVIDE and not degrees[1]:
            return degrees[0]
        exponent = self.value(inputs[1]) if op == Op.POWER else None
        if exponent and exponent > 0 and exponent % 1 == 0:
            return degrees[0] * exponent
        return math.inf if any(degrees) else 0

    def sum(self, terms: list[int]) -> int:
        return self._fold(Op.ADD, terms, 0)

    def product(self, factors: list[int]) -> int:
        return self._fold(Op.MULTIPLY, factors, 1)

    def _fold(self, op: Op, inputs: list[int], neutral: float) -> int:
        result = self.number(neutral)
        for index in inputs:
            result = self.make(op, result, index)
        return result

    def negative(self, a: int) -> int:
        return self.product([self.number(-1), a])

    def difference(self, a: int, b: int) -> int:
        return self.sum([a, self.negative(b)])

    def switch(self, a: int, b: int) -> tuple[int, bool]:
        """The sign of `a - b`, or if the flag is set, of `b - a`: both share one switch."""
        turned = self.value(a) is not None or (self.value(b) is None and b < a)
        return self.make(Op.SIGN, self.difference(*((b, a) if turned else (a, b)))), turned

    def test(self, a: int, b: int, accepted: int) -> int:
        """1 where the sign of `a - b` is among the `accepted`, and else 0."""
        switch, turned = self.switch(a, b)
        if turned:
            accepted = accepted & ZERO | (accepted & NEGATIVE) << 2 | (accepted & POSITIVE) >> 2
        defined = self.product([self._domain(a), self._domain(b)])
        otherwise = self.number(accepted == NEGATIVE | POSITIVE)
        return self.make(Op.SELECT, defined, self.make(Op.TEST, switch, data=accepted), otherwise)

    def maximum(self, a: int, b: int) -> int:
        switch, turned = self.switch(a, b)
        both = self.make(Op.MAX, switch, *((b, a) if turned else (a, b)))
        return self.make(
            Op.SELECT, self._domain(a), self.make(Op.SELECT, self._domain(b), both, a), b
        )

    def _domain(self, index: int) -> int:
        """1 where a node is a number, and 0 where a root, logarithm or arcsine makes it NaN.

        A range continues those functions, but a comparison with NaN fails, and a maximum skips it.
        """
        if index not in self._domains:
            for missing in self.needed([index], self._unvisited):
                if missing not in self._domains:
                    self._domains[missing] = self._own_domain(self.nodes[missing])
        return self._domains[index]

    def _unvisited(self, index: int) -> tuple[int, ...]:
        return () if index in self._domains else self.nodes[index].inputs

    def _own_domain(self, node: Node) -> int:
        op, inputs, one = node.op, node.inputs, self.number(1)
        if op in (Op.TEST, Op.MAX) or node.degree < math.inf:
            return one
        domains = [self._domains[i] for i in operands(node)]
        if op == Op.SELECT:
            return (
                domains[1] if domains[1] == domains[2] else self.make(op, inputs[0], *domains[1:])
            )
        root = op == Op.POWER and (self.value(inputs[1]) or 0) % 1 != 0
        if (root or op == Op.LN) and not self._is_positive(inputs[0]):
            return self.test(inputs[0], self.number(0), POSITIVE | ZERO)
        if op == Op.ASIN:
            return self.test(self.absolute(inputs[0]), one, NEGATIVE | ZERO)
        return self.product(sorted(set(domains)))

    def _is_positive(self, index: int) -> bool:
        """Whether a node is at least 0 by its form."""
        op, inputs, data, _ = self.nodes[index]
        if op == Op.POWER and (exponent := self.value(inputs[1])) is not None:
            return exponent % 2 != 1 or self._is_positive(inputs[0])
        if op in (Op.ADD, Op.MULTIPLY, Op.DIVIDE):
            return all(map(self._is_positive, inputs))
        if op == Op.MAX:
            return any(map(self._is_positive, inputs[1:]))
        return op in (Op.ABS, Op.EXP, Op.COSH) or (op == Op.NUMBER and data >= 0)

    def minimum(self, a: int, b: int) -> int:
        return self.negative(self.maximum(self.negative(a), self.negative(b)))

    def absolute(self, a: int) -> int:
        return self.make(Op.ABS, self.make(Op.SIGN, a), a)

    def angle(self, y: int, x: int) -> int:
        return self.make(Op.ANGLE, self.make(Op.SIGN, y), y, x)

    def power(self, base: int, exponent: float) -> int:
        node = self.nodes[base]
        if exponent == 0.5 and node.op == Op.POWER and self.value(node.inputs[1]) == 2:
            return self.absolute(node.inputs[0])
        return base if exponent == 1 else self.make(Op.POWER, base, self.number(exponent))

    def needed(self, results: list[int], inputs: Callable[[int], tuple[int, ...]]) -> list[int]:
        """The nodes that some results depend on, themselves included, in order."""
        wanted = set(results)
        for index in range(max(results, default=0), 0, -1):
            if index in wanted:
                wanted.update(inputs(index))
        return sorted(wanted)
