"""The box that a picture shows, and its exaggeration."""

from dataclasses import dataclass

import numpy as np

PIXELS = 1200  # along the longest side of a picture
TO_EYE = np.array([6, -10, 6]) / np.sqrt(172)  # in a 3D view
_THIN, _STRETCHED = 1 / 6, 1 / 3  # a side below that share of the longest is drawn at about this
_ROUND_FACTORS = np.array([1, 2, 2.5, 4, 5, 10])


def round_ticks(low: float, high: float, count: int = 5) -> list[float]:
    """A few round numbers in a range."""
    from matplotlib.ticker import MaxNLocator

    values = np.array(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    inside = values[np.abs((values - low) / (high - low) - 0.5) <= 0.5 + 1e-9]
    return np.where(np.abs(inside) < 1e-9 * (high - low), 0.0, np.clip(inside, low, high)).tolist()


def _rounded(factor: float) -> float:
    decade = 10 ** np.floor(np.log10(factor))
    return decade * _ROUND_FACTORS[np.abs(np.log(_ROUND_FACTORS * decade / factor)).argmin()]


@dataclass(frozen=True, eq=False)
class Frame:
    """A box in the model's coordinates.

    Attributes:
        normal, at: For a slice, its axis and the coordinate on that.
        exaggeration: Of the upright axis. By default, thin sides are stretched by a round factor.
        names: Of the coordinates.
    """

    lower: np.ndarray
    upper: np.ndarray
    normal: int | None = None
    at: float = 0.0
    exaggeration: float | None = None
    names: str = "xyz"
    unit: str | None = None

    @property
    def axes(self) -> list[int]:
        """Those that are shown. The last is upright."""
        return [axis for axis in range(len(self.lower)) if axis != self.normal]

    @property
    def flat(self) -> bool:
        return len(self.axes) == 2

    @property
    def stretch(self) -> np.ndarray:
        """(d,) The exaggeration of each axis."""
        factors, sides = np.ones(len(self.lower)), self.upper - self.lower
        if self.exaggeration is not None:
            factors[self.axes[-1]] = self.exaggeration
            return factors
        for axis in self.axes:
            if (share := sides[axis] / sides[self.axes].max()) < _THIN:
                factors[axis] = _rounded(_STRETCHED / share)
        return factors

    @property
    def sides(self) -> np.ndarray:
        """(d,) As drawn. The longest that is shown is 1."""
        return self.place(self.upper)

    def scale(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors as drawn."""
        stretch = self.stretch
        return vectors * (stretch / ((self.upper - self.lower) * stretch)[self.axes].max())

    def place(self, points: np.ndarray) -> np.ndarray:
        """Drawing coordinates, which single precision holds even for map coordinates."""
        return self.scale(points - self.lower)

    def points(self, shares: np.ndarray) -> np.ndarray:
        """(..., d) From the shares of the way along each of the `axes`."""
        points = np.full((*shares.shape[:-1], len(self.lower)), float(self.at))
        points[..., self.axes] = self.lower[self.axes] + shares * np.ptp(self.limits, axis=1)
        return points

    @property
    def limits(self) -> np.ndarray:
        """(shown axis, 2)"""
        return np.column_stack([self.lower, self.upper])[self.axes]

    def title(self, axis: int) -> str:
        return self.names[axis] + (f" ({self.unit})" if self.unit else "")

    def notes(self) -> list[str]:
        """What a reader must be told: the plane, and any exaggeration."""
        notes = []
        if self.normal is not None:
            notes.append(f"{self.names[self.normal]} = {self.at:.10g} {self.unit or ''}".strip())
        for axis in np.flatnonzero(self.stretch != 1):
            upright = axis == self.axes[-1] and self.normal != 2
            name = "vertical exaggeration" if upright else f"exaggeration of {self.names[axis]}"
            notes.append(f"{name} {self.stretch[axis]:g}\N{MULTIPLICATION SIGN}")
        return notes
