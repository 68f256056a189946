"""Everyday models with known answers, in the unit box and with a solution of size about 1.

All but the well depend on the first coordinate y alone, and are held at y = 0, on "left".
"""

from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np
import ufl
from numpy.polynomial import Chebyshev

import fvfenicsx as fv
from studies.frame import log_uniform


@dataclass(frozen=True)
class Model:
    """A problem whose solution is `datum + frame.head * profile`.

    Attributes:
        profile: Of (n, d) points in the unit box.
        outflow: Through "left", over `frame.rate`.
        conductivity, reaction, transfer: The weights of the energy norm; the last is on "right".
        point, mean: Where to ask for a value, and the profile's integral, if it is not 1D.
    """

    problem: fv.Problem
    profile: Callable
    outflow: float | None
    conductivity: Callable = np.ones_like
    reaction: float = 0.0
    transfer: float = 0.0
    point: np.ndarray | None = None
    mean: float | None = None


def _root(function, low, high):
    """By bisection."""
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) * function(low) > 0 else (low, middle)
    return low


def leaky(rng, frame, datum):
    """`-u'' + m^2 u = 0` beside a river at 1, with no flow at the far end."""
    m = log_uniform(rng, 1, 8)
    c = m**2 * frame.unit("reaction")
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.conductivity,
        reaction=c,
        source=frame.constant(c * datum),
        bcs=[fv.Dirichlet(frame.constant(datum + frame.head), "left")],
    )
    return Model(
        problem, lambda y: np.cosh(m * (1 - y[:, 0])) / np.cosh(m), -m * np.tanh(m), reaction=m**2
    )


def well(rng, frame, datum):
    """De Glee's well. Its images in the sides change the drawdown by under 1e-4 of itself."""
    m, radius = rng.uniform(16, 24), log_uniform(rng, 1e-4, 1e-2)
    centre, angle = rng.uniform(0.45, 0.55, 2), rng.uniform(0, 2 * np.pi)
    c = m**2 * frame.unit("reaction")
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.conductivity,
        reaction=c,
        source=frame.constant(c * datum),
        wells=[fv.Well(frame.place(centre), -frame.rate, radius * frame.length)],
    )
    disc = radius * np.exp(problem.equation.screens[0].thin / 4)  # of the source; docs/wells.md
    strength = float(mpmath.besseli(1, m * disc)) / (np.pi * m * disc)
    distance = log_uniform(rng, radius, 1.5 / m)
    return Model(
        problem,
        lambda y: [-strength * float(mpmath.besselk(0, m * np.hypot(*p))) for p in y - centre],
        None,
        point=centre + distance * np.array([np.cos(angle), np.sin(angle)]),
        mean=-1 / m**2,
    )


def unconfined(rng, frame, datum):
    """Dupuit's `-(u u')' = r` between rivers at 1 and lower; the datum is the aquifer's base."""
    r, low = rng.uniform(0, 2), rng.uniform(0.2, 0.9)
    base, k = frame.constant(datum), frame.constant(frame.conductivity / frame.head)
    levels = {"left": 1, "right": low}
    problem = fv.Problem(
        frame.domain,
        diffusion=lambda x, u: k * (u - base),
        source=r * frame.unit("source"),
        bcs=[fv.Dirichlet(datum + frame.head * level, on) for on, level in levels.items()],
    )
    return Model(
        problem,
        lambda y: np.sqrt(1 + (low**2 - 1 + r) * y[:, 0] - r * y[:, 0] ** 2),
        (low**2 - 1 + r) / 2,
        conductivity=lambda u: u,
    )


