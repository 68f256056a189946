"""Range arithmetic on a simplex; `docs/data.md` has the rules.

A function f on a simplex with centre c is held as one row of numbers. For any point x of the
simplex, let `g(t) = f(c + t (x - c))`. Then

- `VALUE` is `f(c)`, and `LOW <= f(x) <= HIGH`;
- `SLOPE + a` is `g'(0)` for vertex a, and f less that affine function lies in `[BELOW, ABOVE]`;
- `TAYLOR + k` bounds the k-th derivative of g over k!, for `0 <= t <= 1`. So it bounds the distance
  of f from a polynomial of degree k - 1. It is infinite if f may not be that smooth.
"""

import math

import numpy as np

from fvfenicsx._jit import inline, kernel, subroutine
from fvfenicsx.expressions.graph import NEGATIVE, POSITIVE, ZERO, Op

VALUE, LOW, HIGH, BELOW, ABOVE, SLOPE, TAYLOR = 0, 1, 2, 3, 4, 5, 8
# Beside each row: the undecided switch that f depends on, a node along which f is hardest to
# approximate, and for a switch its possible signs. -1 stands for no node.
_PENDING, _GUIDE, _SIGNS = range(3)
# What is known of a switch on a simplex, beside the signs 1 and -1. An `OPEN` one is not to be cut.
UNKNOWN, OPEN = 0, 2

_LEAF, _NUMBER, _ADD, _MULTIPLY, _DIVIDE, _POWER = map(int, list(Op)[:6])
_EXP, _LN, _SIN, _COS, _SINH, _COSH, _TANH, _ASIN, _ATAN, _ERF = map(int, list(Op)[6:16])
_SELECT, _SIGN, _TEST, _MAX, _ABS, _ANGLE = map(int, list(Op)[16:])
_ROUND_OFF, _LARGEST = 4e-16, 1e308
# A node guides the splitting if it departs from an affine function by less than this share of its
# variation. This changes only the cost.
_NEARLY_AFFINE = 0.25


@inline
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@inline
def _size(w: np.ndarray, a: int) -> float:
    return max(-w[a, LOW], w[a, HIGH])


@inline
def _distance(w: np.ndarray, a: int) -> float:
    """Of the range from 0."""
    return max(w[a, LOW], -w[a, HIGH], 0.0)


@inline
def _is_quadratic(w: np.ndarray, a: int) -> bool:
    return w[a, TAYLOR + 2] > 0 and w[a, min(TAYLOR + 3, w.shape[1] - 1)] == 0


@subroutine
def _slopes(w: np.ndarray, a: int) -> tuple[float, float]:
    least = most = 0.0
    for v in range(SLOPE, SLOPE + 4):
        least, most = min(least, w[a, v]), max(most, w[a, v])
    return least, most


@subroutine
def _error(w: np.ndarray, a: int, degree: int) -> float:
    """A bound on the distance from the polynomials of a degree."""
    error = (w[a, HIGH] - w[a, LOW]) / 2
    for k in range(1, degree + 2):
        error = min(error, w[a, TAYLOR + k])
    return error if error >= 0 else np.inf


@subroutine
def _only_range(w: np.ndarray, n: int, low: float, high: float) -> None:
    """A function of which nothing else is known; a constant if the range is a point."""
    rest = 0.0 if low == high else np.inf
    w[n, LOW], w[n, HIGH], w[n, BELOW], w[n, ABOVE] = low, high, -rest, rest
    w[n, VALUE] = min(max(w[n, VALUE], low), high) if rest else low
    for k in range(SLOPE, w.shape[1]):
        w[n, k] = rest if k > TAYLOR else 0.0


@subroutine
def _scaled(w: np.ndarray, n: int, a: int, factor: float) -> None:
    for k in range(w.shape[1]):
        w[n, k] = w[a, k] * (abs(factor) if k > TAYLOR else factor)
    if factor < 0:
        w[n, LOW], w[n, HIGH] = w[n, HIGH], w[n, LOW]
        w[n, BELOW], w[n, ABOVE] = w[n, ABOVE], w[n, BELOW]


