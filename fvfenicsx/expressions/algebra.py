"""Cancellations that no range can see: a sum that is zero on paper, and `s / abs(s)`."""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from typing import Any

from fvfenicsx.expressions.graph import POSITIVE, Graph, Op

# A monomial holds (node, exponent) pairs. Its coefficient comes with the round-off that the terms
# which made it allow. That is 0 for a `Fraction`.
type Monomial = tuple[tuple[int, float], ...]
type Polynomial = dict[Monomial, tuple[Any, Any]]

_ROUND_OFF = 1e-14
# Longer expansions are given up. That costs a proof by ranges, which is slower and may fail.
_MOST_TERMS = 2000
_MOST_POWER = 8


class _ExpansionError(Exception):
    pass


def _sum(*terms: Polynomial) -> Polynomial:
    total: Polynomial = defaultdict(lambda: (0, 0))
    for term in terms:
        for monomial, (value, noise) in term.items():
            total[monomial] = total[monomial][0] + value, total[monomial][1] + noise
    return {m: pair for m, pair in total.items() if not abs(pair[0]) <= pair[1] < math.inf}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_TERMS:
        raise _ExpansionError
    terms = []
    for first, (a, noise_a) in left.items():
        for second, (b, noise_b) in right.items():
            exponents = dict(first)
            for atom, exponent in second:
                exponents[atom] = exponents.get(atom, 0) + exponent
            monomial = tuple(sorted(pair for pair in exponents.items() if pair[1]))
            noise = noise_a and noise_a / _ROUND_OFF * noise_b
            terms.append({monomial: (a * b, noise)})
    return _sum(*terms)


class _Expansion:
    """Nodes as polynomials in the nodes that are no sums or products.

    Args:
        exact: Whether to use fractions. Multiplied out, `(y - 5e6)^2 + 0.01` has its last term
            below the round-off of the others.
        offsets: Whether to expand a sum that has a number as a term.
    """

    def __init__(self, graph: Graph, *, exact: bool = False, offsets: bool = True) -> None:
        self._graph, self._known = graph, dict[int, Polynomial]()
        self._exact, self._offsets = exact, offsets

    def __call__(self, index: int) -> Polynomial:
        if index not in self._known:
            self._known[index] = self._expand(index)
        return self._known[index]

    def _term(self, coefficient: Any, *atoms: tuple[int, float]) -> Polynomial:
        if not math.isfinite(coefficient):
            raise _ExpansionError
        if self._exact:
            return _sum({atoms: (Fraction(coefficient), 0)})
        return _sum({atoms: (float(coefficient), _ROUND_OFF * abs(coefficient))})

    def _expand(self, index: int) -> Polynomial:
        op, inputs, data, _ = self._graph.nodes[index]
        if op == Op.NUMBER:
            return self._term(data)
        if op == Op.ADD and (self._offsets or all(self._graph.value(i) is None for i in inputs)):
            return _sum(*map(self, inputs))
        if op == Op.MULTIPLY:
            return _product(*map(self, inputs))
        if op == Op.DIVIDE:
            return _product(self(inputs[0]), self.power(inputs[1], -1))
        if op == Op.POWER and (exponent := self._graph.value(inputs[1])) is not None:
            return self.power(inputs[0], exponent)
        if op == Op.SELECT:
            condition, yes, no = inputs
            change = _sum(self(yes), _product(self._term(-1), self(no)))
            return _sum(self(no), _product(self._term(1, (condition, 1)), change))
        return self._term(1, (index, 1))

    def power(self, base: int, exponent: float) -> Polynomial:
        terms, whole = self(base), exponent % 1 == 0
        if whole and len(terms) == 1 and abs(exponent) <= _MOST_TERMS:
            ((monomial, (value, _)),) = terms.items()
            atoms = ((atom, e * exponent) for atom, e in monomial if exponent)
            return self._term(value ** int(exponent), *atoms)
        if not (whole and 0 <= exponent <= _MOST_POWER):
            return self._term(1, (base, exponent))
        result = self._term(1)
        for _ in range(int(exponent)):
            result = _product(result, terms)
        return result

    def cleared(self, terms: Polynomial) -> Polynomial:
        """The terms times their denominators, where those are sums, multiplied out."""
        sums = {atom for monomial in terms for atom, _ in monomial if len(self(atom)) > 1}
        for atom in sorted(sums, reverse=True):
            least = min((dict(monomial).get(atom, 0) for monomial in terms), default=0)
            parts = []
            for monomial, pair in terms.items():
                whole, rest = divmod(dict(monomial).get(atom, 0) - least, 1)
                others = {tuple(p for p in monomial if p[0] != atom): pair}
                root = self._term(1, (atom, rest))
                parts.append(_product(_product(others, root), self.power(atom, whole)))
            terms = _sum(*parts)
        return terms

    def cancels(self, index: int) -> bool:
        try:
            return not self.cleared(self(index))
        except (_ExpansionError, OverflowError):
            return False


def vanishes(graph: Graph, index: int) -> bool:
    """Whether a node's terms cancel wherever it is defined. False may also mean unknown."""
    if _Expansion(graph, offsets=False).cancels(index):
        return True
    # Fractions are slow, so they only confirm.
    return all(_Expansion(graph, exact=exact).cancels(index) for exact in (False, True))


