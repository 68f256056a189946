"""What is to be drawn, as arrays in the model's coordinates. Only rank 0 has their rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvfenicsx.output.drawing.frame import Frame, round_ticks

_FEW_CLASSES, _MANY_CLASSES = 8, 20  # the colours in Matplotlib's "Set2" and "tab20"


@dataclass(frozen=True, eq=False)
class Lines:
    """(n, 2, d) segments.

    Attributes:
        role: What they are; the `gid` of their Matplotlib artists.
        width: In points.
        name: For a legend.
    """

    segments: np.ndarray
    role: str
    colour: str = "black"
    width: float = 0.8
    opacity: float = 1.0
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Points:
    """(n, d) places, with a Matplotlib marker and a name for the legend."""

    places: np.ndarray
    marker: str
    colour: str
    name: str


@dataclass(frozen=True, eq=False)
class Label:
    """A text on a line, which runs in a `direction` there."""

    text: str
    place: np.ndarray
    direction: np.ndarray


@dataclass(frozen=True, eq=False)
class Arrows:
    """(n, d) vectors at (n, d) places, all drawn with one `length`, a share of the frame's."""

    places: np.ndarray
    vectors: np.ndarray
    length: float

    def drawn(self, frame: Frame) -> np.ndarray:
        """(n, d) In drawing coordinates; on a slice, their part in its plane."""
        vectors = frame.scale(self.vectors) * np.isin(range(len(frame.lower)), frame.axes)
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
        return self.length * vectors / np.where(sizes > 0, sizes, 1)


@dataclass(frozen=True)
class Colours:
    """A colour scale.

    Attributes:
        extend: The ends beyond which there are values, in Matplotlib's words.
        classes: If the values number some classes, their names.
    """

    label: str = ""
    low: float = 0.0
    high: float = 1.0
    log: bool = False
    cmap: Any = "viridis"
    extend: str = "neither"
    classes: tuple[str, ...] = ()

    def ticks(self) -> list[float]:
        if not self.log:
            return round_ticks(self.low, self.high)
        powers = round_ticks(np.log10(self.low), np.log10(self.high))
        decades = [10.0**power for power in powers if power % 1 == 0]
        return decades if len(decades) > 1 else round_ticks(self.low, self.high, 3)

    def mappable(self) -> Any:
        """Matplotlib's `norm` and `cmap` for it."""
        from matplotlib import cm, colormaps, colors

        norm = (colors.LogNorm if self.log else colors.Normalize)(self.low, self.high)
        if not (count := len(self.classes)):
            return cm.ScalarMappable(norm, self.cmap)
        usual = "Set2" if count <= _FEW_CLASSES else "tab20" if count <= _MANY_CLASSES else "turbo"
        palette = colormaps.get_cmap(self.cmap or usual)
        listed = count <= palette.N <= _MANY_CLASSES
        chosen = palette(np.arange(count) if listed else np.linspace(0, 1, count))
        return cm.ScalarMappable(norm, colors.ListedColormap(chosen))


@dataclass(eq=False)
class Picture:
    """Coloured triangles, and what lies on them.

    Attributes:
        triangles: (n, 3, d)
        values: (n, 3) at their corners, or (n,).
        continuous: If the values jump though their field does not, those to take contours of.
        typical: The values that set the colour range, if not all do.
        heads: Arrowheads on lines.
        opacity: Of the triangles.
        notes: Facts to state above it.
    """

    frame: Frame
    triangles: np.ndarray
    values: np.ndarray
    continuous: np.ndarray | None = None
    typical: np.ndarray | None = None
    colours: Colours = field(default_factory=Colours)
    lines: list[Lines] = field(default_factory=list)
    points: list[Points] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    arrows: Arrows | None = None
    heads: Arrows | None = None
    opacity: float = 1.0
    title: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def caption(self) -> str:
        return ";  ".join([*self.notes, *self.frame.notes()])