@subroutine
def _tighten(w: np.ndarray, n: int) -> None:
    """Let the entries of a row improve each other, and make NaN mean unknown."""
    low = -np.inf if math.isnan(w[n, LOW]) else min(w[n, LOW], _LARGEST)
    high = np.inf if math.isnan(w[n, HIGH]) else max(w[n, HIGH], -_LARGEST)
    value, smooth = w[n, VALUE], math.isfinite(w[n, VALUE])
    for k in range(TAYLOR + 1, w.shape[1]):
        smooth = smooth and w[n, k] < np.inf
        w[n, k] = w[n, k] if smooth else np.inf
    curved = w[n, TAYLOR + 2]
    if curved < np.inf and math.isfinite(w[n, SLOPE : SLOPE + 4].sum()):
        least, most = _slopes(w, n)
        w[n, BELOW] = w[n, BELOW] if w[n, BELOW] > -curved else -curved
        w[n, ABOVE] = w[n, ABOVE] if w[n, ABOVE] < curved else curved
        w[n, TAYLOR + 1] = min(w[n, TAYLOR + 1], max(most, -least) + 2 * curved)
        margin = _ROUND_OFF * (abs(value) + w[n, TAYLOR + 1])
        low = max(low, value + least + w[n, BELOW] - margin)
        high = min(high, value + most + w[n, ABOVE] + margin)
    else:
        w[n, BELOW], w[n, ABOVE] = -np.inf, np.inf
        w[n, TAYLOR + 2 :] = np.inf
    w[n, LOW], w[n, HIGH] = min(low, high), max(low, high)
    if low == high:
        _only_range(w, n, low, high)


@subroutine
def _product(w: np.ndarray, n: int, a: int, b: int) -> None:
    if w[a, LOW] == w[a, HIGH]:
        a, b = b, a
    if w[b, LOW] == w[b, HIGH]:
        if w[b, LOW] == 0 or _size(w, a) == 0:
            _only_range(w, n, 0.0, 0.0)
        else:
            _scaled(w, n, a, w[b, LOW])
        return
    p, q = _times(w[a, LOW], w[b, LOW]), _times(w[a, LOW], w[b, HIGH])
    r, s = _times(w[a, HIGH], w[b, LOW]), _times(w[a, HIGH], w[b, HIGH])
    w[n, LOW], w[n, HIGH] = min(p, q, r, s), max(p, q, r, s)
    first, second = w[a, VALUE], w[b, VALUE]
    w[n, VALUE] = first * second
    for v in range(SLOPE, SLOPE + 4):
        w[n, v] = first * w[b, v] + second * w[a, v]
    p, q, r, s = (
        first * w[b, BELOW],
        first * w[b, ABOVE],
        second * w[a, BELOW],
        second * w[a, ABOVE],
    )
    cross = w[a, TAYLOR + 1] * w[b, TAYLOR + 1]
    w[n, BELOW], w[n, ABOVE] = min(p, q) + min(r, s) - cross, max(p, q) + max(r, s) + cross
    for k in range(1, w.shape[1] - TAYLOR):  # Leibniz's rule
        total = _size(w, a) * w[b, TAYLOR + k] + _size(w, b) * w[a, TAYLOR + k]
        for j in range(1, k):
            total += w[a, TAYLOR + j] * w[b, TAYLOR + k - j]
        w[n, TAYLOR + k] = total


@subroutine
def _chain(w: np.ndarray, n: int, a: int, outer: np.ndarray) -> None:
    """Faa di Bruno's rule, for `outer[j]` that bound the j-th derivative over j!."""
    order = w.shape[1] - TAYLOR - 1
    w[n, TAYLOR + 1 :] = 0.0
    for j in range(order, 0, -1):  # Horner's scheme on truncated series
        for k in range(order - j + 1, 0, -1):
            total = _times(outer[j], w[a, TAYLOR + k])
            for i in range(1, k):
                total += _times(w[a, TAYLOR + i], w[n, TAYLOR + k - i])
            w[n, TAYLOR + k] = total
    for k in range(1, order + 1):
        if w[a, TAYLOR + k] == np.inf:
            w[n, TAYLOR + k] = np.inf