def quotient(graph: Graph, numerator: int, denominator: int) -> int:
    """The quotient, with a factor that vanishes in both taken out, or paired with its bound."""
    if graph.nodes[denominator].degree == 0:
        return graph.make(Op.DIVIDE, numerator, denominator)
    factoring = _Factoring(graph)
    if factoring.bounds(denominator, numerator) and graph.nodes[denominator].op != Op.ABS:
        return _share(graph, numerator, denominator)
    above, below = factoring(numerator), factoring(denominator)
    common = Counter({i: n for i, n in (above & below).items() if graph.nodes[i].degree})
    above, below, changed = above - common, below - common, bool(common)
    for index in list(below.elements()):
        bounded = [i for i in above if graph.nodes[i].degree and factoring.bounds(index, i)]
        if bounded:
            above += Counter([_share(graph, bounded[0], index)])
            above, below, changed = above - Counter(bounded[:1]), below - Counter([index]), True
        elif graph.nodes[index].op == Op.SIGN:  # its own inverse
            above, below = above + Counter([index]), below - Counter([index])
    if changed:
        numerator, denominator = (graph.product(sorted(f.elements())) for f in (above, below))
    return graph.make(Op.DIVIDE, numerator, denominator)


def _share(graph: Graph, part: int, whole: int) -> int:
    """A quotient of size at most 1. The logistic function gets a form that cannot overflow."""
    top, bottom, one = graph.nodes[part], graph.nodes[whole], graph.number(1)
    if top.op == Op.EXP and bottom.op == Op.ADD and part in bottom.inputs:
        other = bottom.inputs[bottom.inputs[0] == part]
        if graph.value(other):
            ratio = graph.product([other, graph.make(Op.EXP, graph.negative(top.inputs[0]))])
            return graph.make(Op.DIVIDE, one, graph.sum([one, ratio]))
    return graph.make(Op.DIVIDE, part, whole, data=1.0)


class _Factoring:
    """Nodes as products. Sums that are multiples of each other get the same factor."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._expansion = graph, _Expansion(graph, exact=True)
        self._known: dict[int, Counter[int]] = {}
        self._sums: dict[frozenset[tuple[Monomial, Any]], tuple[int, Fraction]] = {}

    def __call__(self, index: int) -> Counter[int]:
        if index not in self._known:
            self._known[index] = self._factors(index)
        return self._known[index]

    def _factors(self, index: int) -> Counter[int]:
        graph = self._graph
        op, inputs, _, degree = graph.nodes[index]
        if not degree:
            return Counter([index])
        if op == Op.MULTIPLY:
            return self(inputs[0]) + self(inputs[1])
        if op == Op.DIVIDE and not graph.nodes[inputs[1]].degree:
            return self(inputs[0]) + Counter([graph.make(Op.DIVIDE, graph.number(1), inputs[1])])
        if op == Op.POWER and graph.value(inputs[1]) in (2, 3, 4):
            return Counter(list(self(inputs[0]).elements()) * int(graph.nodes[inputs[1]].data))
        if op == Op.ABS:
            return self(inputs[1]) + Counter([inputs[0]])
        if op == Op.MAX and graph.value(inputs[2]) == 0:
            return self(inputs[1]) + Counter([graph.make(Op.TEST, inputs[0], data=POSITIVE)])
        if op != Op.ADD:
            return Counter([index])
        terms = [self(i) for i in inputs]
        if any(graph.nodes[i].degree for i in terms[0] & terms[1]):
            common = terms[0] & terms[1]
            rest = graph.sum([graph.product(sorted((t - common).elements())) for t in terms])
            return common + Counter([rest])
        return self._multiple(index)

    def _multiple(self, index: int) -> Counter[int]:
        try:
            terms = self._expansion(index)
        except (_ExpansionError, OverflowError):
            terms = {}
        if not terms:
            return Counter([index])
        lead = terms[max(terms)][0]
        # Only in a linear sum is the round-off of a coefficient as small as that of the value.
        linear = all(sum(abs(e) for _, e in monomial) <= 1 for monomial in terms)
        ratios = {monomial: value / lead for monomial, (value, _) in terms.items()}
        key = frozenset((m, f"{ratio:.14e}" if linear else ratio) for m, ratio in ratios.items())
        first, scale = self._sums.setdefault(key, (index, lead))
        return Counter(
            [first] if lead == scale else [first, self._graph.number(float(lead / scale))]
        )

    def bounds(self, norm: int, part: int) -> bool:
        """Whether `norm` is `abs(part)` plus more, or the root of `part**2` plus more."""
        graph, node = self._graph, self._graph.nodes[norm]
        if node.op == Op.POWER and graph.value(node.inputs[1]) == 0.5:
            terms, wanted = self._terms(node.inputs[0]), graph.power(part, 2)
        else:
            terms, wanted = self._terms(norm), graph.absolute(part)
            if graph.nodes[part].op == Op.EXP:
                wanted = part
        return wanted in terms and all(map(self._is_positive, terms))

    def _terms(self, index: int) -> list[int]:
        node = self._graph.nodes[index]
        return [t for i in node.inputs for t in self._terms(i)] if node.op == Op.ADD else [index]

    def _is_positive(self, index: int) -> bool:
        node = self._graph.nodes[index]
        if node.op == Op.POWER:
            return self._graph.value(node.inputs[1]) == 2
        return node.op in (Op.ABS, Op.EXP) or (node.op == Op.NUMBER and node.data >= 0)
