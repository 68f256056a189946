"""Cancellations that no range can see: a sum that is zero on paper, and `s / abs(s)`."""

from collections import Counter, defaultdict

from fvfenicsx.expressions.graph import POSITIVE, Graph, Op

# A monomial holds (node, exponent) pairs. Its coefficient comes with the sum of the sizes of the
# terms that made it, which says what is round-off.
type Monomial = tuple[tuple[int, float], ...]
type Polynomial = dict[Monomial, tuple[float, float]]

_ROUND_OFF = 1e-14
# Longer expansions are given up. That costs a proof by ranges, which is slower and may fail.
_MOST_TERMS = 2000
_MOST_POWER = 8


class _TooLongError(Exception):
    pass


def _sum(*terms: Polynomial) -> Polynomial:
    total: dict[Monomial, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    for term in terms:
        for monomial, (value, gross) in term.items():
            total[monomial] = total[monomial][0] + value, total[monomial][1] + gross
    return {m: pair for m, pair in total.items() if not abs(pair[0]) <= _ROUND_OFF * pair[1]}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_TERMS:
        raise _TooLongError
    terms = []
    for first, (a, gross_a) in left.items():
        for second, (b, gross_b) in right.items():
            exponents = dict(first)
            for atom, exponent in second:
                exponents[atom] = exponents.get(atom, 0) + exponent
            monomial = tuple(sorted(pair for pair in exponents.items() if pair[1]))
            terms.append({monomial: (a * b, gross_a * gross_b)})
    return _sum(*terms)


def _term(coefficient: float, *atoms: tuple[int, float]) -> Polynomial:
    return _sum({atoms: (coefficient, abs(coefficient))})


class _Expansion:
    """Nodes as polynomials in the nodes that are no sums or products."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._known = graph, dict[int, Polynomial]()

    def __call__(self, index: int) -> Polynomial:
        if index not in self._known:
            self._known[index] = self._expand(index)
        return self._known[index]

    def _expand(self, index: int) -> Polynomial:
        op, inputs, data, _ = self._graph.nodes[index]
        if op == Op.NUMBER:
            return _term(data)
        if op == Op.ADD:
            return _sum(*map(self, inputs))
        if op == Op.MULTIPLY:
            return _product(*map(self, inputs))
        if op == Op.DIVIDE:
            return _product(self(inputs[0]), self.power(inputs[1], -1))
        if op == Op.POWER and (exponent := self._graph.value(inputs[1])) is not None:
            return self.power(inputs[0], exponent)
        if op == Op.SELECT:
            condition, yes, no = inputs
            change = _sum(self(yes), _product(_term(-1), self(no)))
            return _sum(self(no), _product(_term(1, (condition, 1)), change))
        return _term(1, (index, 1))

    def power(self, base: int, exponent: float) -> Polynomial:
        terms, whole = self(base), exponent % 1 == 0
        if whole and len(terms) == 1:
            ((monomial, (value, _)),) = terms.items()
            return _term(value**exponent, *((atom, e * exponent) for atom, e in monomial))
        if not (whole and 0 <= exponent <= _MOST_POWER):
            return _term(1, (base, exponent))
        result = _term(1)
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
                root = _term(1, (atom, rest))
                parts.append(_product(_product(others, root), self.power(atom, whole)))
            terms = _sum(*parts)
        return terms


def vanishes(graph: Graph, index: int) -> bool:
    """Whether a node's terms cancel wherever it is defined. False may also mean unknown."""
    expansion = _Expansion(graph)
    try:
        return not expansion.cleared(expansion(index))
    except (_TooLongError, OverflowError):
        return False


def quotient(graph: Graph, numerator: int, denominator: int) -> int:
    """The quotient, with a factor that vanishes in both taken out, or paired with its bound."""
    if graph.nodes[denominator].degree == 0:
        return graph.make(Op.DIVIDE, numerator, denominator)
    factoring = _Factoring(graph)
    if factoring.bounds(denominator, numerator) and graph.nodes[denominator].op != Op.ABS:
        return graph.make(Op.DIVIDE, numerator, denominator, data=1.0)
    above, below = factoring(numerator), factoring(denominator)
    common = Counter({i: n for i, n in (above & below).items() if graph.nodes[i].degree})
    above, below, changed = above - common, below - common, bool(common)
    for index in list(below.elements()):
        bounded = [i for i in above if factoring.bounds(index, i)]
        if bounded:
            above += Counter([graph.make(Op.DIVIDE, bounded[0], index, data=1.0)])
            above, below, changed = above - Counter(bounded[:1]), below - Counter([index]), True
        elif graph.nodes[index].op == Op.SIGN:  # its own inverse
            above, below = above + Counter([index]), below - Counter([index])
    if changed:
        numerator, denominator = (graph.product(sorted(f.elements())) for f in (above, below))
    return graph.make(Op.DIVIDE, numerator, denominator)


class _Factoring:
    """Nodes as products. Sums that are multiples of each other get the same factor."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._expansion = graph, _Expansion(graph)
        self._known: dict[int, Counter[int]] = {}
        self._sums: dict[frozenset[tuple[Monomial, str]], tuple[int, float]] = {}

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
        except (_TooLongError, OverflowError):
            terms = {}
        if not terms:
            return Counter([index])
        lead = terms[max(terms)][0]
        key = frozenset((m, f"{value / lead:.14e}") for m, (value, _) in terms.items())
        first, scale = self._sums.setdefault(key, (index, lead))
        return Counter([first] if lead == scale else [first, self._graph.number(lead / scale)])

    def bounds(self, norm: int, part: int) -> bool:
        """Whether `norm` is `abs(part)` plus more, or the root of `part**2` plus more."""
        graph, node = self._graph, self._graph.nodes[norm]
        if node.op == Op.POWER and graph.value(node.inputs[1]) == 0.5:
            terms, wanted = self._terms(node.inputs[0]), graph.power(part, 2)
        else:
            terms, wanted = self._terms(norm), graph.absolute(part)
        return wanted in terms and all(map(self._is_positive, terms))

    def _terms(self, index: int) -> list[int]:
        node = self._graph.nodes[index]
        return [t for i in node.inputs for t in self._terms(i)] if node.op == Op.ADD else [index]

    def _is_positive(self, index: int) -> bool:
        node = self._graph.nodes[index]
        if node.op == Op.POWER:
            return self._graph.value(node.inputs[1]) == 2
        return node.op == Op.ABS or (node.op == Op.NUMBER and node.data >= 0)