@subroutine
def _sine(low: float, high: float, phase: float) -> tuple[float, float]:
    """The range of the sine, or with the phase 1 of the cosine."""
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    p, q = (math.cos(low), math.cos(high)) if phase else (math.sin(low), math.sin(high))
    start, end = low / (2 * math.pi) + phase / 4, high / (2 * math.pi) + phase / 4
    top = np.ceil(start - 0.25) <= end - 0.25
    bottom = np.ceil(start - 0.75) <= end - 0.75
    return -1.0 if bottom else min(p, q), 1.0 if top else max(p, q)


@subroutine
def _power(w: np.ndarray, a: int, exponent: float, outer: np.ndarray) -> tuple[float, ...]:
    """As `_elementary`. A fractional power takes its base to be at least 0."""
    low, high, x, whole = w[a, LOW], w[a, HIGH], w[a, VALUE], exponent % 1 == 0
    if not whole:
        low, high, x = max(low, 0.0), max(high, 0.0), max(x, 0.0)
    near, far = max(low, -high, 0.0) + 0.0, max(-low, high) + 0.0
    binomial = 1.0
    for j in range(1, len(outer)):
        binomial *= abs(exponent - j + 1) / j
        outer[j] = _times(binomial, (far if exponent >= j else near) ** (exponent - j))
    if not whole and w[a, LOW] < 0:
        outer[int(max(exponent, 0)) + 1 :] = np.inf
    p, q, odd = near**exponent, far**exponent, whole and exponent % 2 == 1
    if odd and low < 0 < high:
        p, q = (low**exponent, high**exponent) if exponent > 0 else (-np.inf, np.inf)
    elif odd and low < 0:
        p, q = -p, -q
    bend = 0.0 if odd and low < 0 else np.sign(exponent * (exponent - 1))
    return min(p, q), max(p, q), x**exponent, exponent * x ** (exponent - 1), bend


@subroutine
def _elementary(w: np.ndarray, a: int, op: int, outer: np.ndarray) -> tuple[float, ...]:
    """Fill `outer` for `_chain`.

    Returns:
        The function's range, its value and its derivative at the centre, and the sign of its
        second derivative, or 0.
    """
    low, high, x, near, far = w[a, LOW], w[a, HIGH], w[a, VALUE], _distance(w, a), _size(w, a)
    order = len(outer) - 1
    if op == _LN:
        low, high = max(low, 0.0) + 0.0, max(high, 0.0)
        for j in range(1, order + 1):
            outer[j] = 1 / (j * low**j)
        return np.log(low), np.log(high), np.log(x), 1 / x, -1.0
    if op == _TANH:  # by the equation T' = 1 - T^2
        outer[0], outer[1] = math.tanh(far), 1 / np.cosh(near) ** 2
        for j in range(1, order):
            outer[j + 1] = 0.0
            for i in range(j + 1):
                outer[j + 1] += outer[i] * outer[j - i] / (j + 1)
        return math.tanh(low), math.tanh(high), math.tanh(x), 1 / np.cosh(x) ** 2, 0.0
    if op in (_ASIN, _ATAN):  # by the distance to the singularities at 1 and -1, or i and -i
        radius = max(1 - far, 0.0) if op == _ASIN else math.hypot(1, near)
        for j in range(1, order + 1):
            outer[j] = 1 / (j * radius**j)
        if op == _ATAN:
            return math.atan(low), math.atan(high), math.atan(x), 1 / (1 + x * x), 0.0
        low, high = min(max(low, -1.0), 1.0), max(min(high, 1.0), -1.0)
        return math.asin(low), math.asin(high), np.arcsin(x), 1 / np.sqrt(1 - x * x), 0.0
    if op == _ERF:  # by Indritz's bound on the Hermite polynomials
        outer[1] = 2 / math.sqrt(math.pi) * math.exp(-near * near / 2)
        for j in range(1, order):
            outer[j + 1] = outer[j] * math.sqrt(2 * j) / (j + 1)
        slope = 2 / math.sqrt(math.pi) * math.exp(-x * x)
        return math.erf(low), math.erf(high), math.erf(x), slope, 0.0
    if op == _EXP:
        result, derivative = (np.exp(low), np.exp(high), np.exp(x), np.exp(x), 1.0), np.exp(high)
    elif op == _SINH:
        result = np.sinh(low), np.sinh(high), np.sinh(x), np.cosh(x), 0.0
        derivative = np.cosh(far)
    elif op == _COSH:
        result = np.cosh(near), np.cosh(far), np.cosh(x), np.sinh(x), 1.0
        derivative = np.sinh(far)
    else:
        phase = 1.0 if op == _COS else 0.0
        own, other = _sine(low, high, phase), _sine(low, high, 1 - phase)
        value, slope = (np.cos(x), -np.sin(x)) if phase else (np.sin(x), np.cos(x))
        result, derivative = (own[0], own[1], value, slope, 0.0), max(-other[0], other[1])
    factorial = 1.0
    for j in range(1, order + 1):  # up to their signs, these derivatives alternate
        factorial *= j
        outer[j] = (derivative if j % 2 else max(-result[0], result[1])) / factorial
    return result


