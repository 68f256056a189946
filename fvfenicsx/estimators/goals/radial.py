"""The weight and the potential of a mean value theorem on the unit ball, as series in `s = r^2`.

    -lap(psi) + decay psi = mass delta - (1 - s)^POWER,    psi = 0 for s >= 1.

Here delta is a unit source for each unit of solid angle.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from numpy.polynomial import polynomial

from fvfenicsx.expressions.structure import Expr

# A higher power makes the weight smoother at the rim, where quadrature must enclose it, and
# narrower, which needs a finer mesh.
POWER = 3
MOST_DECAY = 4.0  # more allows a larger ball, and needs more terms
_TERMS = 14  # the first that is left out is below 1e-16 of the sum


def regular(dim: int, decay: float) -> np.ndarray:
    """The radial solution that is 1 at the centre: the mean of `exp(k . x)`, for `k^2 = decay`."""
    return _series(dim, decay, 1.0, np.zeros(1))


def _series(dim: int, decay: float, first: float, load: np.ndarray, shift: float = 0) -> np.ndarray:
    """The P with `(lap - decay)(s^shift P) = s^shift load`."""
    terms, load = [first], np.pad(load, (0, _TERMS + POWER))
    for m in 2 * (np.arange(1, _TERMS + POWER) + shift):
        terms.append((decay * terms[-1] + load[len(terms) - 1]) / (m * (m + dim - 2)))
    return np.array(terms)


@dataclass(frozen=True)
class Potential:
    """psi is `smooth(s) + singular(s) g(s)`, where g is `ln s` in 2D and `s^(-1/2)` in 3D."""

    dim: int
    smooth: np.ndarray
    singular: np.ndarray

    @classmethod
    def of(cls, dim: int, decay: float) -> "Potential":
        own = regular(dim, decay)
        forced = _series(dim, decay, 0.0, polynomial.polypow([1, -1], POWER))
        if dim == 2:
            singular, smooth = own, _series(2, decay, 0.0, -8 * polynomial.polyder(own))
        else:
            singular, smooth = _series(3, decay, 1.0, np.zeros(1), -0.5), 0 * own
        rims = [cls(dim, *pair).rim() for pair in ((own, 0 * own), (smooth, singular))]
        a, b = np.linalg.solve(np.transpose(rims), -cls(dim, forced, 0 * own).rim())
        return cls(dim, forced + a * own + b * smooth, b * singular)

    @property
    def mass(self) -> float:
        return float(self.singular[0] * (-2 if self.dim == 2 else 1))

    def rim(self) -> np.ndarray:
        """Its value and its derivative at s = 1."""
        powers, (value, slope) = np.arange(len(self.smooth)), ((0, 1), (1, -0.5))[self.dim - 2]
        both = self.smooth + value * self.singular
        return np.array([both.sum(), powers @ both + slope * self.singular.sum()])

    def __call__(self, s: Expr) -> Expr:
        g = ufl.ln(s) if self.dim == 2 else 1 / ufl.sqrt(s)
        return _horner(self.smooth, s) + _horner(self.singular, s) * g

    def integral(self, factor: np.ndarray, upper: float = 1.0) -> float:
        """Of psi times a series, over a unit of solid angle out to `s = upper`."""
        smooth, singular = (np.convolve(part, factor) for part in (self.smooth, self.singular))
        m = np.arange(len(smooth)) + self.dim / 2
        rest = (np.log(upper) - 1 / m) / m if self.dim == 2 else upper**-0.5 / (m - 0.5)
        return float(upper**m @ (smooth / m + singular * rest)) / 2


def _horner(coefficients: np.ndarray, s: Expr) -> Expr:
    result: Expr = 0.0
    for coefficient in np.trim_zeros(coefficients, "b")[::-1]:
        result = result * s + float(coefficient)
    return result
