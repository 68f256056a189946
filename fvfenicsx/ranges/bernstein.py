"""Polynomials on a simplex in Bernstein's basis, whose coefficients enclose them."""

import functools
import itertools
import math

import numpy as np

from fvfenicsx.ranges.arithmetic import ABOVE, BELOW, HIGH, LOW, SLOPE, TAYLOR, VALUE


@functools.cache
def _exponents(dim: int, degree: int) -> np.ndarray:
    choices = itertools.combinations_with_replacement(range(dim + 1), degree)
    return np.array([[choice.count(a) for a in range(dim + 1)] for choice in choices])


def lattice(dim: int, degree: int) -> np.ndarray:
    """(point, vertex) Evenly spaced points that determine a polynomial; the vertices for 1."""
    return _exponents(dim, degree) / degree


def _basis(degree: int, points: np.ndarray) -> np.ndarray:
    exponents = _exponents(points.shape[1] - 1, degree)
    counts = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in exponents]
    return (points[:, None] ** exponents).prod(axis=2) * counts


def coefficients(degree: int, points: np.ndarray) -> np.ndarray:
    """The matrix from the values at as many points to the coefficients."""
    return np.linalg.inv(_basis(degree, points))


def _derivatives(dim: int, degree: int) -> np.ndarray:
    """(vertex, lower coefficient, coefficient) Along the arm from the centre to each vertex."""
    raised = _exponents(dim, degree - 1)[None] + np.eye(dim + 1, dtype=int)[:, None]
    picks = (raised[:, :, None] == _exponents(dim, degree)).all(axis=3)
    return degree * (picks - picks.mean(axis=0))


@functools.cache
def _matrices(dim: int, degree: int) -> list[np.ndarray]:
    """From values on the lattice: the value and the slopes at the centre, the coefficients, those
    of the polynomial less its tangent, and those of each order of derivatives over its factorial.
    """
    centre, points = np.full((1, dim + 1), 1 / (dim + 1)), lattice(dim, degree)
    own = coefficients(degree, points)
    value = _basis(degree, centre) @ own
    slopes = (_basis(degree - 1, centre) @ _derivatives(dim, degree) @ own)[:, 0]
    matrices = [value, slopes, own, own - value - points @ slopes]
    last: dict[tuple[int, ...], np.ndarray] = {(): own}
    for order in range(1, degree + 1):
        step = _derivatives(dim, degree - order + 1) / order
        arms = itertools.combinations_with_replacement(range(dim + 1), order)
        last = {arm: step[arm[-1]] @ last[arm[:-1]] for arm in arms}
        matrices.append(np.vstack(list(last.values())))
    return matrices


def describe(values: np.ndarray, dim: int, degree: int, rows: np.ndarray) -> None:
    """Write the zeroed `rows` of range arithmetic, from (n, point) values on the `lattice`."""
    if not degree:
        rows[:, : HIGH + 1] = values
        return
    base, rises = values[:, 0], values - values[:, :1]
    if degree == 1:
        mean = rises @ np.full(dim + 1, 1 / (dim + 1))
        rows[:, VALUE], rows[:, SLOPE : SLOPE + dim + 1] = base + mean, rises - mean[:, None]
        rows[:, LOW] = functools.reduce(np.minimum, values.T)
        rows[:, HIGH] = functools.reduce(np.maximum, values.T)
        rows[:, TAYLOR + 1] = np.maximum(rows[:, HIGH] - base - mean, base + mean - rows[:, LOW])
        return
    value, slopes, own, rest, *derivatives = (m @ rises.T for m in _matrices(dim, degree))
    rows[:, VALUE], rows[:, SLOPE : SLOPE + dim + 1] = base + value[0], slopes.T
    rows[:, LOW], rows[:, HIGH] = base + own.min(axis=0), base + own.max(axis=0)
    rows[:, BELOW], rows[:, ABOVE] = rest.min(axis=0), rest.max(axis=0)
    for order, derivative in enumerate(derivatives, 1):
        rows[:, TAYLOR + order] = np.abs(derivative).max(axis=0)


def describe_range(low: np.ndarray, high: np.ndarray, value: np.ndarray, rows: np.ndarray) -> None:
    """The same for functions of which only a range and a value are known."""
    rest = np.where(low < high, np.inf, 0)
    rows[:, VALUE], rows[:, LOW], rows[:, HIGH] = np.clip(value, low, high), low, high
    rows[:, BELOW], rows[:, ABOVE], rows[:, TAYLOR + 1 :] = -rest, rest, rest[:, None]