@subroutine
def _compose(w: np.ndarray, n: int, a: int, op: int, exponent: float, outer: np.ndarray) -> None:
    found = _power(w, a, exponent, outer) if op == _POWER else _elementary(w, a, op, outer)
    w[n, LOW], w[n, HIGH], w[n, VALUE], slope, bend = found
    for v in range(SLOPE, SLOPE + 4):
        w[n, v] = slope * w[a, v]
    p, q, curve = slope * w[a, BELOW], slope * w[a, ABOVE], outer[2] * w[a, TAYLOR + 1] ** 2
    w[n, BELOW] = min(p, q) - (0.0 if bend > 0 else curve)
    w[n, ABOVE] = max(p, q) + (0.0 if bend < 0 else curve)
    _chain(w, n, a, outer)


@subroutine
def _angle(w: np.ndarray, n: int, y: int, x: int, signs: int, outer: np.ndarray) -> None:
    """`atan2`, the imaginary part of `log(x + i y)`. The last row of `w` is spare."""
    below = signs == NEGATIVE
    if signs & NEGATIVE and not below and w[x, LOW] <= 0:
        w[n, VALUE] = math.atan2(w[y, VALUE], w[x, VALUE])
        _only_range(w, n, -math.pi, math.pi)
        return
    low, high = np.inf, -np.inf
    for i in (LOW, HIGH):
        for j in (LOW, HIGH):
            rise = w[y, i] + 0.0
            if below or not signs & NEGATIVE:
                rise = -abs(min(rise, 0.0)) if below else abs(max(rise, 0.0))
            if rise != 0 or w[x, j] != 0:
                low, high = (
                    min(low, math.atan2(rise, w[x, j])),
                    max(high, math.atan2(rise, w[x, j])),
                )
    w[n, LOW], w[n, HIGH] = (low, high) if low <= high else (0.0, 0.0)
    w[n, VALUE], w[n, BELOW], w[n, ABOVE] = math.atan2(w[y, VALUE], w[x, VALUE]), -np.inf, np.inf
    square = w[x, VALUE] ** 2 + w[y, VALUE] ** 2
    for v in range(SLOPE, SLOPE + 4):
        w[n, v] = (w[x, VALUE] * w[y, v] - w[y, VALUE] * w[x, v]) / square
    radius = math.hypot(_distance(w, x), _distance(w, y))
    for k in range(1, len(outer)):
        outer[k], w[-1, TAYLOR + k] = (
            1 / (k * radius**k),
            math.hypot(w[x, TAYLOR + k], w[y, TAYLOR + k]),
        )
    _chain(w, n, len(w) - 1, outer)