def drain(rng, frame, datum):
    """`-u'' = r - m^2 max(u - d, 0)`: recharge, a river at 0, and drains at the level d."""
    r, m = rng.uniform(2, 4), log_uniform(rng, 2, 10)
    d = rng.uniform(0.2, 0.7) * r / 2

    def slope(edge):  # where the drains begin to run
        return r / m * np.tanh(m * (1 - edge))

    edge = _root(lambda s: slope(s) * s + r * s**2 / 2 - d, 0, 1)
    first = slope(edge) + r * edge
    data = (r * frame.unit("source"), m**2 * frame.unit("reaction"), datum + d * frame.head)
    recharge, conductance, level = map(frame.constant, data)
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.conductivity,
        source=lambda x, u: recharge - conductance * ufl.max_value(u - level, 0),
        bcs=[fv.Dirichlet(frame.constant(datum), "left")],
    )

    def profile(y):
        y = y[:, 0]
        drained = d + r / m**2 * (1 - np.cosh(m * (1 - y)) / np.cosh(m * (1 - edge)))
        return np.where(y < edge, first * y - r * y**2 / 2, drained)

    return Model(problem, profile, first)


def uptake(rng, frame, datum):
    """Monod's `u'' = v u / (k + u)`, integrated from the closed end to the supply."""
    v, k, end = rng.uniform(1, 4), log_uniform(rng, 0.03, 1), rng.uniform(0.05, 0.4)
    path = Chebyshev([end], (0, 1))
    for _ in range(30):  # Picard's iteration, whose error falls like 1 / (2 n)!
        taken = Chebyshev.interpolate(lambda y, u=path: v * u(y) / (k + u(y)), 40, (0, 1))
        path = end + taken.integ(2, lbnd=1)
    rate, half, zero = map(frame.constant, (v * frame.unit("source"), k * frame.head, datum))
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.conductivity,
        source=lambda x, u: -rate * (u - zero) / (half + (u - zero)),
        bcs=[fv.Dirichlet(frame.constant(datum + frame.head * path(0)), "left")],
    )
    return Model(problem, lambda y: path(y[:, 0]), path.deriv()(0))


def heat(rng, frame, datum):
    """`-((1 + b u) u')' = q` in a wall that is cooled at y = 1, by Kirchhoff's transform."""
    b, q, h = rng.uniform(0.2, 3), rng.uniform(0.5, 1.5), log_uniform(rng, 2, 30)

    def profile(y, slope):
        return (np.sqrt(1 + 2 * b * (1 + b / 2 + slope * y - q * y**2 / 2)) - 1) / b

    slope = _root(lambda s: q - s - h * profile(1, s), q / 2 - 1 - b / 2, q)
    k, rise, zero = map(frame.constant, (frame.conductivity, b / frame.head, datum))
    problem = fv.Problem(
        frame.domain,
        diffusion=lambda x, u: k * (1 + rise * (u - zero)),
        source=q * frame.unit("source"),
        bcs=[
            fv.Dirichlet(datum + frame.head, "left"),
            fv.Robin(h * frame.unit("transfer"), zero, "right"),
        ],
    )
    return Model(problem, lambda y: profile(y[:, 0], slope), slope, lambda u: 1 + b * u, transfer=h)


def plume(rng, frame, datum):
    """`-u'' + p u' + c u = 0` from an inlet at 1 to an open end; the datum is a background."""
    p, c = rng.uniform(1, 4), rng.uniform(1, 6)
    k = (p + np.array([-1, 1]) * np.sqrt(p**2 + 4 * c)) / 2
    weights = np.linalg.solve([[1, 1], k * np.exp(k)], [1, 0])
    problem = fv.Problem(
        frame.domain,
        diffusion=frame.conductivity,
        velocity=frame.constant(p * frame.unit("velocity") * frame.axes[:, 0]),
        reaction=c * frame.unit("reaction"),
        source=frame.constant(c * frame.unit("reaction") * datum),
        bcs=[fv.Dirichlet(datum + frame.head, "left")],
    )
    outflow = weights @ k - p * (1 + datum / frame.head)
    return Model(problem, lambda y: np.exp(y[:, :1] * k) @ weights, outflow)
