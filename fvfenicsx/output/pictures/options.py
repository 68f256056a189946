"""The keywords that all pictures share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from fvfenicsx.errors import InputError, check_choice, check_positive, check_type

_MOST_LINES = 1000


class Options(TypedDict, total=False):
    """Keywords of the pictures.

    Attributes:
        contours: `True`, about how many, or their levels.
        streamlines: `True`, or about how many.
        flow_net: In 2D, `True` or the number of tubes, each of which carries the same flow.
        marks: Whether wells and conditions are marked.
        zoom: The lower and the upper corner of what is shown.
        normal, at: In 3D, a slice where the coordinate "x", "y" or "z" has that value.
        exaggeration: Of the upright axis; 1 is true to scale.
        clim, log, cmap: The colours' range, whether it is logarithmic, and Matplotlib's map.
        title, unit: A heading, and the unit of the coordinates.
        ax: Matplotlib axes to draw on. Only those of rank 0 are used.
    """

    contours: bool | int | Sequence[float]
    streamlines: bool | int
    flow_net: bool | int
    marks: bool
    zoom: ArrayLike
    normal: str
    at: float | None
    exaggeration: float
    clim: tuple[float | None, float | None]
    log: bool
    cmap: Any
    title: str
    unit: str
    ax: Any


def numbers(name: str, value: Any, shapes: Sequence[tuple[int, ...]], wanted: str) -> np.ndarray:
    """Finite numbers in one of some shapes; -1 is any length."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    fits = array.shape in shapes or (array.ndim == 1 and (-1,) in shapes)
    if not fits or not np.isfinite(array).all():
        raise InputError(f"{name} is {value!r:.80}; it must be {wanted}")
    return array


def checked(options: Any, refused: Sequence[str] = ()) -> Any:
    """Those that are not `None`. Some may be `refused` by a kind of picture."""
    known = [name for name in Options.__annotations__ if name not in refused]
    for name in options:
        if name not in known:
            raise TypeError(f"this picture has no keyword {name!r}; it has {', '.join(known)}")
    given = {name: value for name, value in options.items() if value is not None}
    for name in "marks", "log":
        check_type(name, given.get(name, False), bool, "True or False")
    for name in "contours", "streamlines", "flow_net":
        count = given.get(name, 0)
        if name == "contours" and not isinstance(count, Integral):
            levels = numbers(name, count, [(-1,)], "True, a count or a list of levels")
            given[name] = np.unique(levels).tolist()
        elif not (isinstance(count, Integral) and 0 <= int(count) <= _MOST_LINES):
            raise InputError(
                f"{name} is {count!r:.80}; it must be True, or a count to {_MOST_LINES}"
            )
    if given.get("streamlines") and given.get("flow_net"):
        raise InputError("a flow net has streamlines of its own; give streamlines or flow_net")
    if "normal" in given:
        check_choice("normal", given["normal"], ("x", "y", "z"))
    if "exaggeration" in given:
        check_positive("exaggeration", given["exaggeration"])
        numbers("exaggeration", given["exaggeration"], [()], "a finite number")
    return given