@subroutine
def _possible_signs(w: np.ndarray, a: int) -> int:
    """Those that a function may have on more than a null set."""
    low, high = w[a, LOW], w[a, HIGH]
    signs = (NEGATIVE if low < 0 else 0) | (POSITIVE if high > 0 else 0)
    # What has a second derivative here is analytic, so it vanishes everywhere or on a null set.
    least, most = _slopes(w, a)
    analytic = w[a, TAYLOR + 2] < np.inf and (w[a, VALUE] != 0 or least < most)
    return signs | (ZERO if low <= 0 <= high and not (analytic and signs) else 0)


@subroutine
def _clip(w: np.ndarray, a: int, level: float, sign: int, whole: bool) -> None:
    """Use that a function is on one side of a level: on the `whole` simplex, or on a part."""
    low = w[a, LOW] if sign == NEGATIVE else max(w[a, LOW], level)
    high = w[a, HIGH] if sign == POSITIVE else min(w[a, HIGH], level)
    if whole:
        w[a, LOW], w[a, HIGH] = min(low, high), max(low, high)
    else:
        _only_range(w, a, min(low, high), max(low, high))


@subroutine
def _branch(w: np.ndarray, n: int, op: int, a: int, b: int, signs: int) -> None:
    """a where the sign is positive, and b where it is negative; their maximum, unless `_SELECT`."""
    low = min(w[a, LOW], w[b, LOW]) if op == _SELECT else max(w[a, LOW], w[b, LOW])
    low = max(low, 0.0) if op == _ABS else low
    if not signs & NEGATIVE or not signs & POSITIVE:
        _scaled(w, n, b if signs & NEGATIVE else a, 1.0)
        if op != _SELECT:
            w[n, LOW], w[n, HIGH] = max(w[n, LOW], low), max(w[n, HIGH], low)
        return
    w[n, VALUE] = max(w[a, VALUE], w[b, VALUE]) if op != _SELECT else w[a, VALUE]
    _only_range(w, n, low, max(w[a, HIGH], w[b, HIGH]))
    if op != _SELECT:
        w[n, TAYLOR + 1] = max(w[a, TAYLOR + 1], w[b, TAYLOR + 1])


@subroutine
def _first_to_cut(w: np.ndarray, tape: np.ndarray, known: np.ndarray, a: int, b: int) -> int:
    """Of two pending switches: one that may be cut, an affine one, the earlier one."""
    if a < 0 or b < 0:
        return max(a, b)
    if (known[tape[a, 2]] == OPEN) != (known[tape[b, 2]] == OPEN):
        return b if known[tape[a, 2]] == OPEN else a
    if (w[tape[a, 1], TAYLOR + 2] == 0) != (w[tape[b, 1], TAYLOR + 2] == 0):
        return a if w[tape[a, 1], TAYLOR + 2] == 0 else b
    return min(a, b)


@subroutine
def _guide(w: np.ndarray, links: np.ndarray, a: int) -> int:
    """For a nonlinear function of a node."""
    least, most = _slopes(w, a)
    affine = w[a, ABOVE] - w[a, BELOW] < _NEARLY_AFFINE * (most - least)
    return a if affine else links[a, _GUIDE]


@subroutine
def _harder(w: np.ndarray, a: int, b: int, weight_a: float, weight_b: float) -> int:
    """The operand that adds more to the error of a polynomial approximation."""
    for degree in (w.shape[1] - TAYLOR - 2, 1, 0):
        p, q = _times(_error(w, a, degree), weight_a), _times(_error(w, b, degree), weight_b)
        if p != q:
            return a if p > q else b
    return a


