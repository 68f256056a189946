"""A shape at a random place and of a random width, as data and as the oracles see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import comb
from typing import Any

import numpy as np
from dolfinx import fem

from studies.frame import log_uniform
from studies.shapes import SHAPES

NARROWEST = 1e-3


@dataclass(frozen=True, eq=False)
class Feature:
    """A function of s, which is a coordinate of the unit box or the distance from `centre`.

    Attributes:
        mass: Its integral over the line, the plane or space; 1 if it does not decay.
    """

    expression: Any = field(repr=False)
    value: Callable = field(repr=False)
    breaks: np.ndarray = field(repr=False)
    centre: Any = None
    width: float = 1.0
    mass: float = 1.0


def flat(rng, frame, kind, axis=0, inside=False):
    """A function of one coordinate; if `inside`, one that vanishes at both ends."""
    if kind.shape == "columns":
        return columns(rng, frame, int(kind.spelling[-1]), axis)
    shape = SHAPES[kind.shape]
    reach = max(shape.breaks[-1], 1)
    width = log_uniform(rng, NARROWEST, 0.45 / reach if inside else 0.3)
    margin = reach * width if inside else 0.02
    centre = rng.uniform(margin, 1 - margin)
    spelling, _, degree = kind.spelling.partition("@P")
    t = frame.coordinate(axis, centre, width)
    if degree:
        t = frame.interpolate(lambda y: (y[:, axis] - centre) / width, ("Lagrange", int(degree)))
    return Feature(
        shape.spellings[spelling](t, t**2),
        lambda s: shape.value((s - centre) / width),
        centre + width * np.array(shape.breaks),
        centre,
        width,
        width * shape.masses[0] if shape.masses else 1.0,
    )


def ball(rng, frame, kind, side=None):
    """A function of the distance from a point within the box, or within the side `y[side] = 1`."""
    shape = SHAPES[kind.shape]
    reach, dim = shape.breaks[-1], frame.dim - (side is not None)
    width = log_uniform(rng, 3 * NARROWEST, 0.4 / reach)
    margin = reach * width + 0.05
    centre = rng.uniform(margin, 1 - margin, frame.dim)
    if side is not None:
        centre[side] = 1
    spelling, _, degree = kind.spelling.partition("@P")
    q = frame.squared_radius(centre, width)
    if degree:
        element = ("Lagrange", int(degree))
        q = frame.interpolate(lambda y: ((y - centre) ** 2).sum(axis=1) / width**2, element)
    return Feature(
        shape.spellings[spelling](None, q),
        lambda r: shape.value(r / width),
        width * np.array([t for t in shape.breaks if t > 0]),
        centre,
        width,
        width**dim * shape.masses[dim - 1],
    )


def columns(rng, frame, degree, axis):
    """A discontinuous Function in [0, 1]: a polynomial in each column of a regular mesh."""
    count = frame.count
    heights = rng.random((count, degree + 1)) ** 3

    def bernstein(s, column):
        t = s * count - column
        return sum(
            heights[column, k] * comb(degree, k) * t**k * (1 - t) ** (degree - k)
            for k in range(degree + 1)
        )

    def column_of(s):
        return np.clip((s * count).astype(int), 0, count - 1)

    function = fem.Function(fem.functionspace(frame.domain.mesh, ("DG", degree)))
    dofs = function.function_space.dofmap.list
    s = frame.local(function.function_space.tabulate_dof_coordinates())[dofs, axis]
    function.x.array[dofs] = bernstein(s, column_of(s.mean(axis=1, keepdims=True)))
    return Feature(function, lambda s: bernstein(s, column_of(s)), np.linspace(0, 1, count + 1))
