"""The potential psi of a source over a thin disc, less the same source over a wide one.

It solves `-lap psi = 2 pi (thin - wide)` for discs of unit mass, and is 0 beyond the wide one.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Potential:
    """psi as a function of the distance r, for the discs' radii."""

    radius: float
    reach: float

    def __call__(self, r: ArrayLike) -> np.ndarray:
        r = np.minimum(r, self.reach)
        inner = np.minimum(r / self.radius, 1)
        return (
            np.log(self.reach / np.maximum(r, self.radius)) + ((r / self.reach) ** 2 - inner**2) / 2
        )

    @property
    def _ratio(self) -> float:
        return (self.radius / self.reach) ** 2

    @property
    def mean(self) -> float:
        """Over the thin disc."""
        return float(np.log(self.reach / self.radius) - (1 - self._ratio) / 4)

    def steepest(self, r: np.ndarray) -> np.ndarray:
        """The largest `|psi'|` at r or beyond."""
        r = np.clip(r, self.radius, self.reach)
        return 1 / r - r / self.reach**2

    def slope_within(self, r: ArrayLike) -> np.ndarray:
        """The integral of `|psi'|` over a disc."""
        inner, outer = np.minimum(r, self.radius), np.clip(r, self.radius, self.reach)
        own = inner**3 / (3 * self.radius**2) + outer - self.radius
        return 2 * np.pi * (own - np.minimum(r, self.reach) ** 3 / (3 * self.reach**2))

    def energy_within(self, r: ArrayLike) -> np.ndarray:
        """The integral of `psi'^2` over a disc."""
        inner, outer = np.minimum(r, self.radius), np.clip(r, self.radius, self.reach)
        t, s = self._ratio, (outer / self.reach) ** 2
        core = (1 - t) ** 2 * (inner / self.radius) ** 4 / 4
        return 2 * np.pi * (core + np.log(outer / self.radius) - (s - t) + (s * s - t * t) / 4)

    @property
    def energy(self) -> float:
        return max(float(self.energy_within(self.reach)), 0.0)

    @property
    def square(self) -> float:
        """A bound on the integral of `psi^2`: that of a point source, or by its peak."""
        return np.pi * self.reach**2 * min(5 / 24, float(self(0.0)) ** 2)


@dataclass(frozen=True)
class Ramps:
    """Joins the sections' strengths continuously along the axis, and to 0 beyond the screen.

    Attributes:
        zones: (break, 2) Where each ramp starts and ends. It lies on one side of its break.
    """

    breaks: np.ndarray
    zones: np.ndarray

    def __call__(self, strengths: np.ndarray, along: ArrayLike) -> np.ndarray:
        if not len(self.zones):
            return np.full(np.shape(along), strengths[0])
        return np.interp(
            np.asarray(along, float), self.zones.ravel(), np.pad(np.repeat(strengths, 2), 1)
        )

    def means(self, strengths: np.ndarray) -> np.ndarray:
        """Over each section."""
        found = []
        for start, end in itertools.pairwise(self.breaks):
            knots = np.unique(np.clip([start, end, *self.zones.ravel()], start, end))
            found.append(np.trapezoid(self(strengths, knots), knots) / (end - start))
        return np.array(found)


def ramps(
    breaks: np.ndarray, conductivities: np.ndarray, length: float | None, rooms: tuple[float, ...]
) -> Ramps:
    """Each ramp has a `length`, which is `None` in 2D.

    It stays within half of the poorer section, or within the `rooms` beyond the two ends.
    """
    if length is None:
        return Ramps(breaks, np.zeros((0, 2)))
    values, room = np.pad(conductivities, 1), np.array([rooms[0], *np.diff(breaks) / 2, rooms[1]])
    forward = values[1:] < values[:-1]
    steps = np.where(forward, np.minimum(length, room[1:]), -np.minimum(length, room[:-1]))
    return Ramps(breaks, np.sort(np.column_stack([breaks, breaks + steps]), axis=1))