@subroutine
def _run(
    tape: np.ndarray,
    numbers: np.ndarray,
    leaves: np.ndarray,
    known: np.ndarray,
    forced: int,
    forced_sign: int,
    w: np.ndarray,
    links: np.ndarray,
    outer: np.ndarray,
) -> None:
    """Fill `w` and `links` for a simplex, or for its part where the `forced` switch has a sign."""
    spare = len(w) - 1
    for n in range(len(tape)):
        op, a, b, c = tape[n, 0], tape[n, 1], tape[n, 2], tape[n, 3]
        pending, guide, signs = -1, -1, 0
        if op == _LEAF:
            for k in range(w.shape[1]):
                w[n, k] = leaves[a, k] if k < leaves.shape[1] else 0.0
        elif op == _NUMBER:
            _only_range(w, n, numbers[n], numbers[n])
        elif op == _ADD:
            for k in range(w.shape[1]):
                w[n, k] = w[a, k] + w[b, k]
            guide = links[_harder(w, a, b, 1.0, 1.0), _GUIDE]
            if _is_quadratic(w, a) and _is_quadratic(w, b):  # a distance has no one direction
                guide = -1
        elif op in (_MULTIPLY, _DIVIDE):
            factor = b
            if op == _DIVIDE:
                _compose(w, spare, b, _POWER, -1.0, outer)
                _tighten(w, spare)
                factor, links[spare, _GUIDE] = spare, _guide(w, links, b)
            _product(w, n, a, factor)
            guide = links[_harder(w, a, factor, _size(w, factor), _size(w, a)), _GUIDE]
            if numbers[n]:
                w[n, LOW], w[n, HIGH] = max(w[n, LOW], -numbers[n]), min(w[n, HIGH], numbers[n])
        elif op < _SELECT:
            _compose(w, n, a, op, w[b, VALUE] if op == _POWER else 0.0, outer)
            pending, guide = links[a, _PENDING], _guide(w, links, a)
        elif op == _SIGN:
            signs = _possible_signs(w, a)
            if n == forced or abs(known[b]) == 1:
                signs = forced_sign if n == forced else POSITIVE if known[b] > 0 else NEGATIVE
                _clip(w, a, 0.0, signs, n != forced)
                if c >= 0:  # a is c plus a number
                    _clip(w, c, -numbers[n], signs, n != forced)
            low = -1.0 if signs & NEGATIVE else 0.0 if signs & ZERO else 1.0
            high = 1.0 if signs & POSITIVE else 0.0 if signs & ZERO else -1.0
            w[n, VALUE] = np.sign(w[a, VALUE])
            _only_range(w, n, low, high)
            pending, guide = n if links[a, _PENDING] < 0 else links[a, _PENDING], links[a, _GUIDE]
        else:
            signs, pending, guide = links[a, _SIGNS], links[a, _PENDING], links[a, _GUIDE]
            if tape[a, 0] == _LEAF:
                signs = _possible_signs(w, a)
            if op == _TEST:
                accepted = int(numbers[n])
                w[n, VALUE] = 1.0 if accepted & (POSITIVE if w[a, VALUE] > 0 else NEGATIVE) else 0.0
                _only_range(
                    w, n, 0.0 if signs & ~accepted else 1.0, 1.0 if signs & accepted else 0.0
                )
            elif op == _ANGLE:
                _angle(w, n, b, c, signs, outer)
                if pending < 0 or w[c, LOW] > 0:
                    pending, guide = links[b, _PENDING], -1
                pending = _first_to_cut(w, tape, known, pending, links[c, _PENDING])
            else:
                if op == _SELECT:
                    signs = (POSITIVE if w[a, HIGH] > 0.5 else 0) | (
                        NEGATIVE if w[a, LOW] <= 0.5 else 0
                    )
                if op == _ABS:
                    _scaled(w, spare, b, -1.0)
                _branch(w, n, op, b, spare if op == _ABS else c, signs)
                if op == _SELECT and w[a, VALUE] <= 0.5:
                    w[n, VALUE] = w[c, VALUE]
                if not signs & NEGATIVE or not signs & POSITIVE:
                    taken = c if signs & NEGATIVE and op != _ABS else b
                    pending, guide = links[taken, _PENDING], links[taken, _GUIDE]
        if _ADD <= op <= _DIVIDE:
            pending = _first_to_cut(w, tape, known, links[a, _PENDING], links[b, _PENDING])
        _tighten(w, n)
        links[n, _PENDING] = -1 if w[n, LOW] == w[n, HIGH] else pending
        links[n, _GUIDE], links[n, _SIGNS] = guide, signs


