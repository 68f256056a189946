"""Wells and conditions on a picture."""

import itertools
from typing import Any

import numpy as np

from fvfenicsx.expressions.sampling import cell_means
from fvfenicsx.model.conditions import Bed, Robin
from fvfenicsx.model.equation import Equation
from fvfenicsx.model.wells import Well
from fvfenicsx.output.drawing.picture import Lines, Picture, Points
from fvfenicsx.output.pictures.view import View

_WATERS = ("deepskyblue", "cyan", "royalblue")  # for Robin conditions, such as rivers
_OTHERS = ("crimson", "darkorange", "magenta", "saddlebrown", "hotpink", "olive", "slategray")
_WELLS = {
    "pumping well": ("v", "red"),
    "injection well": ("^", "dodgerblue"),
    "idle well": ("o", "white"),
    "well at a head": ("s", "gold"),
}
_NEAR = 0.01  # of the model's size: a screen this close to a slice is drawn on it
_WIDTH = 2.6  # points
_NO_FLOOR = -1e38  # a leak's floor is lower than this outside its region


def add_marks(picture: Picture, view: View, equation: Equation) -> None:
    """Each condition has a colour, and the name of its line in a budget."""
    grid = view.grid
    parts: dict[str, tuple[type, Any]] = {}
    for side in equation.sides:
        if side.kind is not None:
            kind, rows = parts.get(side.line, (side.kind, False))
            parts[side.line] = kind, rows | side.facets
    waters, others = itertools.cycle(_WATERS), itertools.cycle(_OTHERS)
    for name, (kind, rows) in parts.items():
        colour = next(waters if kind in (Robin, Bed) else others)
        segments = view.outline(*grid.boundary.facets(rows))
        picture.lines.append(Lines(segments, "condition", colour, _WIDTH, name=name))
    for leak in (
        equation.at(grid.cell_function(np.ones(grid.count))).leaks if equation.leaks else ()
    ):
        data, outside = (leak.transfer, 0) if leak.floor is None else (leak.floor, _NO_FLOOR)
        flags = 1.0 * (cell_means(grid, data) > outside)[:, None]
        segments = view.outline(*np.nonzero(flags > grid.across(flags)))
        picture.lines.append(Lines(segments, "condition", next(waters), _WIDTH / 2, name=leak.line))
    held = {screen.well.where for screen in equation.screens if screen.well.head is not None}
    for name, (marker, colour) in _WELLS.items():
        wells = [well for well in equation.wells if _kind(well, held) == name]
        if wells and len(screens := _seen(view, np.array([well.ends for well in wells]))):
            picture.lines.append(Lines(screens, "screens", colour, _WIDTH))
            tops = screens[np.arange(len(screens)), screens[..., -1].argmax(axis=1)]
            picture.points.append(Points(tops, marker, colour, name))


def _kind(well: Well, held: set) -> str:
    if well.where in held:
        return "well at a head"
    return "idle well" if not well.rate else "pumping well" if well.rate < 0 else "injection well"


def _seen(view: View, screens: np.ndarray) -> np.ndarray:
    """(n, 2, d) Their parts in the frame. One that crosses a slice shrinks to that point."""
    frame = view.frame
    if (axis := frame.normal) is not None:
        heights = screens[..., axis] - frame.at
        along = (np.abs(heights) <= _NEAR * np.ptp(view.grid.bounds[:, axis])).all(axis=1)
        crossing = ~along & (heights.prod(axis=1) <= 0)
        (first, second), ends = heights[crossing].T[..., None], screens[crossing]
        points = ends[:, 0] + first / (first - second) * (ends[:, 1] - ends[:, 0])
        screens = np.concatenate([screens[along], np.repeat(points[:, None], 2, axis=1)])
        screens[..., axis] = frame.at
    return view.clipped(screens)[0]
