"""One colour range and one set of contour levels for all frames of a picture."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.output.drawing.frame import round_ticks
from fvfenicsx.output.drawing.picture import Colours, Picture
from fvfenicsx.output.pictures.options import Options, numbers

USUAL_CONTOURS = 12
_MOST_DECADES = 8  # of a logarithmic scale; the rest is mostly the solver's error
_FLAT = 1e-9  # values that differ by less than this share of their size are one
_PLATEAU = 1e-3  # of the range: a level this near its end would trace the noise on a plateau
_TAIL, _MOST_MORE = 0.005, 3  # a peak on this share of the area makes up to so many times the lines


def _finite(arrays: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([array.ravel() for array in arrays])
    return values[np.isfinite(values)]


def colours_of(pictures: list[Picture], options: Options) -> Colours:
    """The scale that the options ask for, starting from the pictures' own."""
    from matplotlib import colormaps

    colours, log = pictures[0].colours, options.get("log", False)
    if "cmap" in options:
        try:
            colours = replace(colours, cmap=colormaps.get_cmap(options["cmap"]))
        except (TypeError, ValueError):
            raise InputError(
                f'cmap is {options["cmap"]!r:.60}; it must be a Matplotlib colour map, as "Blues"'
            ) from None
    if colours.classes:
        return replace(colours, low=-0.5, high=len(colours.classes) - 0.5)
    typical = _finite([p.values if p.typical is None else p.typical for p in pictures])
    low, high = _range(typical, options.get("clim", (None, None)), log)
    values = _finite([picture.values for picture in pictures])
    slack = _PLATEAU * (np.array([low, high]) if log else np.full(2, high - low))
    beyond = int((values < low - slack[0]).any()) + 2 * int((values > high + slack[1]).any())
    extend = ("neither", "min", "max", "both")[beyond]
    return replace(colours, low=low, high=high, log=log, extend=extend)


def _range(values: np.ndarray, clim: Any, log: bool) -> tuple[float, float]:
    wanted = "the lowest and the highest value, either of which may be None"
    if not isinstance(clim, tuple | list | np.ndarray) or len(clim) != 2:
        raise InputError(f"clim is {clim!r:.80}; it must be {wanted}")
    low, high = (None if end is None else float(numbers("clim", end, [()], wanted)) for end in clim)
    if log:
        if any(end is not None and end <= 0 for end in (low, high)):
            raise InputError(f"clim is {clim!r}, but a logarithmic scale needs positive ends")
        if not len(values := values[values > 0]) and None in (low, high):
            raise InputError("log=True needs positive values, and this picture has none")
    least, most = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if most - least <= _FLAT * max(abs(least), abs(most)):
        least, most = least - (abs(least) or 1) / 100, most + (abs(least) or 1) / 100
    high = most if high is None else high
    if low is None:
        low = max(least, high / 10**_MOST_DECADES) if log else least
    if not low < high:
        raise InputError(f"clim gives the range {low:g} to {high:g}; it must rise")
    return low, high


def levels_of(pictures: list[Picture], colours: Colours, wanted: Any) -> list[float]:
    """Given levels; or round ones in the colour range, in equal steps or factors."""
    if not isinstance(wanted, Integral):
        return wanted
    count = USUAL_CONTOURS if wanted is True else int(wanted)
    values = _finite([picture.values for picture in pictures])
    if not len(values) or np.ptp(values) <= _FLAT * np.abs(values).max():
        return []
    low, high = colours.low, colours.high
    if colours.log and high > 10 * low:
        decades = np.log10([low, high])
        stride, room = max(round(np.ptp(decades) / count), 1), count / np.ptp(decades)
        powers = 10.0 ** np.arange(np.floor(decades[0]), decades[1] + 1, stride)
        levels = np.outer(powers, [1, 2, 5] if room >= 3 else [1]).ravel()
        return levels[(levels > low * (1 + _PLATEAU)) & (levels < high)].tolist()
    if wanted is True:
        bulk = max(_bulk(picture) for picture in pictures)
        count = round(count * (high - low) / np.clip(bulk, (high - low) / _MOST_MORE, high - low))
    margin = _PLATEAU * (high - low)
    inner = values.min() + margin, values.max() - margin
    return [level for level in round_ticks(low, high, count + 1) if inner[0] < level < inner[1]]


def _bulk(picture: Picture) -> float:
    """The range of the values, without narrow peaks such as a well's cone."""
    corners = picture.frame.place(picture.triangles)
    arms = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(arms @ arms.transpose(0, 2, 1))))
    means = picture.values.reshape(len(areas), -1).mean(axis=1)
    order = np.argsort(means)
    shares = np.cumsum(areas[order]) / areas.sum()
    return float(np.nan_to_num(np.ptp(np.interp([_TAIL, 1 - _TAIL], shares, means[order]))))
