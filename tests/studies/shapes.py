"""Steps, kinks and peaks of unit height and width: once in NumPy, and in several ways in UFL."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
import ufl


@dataclass(frozen=True)
class Shape:
    """A function of t.

    Attributes:
        breaks: Between these it is smooth on the scale of their distance; beyond, constant.
        spellings: Functions of the UFL expressions t and q = t^2. Round features have only q.
        slope: The derivative, for those that rise continuously.
        transform: The integral of `value(t) cos(z t)` over the line, for z > 0.
        masses: The integral of `value(|t|)` over the line, the plane and space.
        squared: The integral of its square over the line.
    """

    value: Callable
    breaks: tuple
    spellings: dict
    slope: Callable | None = None
    transform: Callable | None = None
    masses: tuple = ()
    squared: float = 0.0


def mirrored(*breaks):
    return tuple(sorted({sign * t for t in breaks for sign in (-1, 1)}))


def positive(s):
    return (s + abs(s)) / 2


SHAPES = {
    "step": Shape(
        lambda t: 1.0 * (t > 0),
        (0,),
        {
            "conditional": lambda t, q: ufl.conditional(t > 0, 1.0, 0.0),
            "sign": lambda t, q: (1 + ufl.sign(t)) / 2,
            "quotient": lambda t, q: (1 + t / abs(t)) / 2,
        },
    ),
    "block": Shape(
        lambda t: 1.0 * (np.abs(t) < 1),
        (-1, 1),
        {
            "conditional": lambda t, q: ufl.conditional(q < 1, 1.0, 0.0),
            "sqrt": lambda t, q: ufl.conditional(ufl.sqrt(q) > 1, 0.0, 1.0),
            "and": lambda t, q: ufl.conditional(ufl.And(t > -1, t < 1), 1.0, 0.0),
            "abs": lambda t, q: ufl.conditional(abs(t) <= 1, 1.0, 0.0),
            "sign": lambda t, q: (1 + ufl.sign(1 - q)) / 2,
            "quotient": lambda t, q: (1 + (1 - q) / abs(1 - q)) / 2,
        },
        transform=lambda z: 2 * np.sin(z) / z,
        masses=(2, pi, 4 * pi / 3),
        squared=2,
    ),
    "ramp": Shape(
        lambda t: np.clip(t, 0, 1),
        (0, 1),
        {
            "max": lambda t, q: ufl.min_value(ufl.max_value(t, 0), 1),
            "abs": lambda t, q: (1 + abs(t) - abs(t - 1)) / 2,
            "conditional": lambda t, q: ufl.conditional(t < 0, 0, ufl.conditional(t < 1, t, 1)),
        },
        slope=lambda t: 1.0 * (t > 0) * (t < 1),
    ),
    "front": Shape(
        lambda t: (1 + np.tanh(t)) / 2,
        mirrored(0, 1, 2, 3.5, 6, 10, 18),
        {"tanh": lambda t, q: (1 + ufl.tanh(t)) / 2},
        slope=lambda t: (1 - np.tanh(t) ** 2) / 2,
    ),
    "hat": Shape(
        lambda t: np.maximum(1 - np.abs(t), 0),
        (-1, 0, 1),
        {
            "max": lambda t, q: ufl.max_value(1 - abs(t), 0),
            "abs": lambda t, q: positive(1 - abs(t)),
            "conditional": lambda t, q: ufl.conditional(abs(t) < 1, 1 - abs(t), 0),
        },
        transform=lambda z: np.sinc(z / (2 * pi)) ** 2,
        masses=(1, pi / 3, pi / 3),
        squared=2 / 3,
    ),
    "cap": Shape(
        lambda t: np.maximum(1 - t**2, 0),
        (-1, 1),
        {
            "max": lambda t, q: ufl.max_value(1 - q, 0),
            "abs": lambda t, q: positive(1 - q),
            "conditional": lambda t, q: ufl.conditional(q < 1, 1 - q, 0),
        },
        transform=lambda z: np.where(
            z < 0.01, 4 / 3 - 2 * z**2 / 15, 4 * (np.sin(z) - z * np.cos(z)) / z**3
        ),
        masses=(4 / 3, pi / 2, 8 * pi / 15),
        squared=16 / 15,
    ),
    "peak": Shape(
        lambda t: np.exp(-(t**2)),
        mirrored(0, 1, 2, 3.3, 5.5),
        {"exp": lambda t, q: ufl.exp(-q)},
        transform=lambda z: sqrt(pi) * np.exp(-(z**2) / 4),
        masses=(sqrt(pi), pi, pi**1.5),
        squared=sqrt(pi / 2),
    ),
}