@kernel
def enclose(
    tape: np.ndarray,
    numbers: np.ndarray,
    results: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    leaves: np.ndarray,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run a tape on n simplices.

    Args:
        tape: (node, 4) An operation and its inputs. A leaf has its number; a switch has its
            argument, its number, and -1 or the node that the argument adds `numbers[node]` to.
        results, weights: (r,) Nodes, and how much the error of each matters.
        degrees: (m,) Of the polynomials whose distance is wanted.
        leaves: (n, leaf, column) Rows, which may lack their last zeros.
        known: (n, switch) What is known of each.

    Returns:
        (n, r, 3 + m) The value at the centre, the range, and the distances. (n,) The number of an
        undecided switch, or -1. (n, 11) The vertex values of the affine parts of a guide and of
        that switch's argument; the range of the argument's rest; and the guided result's range over
        its slope.
    """
    order = max(degrees.max() + 1, leaves.shape[2] - TAYLOR - 1, 2)
    w, outer = np.zeros((len(tape) + 1, TAYLOR + order + 1)), np.zeros(order + 1)
    links = np.zeros((len(tape) + 1, 3), np.int64)
    found = np.empty((len(leaves), len(results), 3 + len(degrees)))
    switches, levels = np.full(len(leaves), -1, np.int32), np.zeros((len(leaves), 11))
    hull, split = np.empty((len(results), 2)), np.zeros(len(results), np.bool_)
    for k in range(len(leaves)):
        _run(tape, numbers, leaves[k], known[k], -1, 0, w, links, outer)
        pending, guide, worst = -1, -1, 0.0
        for r, n in enumerate(results):
            found[k, r, VALUE], found[k, r, LOW], found[k, r, HIGH] = (
                w[n, VALUE],
                w[n, LOW],
                w[n, HIGH],
            )
            for m, degree in enumerate(degrees):
                found[k, r, 3 + m] = _error(w, n, degree)
            if found[k, r, 3] * weights[r] >= worst:
                guide, worst = links[n, _GUIDE], found[k, r, 3] * weights[r]
                levels[k, 10] = (w[n, HIGH] - w[n, LOW]) / w[n, TAYLOR + 1]
            pending = _first_to_cut(w, tape, known[k], pending, links[n, _PENDING])
            split[r] = links[n, _PENDING] >= 0
        if pending >= 0:
            argument, guide = tape[pending, 1], links[pending, _GUIDE]
            switches[k], levels[k, 8], levels[k, 9] = (
                tape[pending, 2],
                w[argument, BELOW],
                w[argument, ABOVE],
            )
            for v in range(4):
                levels[k, 4 + v] = w[argument, VALUE] + w[argument, SLOPE + v]
        for v in range(4 if guide >= 0 else 0):
            levels[k, v] = w[guide, VALUE] + w[guide, SLOPE + v]
        if pending < 0:
            continue
        # Each branch by itself keeps what the terms have in common, such as `c (u - u_0)`.
        possible = links[pending, _SIGNS]
        hull[:, 0], hull[:, 1] = np.inf, -np.inf
        for sign in (NEGATIVE, ZERO, POSITIVE):
            if possible & sign:
                _run(tape, numbers, leaves[k], known[k], pending, sign, w, links, outer)
                for r, n in enumerate(results):
                    hull[r, 0], hull[r, 1] = min(hull[r, 0], w[n, LOW]), max(hull[r, 1], w[n, HIGH])
        for r in range(len(results)):
            if split[r]:
                low = found[k, r, LOW] = max(found[k, r, LOW], hull[r, 0])
                high = found[k, r, HIGH] = max(min(found[k, r, HIGH], hull[r, 1]), low)
                for m in range(len(degrees)):
                    found[k, r, 3 + m] = min(found[k, r, 3 + m], (high - low) / 2)
    return found, switches, levels
